package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/digest"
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
	if !s.local(user) {
		return fmt.Errorf("membership: %q is not a user of Config.ServerName, %s, or of Config.OtherServerNames", user, s.cfg.ServerName)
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
