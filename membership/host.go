package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// state reads a room's current state. No rule of forgetting depends on the room
// version, so where the host stumbles over that, its history has to do.
func (s *Service) state(ctx context.Context, room matrix.RoomID, keys ...matrix.StateKey) (matrix.State, error) {
	state, err := s.cfg.Host.State(ctx, room, keys)
	if refusal, ok := errors.AsType[*matrix.Error](err); ok && refusal.Code == "M_UNSUPPORTED_ROOM_VERSION" {
		state, err = s.stateFromHistory(ctx, room, keys, err)
	}
	if err != nil {
		return state, fmt.Errorf("membership: reading room state: %w", err)
	}
	return state, nil
}

// stateFromHistory fails with cause if the history does not tell which event is
// the current one.
func (s *Service) stateFromHistory(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey, cause error) (matrix.State, error) {
	var state matrix.State
	for _, key := range keys {
		byKey, err := history.Read(ctx, s.cfg.Host, room, matrix.HistoryQuery{Type: key.Type, Key: key.Key})
		if err != nil {
			return state, err
		}
		events := byKey[key.Key]
		if len(events) == 0 {
			continue
		}
		last := slices.MaxFunc(events, func(a, b matrix.Event) int { return cmp.Compare(a.Position, b.Position) })
		if last.Position == 0 && slices.ContainsFunc(events, func(e matrix.Event) bool { return e.ID != last.ID }) {
			return state, cause
		}
		// An invite from another server may have no position and still be open.
		if i := slices.IndexFunc(events, func(e matrix.Event) bool { return e.Position == 0 && e.Membership() == matrix.Invite }); i >= 0 {
			last = events[i]
		}
		state.Events = append(state.Events, last)
	}
	return state, nil
}

func (s *Service) history(ctx context.Context, user matrix.UserID, room matrix.RoomID) ([]matrix.Event, error) {
	users, err := history.Read(ctx, s.cfg.Host, room, matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(user)})
	if err != nil {
		return nil, fmt.Errorf("membership: %w", err)
	}
	return users[string(user)], nil
}
