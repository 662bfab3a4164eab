package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/matrix"
)

// Forget forgets rooms for a user, all or none. It is 400 M_UNKNOWN while the
// user is joined, invited or knocking. Forgetting a room again succeeds, and so
// does forgetting a room that the user was never in. See
// https://spec.matrix.org/latest/client-server-api/#post_matrixclientv3roomsroomidforget.
func (s *Service) Forget(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) error {
	if err := s.check(user, rooms); err != nil {
		return err
	}
	var all []Forget
	for _, room := range rooms {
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

// Import records rooms that a user forgot before the host had lethe, all or
// none. It skips a room that the user is in. It also skips a room for which
// lethe has a forget already, so that a second run does not hide a room that the
// user has joined and left since.
//
// Import calls neither [Config.OnForget] nor [Config.OnAbandoned], and begins no
// purge. [Service.Review] finds the abandoned ones among the rooms.
func (s *Service) Import(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) error {
	if err := s.check(user, rooms); err != nil {
		return err
	}
	stored, err := s.forgets(ctx, user, rooms)
	if err != nil {
		return err
	}
	known := map[matrix.RoomID]bool{}
	for _, f := range stored {
		known[f.Room] = true
	}
	var all []Forget
	for _, room := range rooms {
		if known[room] {
			continue
		}
		forgets, _, err := s.draft(ctx, user, room)
		if err != nil {
			return err
		}
		all = append(all, forgets...)
	}
	return s.store(ctx, all)
}

func (s *Service) check(user matrix.UserID, rooms []matrix.RoomID) error {
	if err := user.Validate(); err != nil {
		return err
	}
	if !s.local(user) {
		return fmt.Errorf("membership: %q is not a user of Config.ServerName, %s, or of Config.OtherServerNames", user, s.cfg.ServerName)
	}
	for _, room := range rooms {
		if err := room.Validate(); err != nil {
			return err
		}
	}
	return nil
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

func (s *Service) store(ctx context.Context, forgets []Forget) error {
	if len(forgets) == 0 {
		return nil
	}
	if err := s.cfg.Store.SaveForgets(ctx, forgets); err != nil {
		return fmt.Errorf("membership: saving the forget: %w", err)
	}
	return nil
}

// save stores one user's forgets, and does what follows from them.
func (s *Service) save(ctx context.Context, forgets []Forget) error {
	if err := s.store(ctx, forgets); err != nil {
		return err
	}
	for _, f := range slices.CompactFunc(slices.Clone(forgets), func(a, b Forget) bool { return a.Room == b.Room }) {
		if err := s.tellHost(ctx, f.User, f.Room); err != nil {
			return err
		}
		if err := s.Review(ctx, f.Room); err != nil {
			return err
		}
	}
	return nil
}

// tellHost passes on whether a room is forgotten, if the user has ever forgotten
// it. A slow call could overwrite a newer answer, so each checks its own again.
func (s *Service) tellHost(ctx context.Context, user matrix.UserID, room matrix.RoomID) error {
	if s.cfg.OnForget == nil {
		return nil
	}
	if forgets, err := s.forgets(ctx, user, []matrix.RoomID{room}); err != nil || len(forgets) == 0 {
		return err
	}
	for told := -1; ; {
		forgotten, err := s.Forgotten(ctx, user, room)
		if err != nil || len(forgotten) == told {
			return err
		}
		told = len(forgotten)
		if err := s.cfg.OnForget(ctx, user, room, told > 0); err != nil {
			return fmt.Errorf("membership: telling the host of a forget: %w", err)
		}
	}
}
