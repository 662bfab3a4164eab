package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// Forget forgets rooms for a user, all or none. It is 400 M_UNKNOWN while the
// user is joined, invited or knocking. Forgetting again, or a room that the user
// was never in, succeeds.
// See https://spec.matrix.org/latest/client-server-api/#post_matrixclientv3roomsroomidforget.
func (s *Service) Forget(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) error {
	if err := user.Validate(); err != nil {
		return err
	}
	if user.Server() != s.cfg.ServerName {
		return fmt.Errorf("membership: %q is not a user of Config.ServerName, %s", user, s.cfg.ServerName)
	}
	var all []Forget
	for _, room := range rooms {
		if err := room.Validate(); err != nil {
			return err
		}
		forgets, now, err := s.draft(ctx, user, room)
		if err != nil {
			return err
		}
		if now.Active() {
			return matrix.Errorf(400, "M_UNKNOWN", "your membership is %s: leave the room before you forget it", now)
		}
		all = append(all, forgets...)
	}
	return s.save(ctx, all)
}

// draft returns the user's membership and, unless it is active, what to store.
func (s *Service) draft(ctx context.Context, user matrix.UserID, room matrix.RoomID) ([]Forget, matrix.Membership, error) {
	// History comes before state, or a join between the two would be forgotten.
	events, err := s.history(ctx, user, room)
	if err != nil {
		return nil, "", err
	}
	state, err := s.state(ctx, room, matrix.MemberKey(user))
	if err != nil {
		return nil, "", err
	}
	now := state.Membership(user)
	if now.Active() {
		return nil, now, nil
	}
	var forgets []Forget
	for _, e := range events {
		if e.Membership().Active() {
			forgets = append(forgets, Forget{User: user, Room: room, After: storedID(e)})
		}
	}
	if forgets == nil && len(events) > 0 {
		forgets = []Forget{{User: user, Room: room, After: neverEntered}}
	}
	return forgets, now, nil
}

// neverEntered stands for the entry of a user who has only ever been banned.
const neverEntered matrix.EventID = "$never-entered"

// storedID replaces an ID that a database might refuse. In room versions 1 and 2
// the sender chooses it.
func storedID(e matrix.Event) matrix.EventID {
	if e.ID.Validate() != nil {
		return "$" + matrix.EventID(digest.Of(e.ID))
	}
	return e.ID
}

func (s *Service) save(ctx context.Context, forgets []Forget) error {
	if len(forgets) == 0 {
		return nil
	}
	if err := s.cfg.Store.SaveForgets(ctx, forgets); err != nil {
		return fmt.Errorf("membership: saving the forget: %w", err)
	}
	if s.cfg.OnAbandoned == nil {
		return nil
	}
	for _, f := range slices.CompactFunc(slices.Clone(forgets), func(a, b Forget) bool { return a.Room == b.Room }) {
		abandoned, err := s.abandoned(ctx, f.Room)
		if err == nil && abandoned {
			err = s.cfg.OnAbandoned(ctx, f.Room)
		}
		if err != nil {
			return fmt.Errorf("membership: reporting an abandoned room: %w", err)
		}
	}
	return nil
}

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

func (s *Service) state(ctx context.Context, room matrix.RoomID, key matrix.StateKey) (matrix.State, error) {
	state, err := s.cfg.Host.State(ctx, room, []matrix.StateKey{key})
	if err != nil {
		return state, fmt.Errorf("membership: reading room state: %w", err)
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
