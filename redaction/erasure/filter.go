package erasure

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/listing"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// Filter returns a client or federation response as the viewer may see it. Each
// event that [Service.Hidden] is true of becomes a redacted copy with no
// unsigned, wherever it stands. A hidden edit bundled into another event, hidden
// prev_content and a hidden search hit are removed, and a listed profile of an
// erased user is emptied.
//
// Room is for the events whose room the response does not give; it may be
// empty. An event must keep its sender, type and event_id, so apply a client's
// event_fields afterwards or never drop those; a sync that lacks them fails.
//
// Everything else stays byte for byte, and if nothing changes the result is
// response itself. Where no erased user appears, Filter costs one pass and at
// most one store call.
func (s *Service) Filter(ctx context.Context, viewer Viewer, room matrix.RoomID, response []byte) ([]byte, error) {
	found, err := find(response, s.cfg.ServerName)
	if err != nil {
		return nil, fmt.Errorf("erasure: unreadable response: %w", err)
	}
	previous, err := s.previous(ctx, room, found.events)
	if err != nil {
		return nil, err
	}
	erased, err := s.erasures(ctx, found.users(previous))
	if err != nil {
		return nil, err
	}
	if len(erased) == 0 {
		return response, nil
	}
	current := make([]*subject, len(found.events))
	for i, e := range found.events {
		current[i] = &subject{Event: e.event(room)}
		if current[i].ID == "" && e.hashes {
			current[i].pdu = response[e.span.Start:e.span.End]
		}
	}
	all := slices.DeleteFunc(slices.Concat(current, previous), func(c *subject) bool { return c == nil })
	if err := s.judge(ctx, viewer, erased, all); err != nil {
		return nil, err
	}

	var edits rawjson.Edits
	for _, p := range found.profiles {
		if slices.ContainsFunc(erased[p.user], Erasure.open) {
			edits.Replace(p.span, p.bare)
		}
	}
	return rewrite(response, edits, found.events, current, previous)
}

func rewrite(response []byte, edits rawjson.Edits, events []sighting, current, previous []*subject) ([]byte, error) {
	hits := map[matrix.EventID]bool{}
	for i, e := range events {
		switch c := current[i]; {
		case c.hidden && e.edit != rawjson.Span{}:
			edits.Remove(e.edit)
		case c.hidden:
			stripped, err := redaction.Strip(orLatest(c.version), response[e.span.Start:e.span.End])
			if err != nil {
				return nil, err
			}
			edits.Replace(e.span, stripped)
			if e.hit && c.ID != "" {
				hits[c.ID] = true // even a redacted hit tells what the event said
			}
		case previous[i] != nil && previous[i].hidden:
			for _, item := range e.prevContent {
				edits.Remove(item)
			}
		}
	}
	if response = edits.Apply(response); len(hits) == 0 || !rawjson.Value(response).Trim().IsObject() {
		return response, nil
	}
	return listing.Drop(response, func(_ matrix.RoomID, id matrix.EventID) bool { return hits[id] })
}

// orLatest stands in for the version of a room that the host does not have.
func orLatest(version matrix.RoomVersion) matrix.RoomVersion {
	if version.ID == "" {
		version, _ = matrix.LookupRoomVersion("12")
	}
	return version
}

// users returns everyone whose erasure could change the response.
func (f *finder) users(previous []*subject) []matrix.UserID {
	var users []matrix.UserID
	seen := map[string]bool{}
	for i, e := range f.events {
		if sender := e.sender.TextBytes(); !seen[string(sender)] {
			seen[string(sender)] = true
			users = append(users, matrix.UserID(sender))
		}
		if previous[i] != nil {
			users = append(users, previous[i].Sender)
		}
	}
	for _, p := range f.profiles {
		users = append(users, p.user)
	}
	return users
}

// FilterMember is [Service.Filter] for the one response that holds content
// without its event: that of GET /rooms/{room}/state/m.room.member/{user}.
func (s *Service) FilterMember(ctx context.Context, viewer Viewer, room matrix.RoomID, user matrix.UserID, content json.RawMessage) (json.RawMessage, error) {
	if err := rawjson.CheckObject(content); err != nil {
		return nil, fmt.Errorf("erasure: unreadable response: %w", err)
	}
	if wellFormed := room.Validate() == nil && user.Validate() == nil; !wellFormed {
		return content, nil
	}
	// Someone who has left is served an older event than the current one, so the
	// content has to tell which it is.
	members, err := history.Read(ctx, s.cfg.Host, room, matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(user)})
	if err != nil {
		return nil, fmt.Errorf("erasure: %w", err)
	}
	served, _ := rawjson.Canonical([]byte(content)) // what is too deep to compare matches nothing
	candidates := slices.DeleteFunc(members[string(user)], func(e matrix.Event) bool {
		stored, err := rawjson.Canonical([]byte(e.Content))
		return err != nil || !bytes.Equal(stored, served)
	})
	if len(candidates) == 0 {
		candidates = []matrix.Event{{Room: room, Sender: user}}
	}
	switch hidden, err := s.Hidden(ctx, viewer, candidates); {
	case err != nil:
		return nil, err
	case slices.Contains(hidden, false):
		return content, nil
	}
	state, err := s.cfg.Host.State(ctx, room, []matrix.StateKey{{Type: matrix.TypeCreate}})
	if err != nil {
		return nil, fmt.Errorf("erasure: reading room state: %w", err)
	}
	stripped, err := redaction.Strip(orLatest(state.Version), rawjson.Set([]byte(`{"type":"m.room.member"}`), "content", []byte(content)))
	return json.RawMessage(rawjson.Value(stripped).Get("content")), err
}
