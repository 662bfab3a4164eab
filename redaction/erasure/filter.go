package erasure

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/matrix"
)

// Filter returns a client or federation response as the viewer may see it. Each
// event that [Service.Hidden] reports as hidden becomes a redacted copy,
// wherever it stands. A hidden edit that is bundled into another event and a
// hidden search hit are removed, a hidden prev_content is redacted, and a listed
// profile of an erased user is emptied.
//
// A server's copy is what a redaction leaves, and in a server's other events only
// unsigned can change. Filter fails if a server is due a copy in a room whose
// version the host cannot describe.
//
// A client's copy also keeps a leave's marker, a redaction's target, and from
// unsigned the age, membership, transaction_id, replaces_state, redacted_because
// and thread summary, each filtered in turn. For a client, someone else's member
// event loses only the erased user's name and avatar.
//
// The room argument is for the events whose room the response does not give; it
// may be empty. An event must keep its sender, type, state_key and event_id, so
// apply a client's event_fields afterwards or never drop those. A sync fails if
// one of its events lacks a sender or a type.
//
// Everything else stays byte for byte, and if nothing changes the result is
// response itself. Filter costs one pass and at most one store call.
func (s *Service) Filter(ctx context.Context, viewer Viewer, room matrix.RoomID, response []byte) ([]byte, error) {
	return s.filter(ctx, response, reading.Request{User: viewer.User, Server: viewer.Server, Rooms: []matrix.RoomID{room}})
}

// FilterMember is [Service.Filter] for a response that holds content without its
// event: that of GET /rooms/{room}/state/m.room.member/{user}.
func (s *Service) FilterMember(ctx context.Context, viewer Viewer, room matrix.RoomID, user matrix.UserID, content json.RawMessage) (json.RawMessage, error) {
	return s.filter(ctx, content, reading.Request{
		User: viewer.User, Server: viewer.Server, Rooms: []matrix.RoomID{room}, State: []matrix.StateKey{matrix.MemberKey(user)},
	})
}

func (s *Service) filter(ctx context.Context, response []byte, req reading.Request) ([]byte, error) {
	r, err := reading.Walk(response, req)
	if err != nil {
		return nil, fmt.Errorf("erasure: %w", err)
	}
	defer r.Release()
	if err := reading.Apply(ctx, r, rule{s}); err != nil {
		return nil, err
	}
	return r.Rewrite(), nil
}
