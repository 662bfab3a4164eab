package membership

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// Review checks whether rooms are abandoned, as happens after every forget. For
// each room that is, it calls [Config.OnAbandoned] and begins the wait for
// [Config.Purge]. Use it for rooms that were abandoned before purging was turned
// on. A room that fails does not keep the others from being reviewed.
func (s *Service) Review(ctx context.Context, rooms ...matrix.RoomID) error {
	if s.cfg.OnAbandoned == nil && s.cfg.Purge == nil {
		return nil
	}
	var failures []error
	for _, room := range rooms {
		if err := s.review(ctx, room); err != nil {
			if failures = append(failures, fmt.Errorf("membership: reviewing %s: %w", room, err)); ctx.Err() != nil {
				break
			}
		}
	}
	return errors.Join(failures...)
}

func (s *Service) review(ctx context.Context, room matrix.RoomID) error {
	if err := room.Validate(); err != nil {
		return err
	}
	c, err := s.census(ctx, room)
	if err != nil || !c.abandoned() {
		return err
	}
	if s.cfg.Purge != nil {
		if err := s.schedulePurge(ctx, room, c); err != nil {
			return err
		}
	}
	if s.cfg.OnAbandoned != nil {
		return s.cfg.OnAbandoned(ctx, room)
	}
	return nil
}

// A census says whether a local user remembers a room. It is complete only if
// nobody does, or if inRoom is set.
type census struct {
	keeper matrix.UserID // a user who remembers the room, if there is one
	inRoom bool          // only the room's state says that the keeper remembers

	members []matrix.UserID  // the local users with a member event
	entries []matrix.EventID // their joins, invites and knocks

	// marks has a digest of each entry and of why the entry keeps the room no
	// longer. A new mark therefore means that the room was abandoned anew.
	marks []string
}

// abandoned is false for a room that no local user ever had to do with, since a
// host that has lost sight of a room answers in the same way.
func (c census) abandoned() bool { return c.keeper == "" && len(c.members) > 0 }

func (s *Service) census(ctx context.Context, room matrix.RoomID) (census, error) {
	if user := s.witnesses.get(room); user != "" {
		if c, err := s.count(ctx, room, matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(user)}); err != nil || c.keeper != "" && !c.inRoom {
			return c, err
		}
	}
	var queries []matrix.HistoryQuery
	for _, name := range s.names {
		queries = append(queries, matrix.HistoryQuery{Type: matrix.TypeMember, Server: name})
	}
	c, err := s.count(ctx, room, queries...)
	if c.keeper != "" {
		s.witnesses.set(room, c.keeper)
	}
	return c, err
}

// count takes the census of the users whom some queries select.
func (s *Service) count(ctx context.Context, room matrix.RoomID, queries ...matrix.HistoryQuery) (census, error) {
	byUser := map[string][]matrix.Event{}
	for _, q := range queries {
		found, err := history.Read(ctx, s.cfg.Host, room, q)
		if err != nil {
			return census{}, err
		}
		maps.Copy(byUser, found)
	}
	var c census
	var keys []matrix.StateKey
	// In an order that users might leave in, each witness would be the next to go.
	shuffled := map[string]matrix.UserID{}
	for key := range byUser {
		shuffled[digest.Of(string(room), key)] = matrix.UserID(key)
	}
	for _, place := range slices.Sorted(maps.Keys(shuffled)) {
		user := shuffled[place]
		entries := slices.DeleteFunc(byUser[string(user)], func(e matrix.Event) bool { return !e.Membership().Active() })
		for _, e := range entries {
			c.entries = append(c.entries, e.ID)
		}
		if user.Validate() != nil {
			continue // anyone can invite a name that no account can have
		}
		why, err := s.letGo(ctx, user, room, entries)
		if err != nil {
			return census{}, err
		}
		if why == "" {
			return census{keeper: user}, nil
		}
		for _, e := range entries {
			c.marks = append(c.marks, digest.Of(why, string(e.ID))[:16])
		}
		c.members, keys = append(c.members, user), append(keys, matrix.MemberKey(user))
	}
	if keys == nil {
		return c, nil
	}
	// State comes after history, so that it shows a join between the two.
	state, err := s.state(ctx, room, keys...)
	if err != nil {
		return census{}, err
	}
	now := map[string]matrix.Membership{}
	for _, e := range state.Events {
		if m := e.Membership(); m != "" {
			now[*e.StateKey] = m
		}
	}
	if i := slices.IndexFunc(c.members, func(user matrix.UserID) bool { return now[string(user)].Active() }); i >= 0 {
		c.keeper, c.inRoom = c.members[i], true
	}
	return c, nil
}

// letGo says why a user's entries into a room no longer keep it, or returns "".
func (s *Service) letGo(ctx context.Context, user matrix.UserID, room matrix.RoomID, entries []matrix.Event) (why string, err error) {
	covered := map[matrix.EventID]bool{}
	if len(entries) > 0 {
		forgets, err := s.cfg.Store.Forgets(ctx, user, []matrix.RoomID{room})
		if err != nil {
			return "", fmt.Errorf("reading forgets: %w", err)
		}
		for _, f := range forgets {
			covered[f.After] = true
		}
	}
	if !slices.ContainsFunc(entries, func(e matrix.Event) bool { return !covered[storedID(e)] }) {
		return "forgot", nil
	}
	if s.cfg.Deactivated == nil {
		return "", nil
	}
	switch since, deactivated, err := s.cfg.Deactivated(ctx, user); {
	case err != nil:
		return "", fmt.Errorf("asking whether a user is deactivated: %w", err)
	case deactivated:
		return fmt.Sprint("deactivated ", since.UnixMilli()), nil
	}
	return "", nil
}

// witnesses holds, for some rooms, a user who was last seen to remember it.
// Asking about them first spares reading every member's history on each leave
// from a large room.
type witnesses struct {
	mu     sync.Mutex
	byRoom map[matrix.RoomID]matrix.UserID
}

func (w *witnesses) get(room matrix.RoomID) matrix.UserID {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.byRoom[room]
}

func (w *witnesses) set(room matrix.RoomID, user matrix.UserID) {
	const most = 1024
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byRoom == nil || len(w.byRoom) >= most {
		w.byRoom = map[matrix.RoomID]matrix.UserID{}
	}
	w.byRoom[room] = user
}
