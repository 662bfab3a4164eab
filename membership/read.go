package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/syncrule"
	"github.com/lethe/lethe/matrix"
)

// Forgotten returns those of the rooms that the user has forgotten, and not
// since joined, been invited to or knocked on. If the user never forgot any of
// the rooms, the whole call costs one store call.
func (s *Service) Forgotten(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) ([]matrix.RoomID, error) {
	forgets, err := s.forgets(ctx, user, askable(user, rooms))
	if err != nil {
		return nil, err
	}
	return s.forgotten(ctx, user, rooms, forgets)
}

// askable returns, each once, the rooms in which the user could have a forget.
func askable(user matrix.UserID, rooms []matrix.RoomID) []matrix.RoomID {
	if len(rooms) == 0 || user.Validate() != nil {
		return nil
	}
	rooms = slices.Clone(rooms)
	slices.Sort(rooms)
	return slices.DeleteFunc(slices.Compact(rooms), func(room matrix.RoomID) bool { return room.Validate() != nil })
}

func (s *Service) forgets(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID) ([]Forget, error) {
	if len(rooms) == 0 {
		return nil, nil
	}
	forgets, err := s.cfg.Store.Forgets(ctx, user, rooms)
	if err != nil {
		return nil, fmt.Errorf("membership: reading forgets: %w", err)
	}
	return forgets, nil
}

// forgotten returns those of the rooms in which the user's forgets still hold.
func (s *Service) forgotten(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID, forgets []Forget) ([]matrix.RoomID, error) {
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
	if open, err := s.worldReadable(ctx, room); err != nil || open {
		return err
	}
	return errForgotten()
}

func errForgotten() error { return matrix.Errorf(403, "M_FORBIDDEN", "you have forgotten this room") }

func (s *Service) worldReadable(ctx context.Context, room matrix.RoomID) (bool, error) {
	key := matrix.StateKey{Type: matrix.TypeHistoryVisibility}
	state, err := s.state(ctx, room, key)
	setting, _ := state.Event(key)
	return err == nil && history.Visibility(setting) == "world_readable", err
}

type hook = reading.Hook[Forget]

func hookOf(s *Service) hook { return reading.HookOf[Forget](rule{s}) }

// rule keeps the reader's forgotten rooms out of a response.
type rule struct{ *Service }

func (s rule) Load(ctx context.Context, q reading.Query) ([]Forget, error) {
	return s.forgets(ctx, q.User, q.Rooms)
}

func (s rule) Ask(ctx context.Context, r *reading.Response, q *reading.Query) (func([]Forget) error, error) {
	rooms := slices.Clip(r.Rooms)
	if r.Shape != reading.Any {
		rooms = syncrule.MayBeForgotten(r)
	}
	for _, section := range r.Sections {
		if section.Listed {
			rooms = append(rooms, section.Room)
		}
	}
	q.User, q.Rooms = r.User, askable(r.User, rooms)
	return func(forgets []Forget) error {
		forgotten, err := s.forgotten(ctx, r.User, rooms, forgets)
		switch {
		case err != nil || len(forgotten) == 0:
			return err
		case r.Shape != reading.Any:
			syncrule.HideRooms(r, forgotten)
			return nil
		}
		return s.refuse(ctx, r, forgotten)
	}, nil
}

// refuse does for a whole response what [Service.CheckRead] does for a room. A room
// that the request names is a 403, and one that a listing holds is left out.
func (s rule) refuse(ctx context.Context, r *reading.Response, forgotten []matrix.RoomID) error {
	closed := map[matrix.RoomID]bool{}
	for _, room := range forgotten {
		open, err := s.worldReadable(ctx, room)
		if err != nil {
			return err
		}
		if closed[room] = !open; !open && slices.Contains(r.Rooms, room) {
			return errForgotten()
		}
	}
	for i, section := range r.Sections {
		r.Sections[i].Hidden = section.Listed && closed[section.Room]
	}
	return nil
}
