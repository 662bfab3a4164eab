package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// Forgotten returns those of the rooms that the user has forgotten, and not
// since joined, been invited to or knocked on. Rooms that were never forgotten
// cost one store call between them.
func (s *Service) Forgotten(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) ([]matrix.RoomID, error) {
	rooms = slices.DeleteFunc(slices.Clone(rooms), func(room matrix.RoomID) bool { return room.Validate() != nil })
	if none := len(rooms) == 0 || user.Validate() != nil; none {
		return nil, nil
	}
	forgets, err := s.cfg.Store.Forgets(ctx, user, rooms)
	if err != nil {
		return nil, fmt.Errorf("membership: reading forgets: %w", err)
	}
	covered := map[matrix.RoomID]map[matrix.EventID]bool{}
	for _, f := range forgets {
		if covered[f.Room] == nil {
			covered[f.Room] = map[matrix.EventID]bool{}
		}
		covered[f.Room][f.After] = true
	}
	var forgotten []matrix.RoomID
	for _, room := range rooms {
		if covered[room] == nil {
			continue
		}
		switch holds, err := s.holds(ctx, user, room, covered[room]); {
		case err != nil:
			return nil, err
		case holds:
			forgotten = append(forgotten, room)
		}
		delete(covered, room)
	}
	return forgotten, nil
}

func (s *Service) holds(ctx context.Context, user matrix.UserID, room matrix.RoomID, covered map[matrix.EventID]bool) (bool, error) {
	state, err := s.state(ctx, room, matrix.MemberKey(user))
	if err != nil || state.Membership(user).Active() {
		return false, err
	}
	events, err := s.history(ctx, user, room)
	return err == nil && !reentered(events, covered), err
}

func reentered(events []matrix.Event, covered map[matrix.EventID]bool) bool {
	return slices.ContainsFunc(events, func(e matrix.Event) bool { return !covered[storedID(e)] && e.Membership().Active() })
}

// CheckRead returns 403 M_FORBIDDEN if the user has forgotten the room, unless
// it is world-readable. Call it on every route that serves history or state; it
// adds to the host's own checks.
func (s *Service) CheckRead(ctx context.Context, user matrix.UserID, room matrix.RoomID) error {
	if forgotten, err := s.Forgotten(ctx, user, room); err != nil || len(forgotten) == 0 {
		return err
	}
	key := matrix.StateKey{Type: matrix.TypeHistoryVisibility}
	state, err := s.state(ctx, room, key)
	if err != nil {
		return err
	}
	if setting, _ := state.Event(key); history.Visibility(setting) == "world_readable" {
		return nil
	}
	return matrix.Errorf(403, "M_FORBIDDEN", "you have forgotten this room")
}
