package erasure

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// previous returns, for each sighting that carries prev_content, the event that
// the content is from. Hosts differ in what they say of it: prev_sender costs
// nothing, replaces_state one call for the room, and neither one call for each
// state entry. A member event is then taken to follow the member's own, since a
// response can hold thousands.
func (s *Service) previous(ctx context.Context, room matrix.RoomID, events []sighting) ([]*subject, error) {
	previous := make([]*subject, len(events))
	var named []*subject
	histories := map[entry][]matrix.Event{}
	for i, e := range events {
		if e.prevContent == nil {
			continue
		}
		carrier := e.event(room)
		p := &subject{Event: carrier}
		p.Type = matrix.TypeMember // so that it never passes for state in force
		if carrier.Type == matrix.TypeMember && carrier.StateKey != nil {
			p.Sender = matrix.UserID(*carrier.StateKey)
		}
		p.ID = cmp.Or(matrix.EventID(e.replaces.Text()), p.ID)
		switch previous[i] = p; {
		case e.prevSender.Text() != "":
			p.Sender = matrix.UserID(e.prevSender.Text())
		case e.replaces.Text() != "":
			named = append(named, p)
		default:
			before, err := s.predecessor(ctx, carrier, histories)
			if err != nil {
				return nil, fmt.Errorf("erasure: %w", err)
			}
			p.ID, p.Sender = cmp.Or(before.ID, p.ID), cmp.Or(before.Sender, p.Sender)
		}
	}
	for _, cases := range byRoom(named) {
		stored, err := s.stored(ctx, cases)
		if err != nil {
			return nil, fmt.Errorf("erasure: %w", err)
		}
		for _, p := range cases {
			p.Sender = cmp.Or(stored[p.ID].Sender, p.Sender)
		}
	}
	return previous, nil
}

// An entry is one piece of one room's state.
type entry struct {
	room matrix.RoomID
	key  matrix.StateKey
}

// predecessor returns the state event that e replaced, or the zero Event.
func (s *Service) predecessor(ctx context.Context, e matrix.Event, histories map[entry][]matrix.Event) (matrix.Event, error) {
	key, ok := stateKey(e)
	if known := ok && e.Room.Validate() == nil && storable(key); !known {
		return matrix.Event{}, nil
	}
	events, ok := histories[entry{e.Room, key}]
	if !ok {
		byKey, err := history.Read(ctx, s.cfg.Host, e.Room, matrix.HistoryQuery{Type: key.Type, Key: key.Key})
		if err != nil {
			return matrix.Event{}, err
		}
		events, histories[entry{e.Room, key}] = byKey[key.Key], byKey[key.Key]
	}
	if i := slices.IndexFunc(events, func(other matrix.Event) bool { return other.ID == e.ID }); i >= 0 {
		return inForce(events, events[i].Position-1), nil
	}
	return matrix.Event{}, nil
}
