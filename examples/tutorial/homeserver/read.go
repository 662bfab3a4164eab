package homeserver

import (
	"context"
	"maps"
	"net/http"
	"slices"

	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

// timeline returns the events of a room that a device may see, oldest first, by
// the room's history visibility. A larger server would not read them all.
func (s *Server) timeline(ctx context.Context, d Device, room id.RoomID) ([]*Event, error) {
	events, err := s.Select(ctx, `room_id = ?`, room)
	if err != nil {
		return nil, err
	}
	aboutUser := func(e *Event) bool { return e.Type.Type == event.StateMember.Type && e.GetStateKey() == string(d.User) }
	var lastJoin int64
	stateAtJoin, state := map[[2]string]*Event{}, map[[2]string]*Event{}
	for _, e := range events {
		if e.StateKey != nil {
			state[stateKeyOf(e)] = e
		}
		if aboutUser(e) && e.text("membership") == "join" {
			lastJoin, stateAtJoin = e.Position, maps.Clone(state)
		}
	}

	var visible []*Event
	membership, visibility := "leave", "shared"
	for _, e := range events {
		if membership == "join" || aboutUser(e) || stateAtJoin[stateKeyOf(e)] == e ||
			visibility == "world_readable" ||
			visibility == "shared" && e.Position < lastJoin ||
			visibility == "invited" && membership == "invite" {
			visible = append(visible, e)
		}
		if aboutUser(e) {
			membership = e.text("membership")
		}
		if e.Type.Type == event.StateHistoryVisibility.Type && e.StateKey != nil && *e.StateKey == "" {
			visibility = e.text("history_visibility")
		}
		if e.Sender == d.User && e.Origin.Device == d.ID {
			e.Unsigned.TransactionID = e.Origin.TxnID
		}
	}
	return visible, nil
}

func stateKeyOf(e *Event) [2]string { return [2]string{e.Type.Type, e.GetStateKey()} }

type messages struct {
	Start string   `json:"start"`
	Chunk []*Event `json:"chunk"`
}

// serveMessages answers with the whole timeline as one page.
func (s *Server) serveMessages(r *http.Request, d Device) (messages, error) {
	events, err := s.timeline(r.Context(), d, roomOf(r))
	if err == nil && len(events) == 0 {
		err = forbidden("you may not read this room")
	}
	if r.URL.Query().Get("dir") != "f" {
		slices.Reverse(events)
	}
	return messages{Chunk: events}, err
}

func (s *Server) serveEvent(r *http.Request, d Device) (*Event, error) {
	events, err := s.timeline(r.Context(), d, roomOf(r))
	if err != nil {
		return nil, err
	}
	for _, e := range events {
		if e.ID == id.EventID(r.PathValue("event")) {
			return e, nil
		}
	}
	return nil, &Error{404, "M_NOT_FOUND", "there is no such event that you may read"}
}
