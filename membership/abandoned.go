package membership

import (
	"cmp"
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

// A census says whether a local user remembers a room. Counting stops at the
// first user whose history says so, and then only keeper is set.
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
		marks, remembers, err := s.marksOf(ctx, user, room, entries)
		if err != nil {
			return census{}, err
		}
		if remembers {
			return census{keeper: user}, nil
		}
		c.marks = append(c.marks, marks...)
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

// marksOf returns the mark of each of a user's entries into a room, or reports
// that one of them still keeps the room. No mark depends on another entry, so
// those that a half-finished purge leaves behind stay the same.
func (s *Service) marksOf(ctx context.Context, user matrix.UserID, room matrix.RoomID, entries []matrix.Event) (marks []string, remembers bool, err error) {
	if len(entries) == 0 {
		return nil, false, nil
	}
	forgets, err := s.cfg.Store.Forgets(ctx, user, []matrix.RoomID{room})
	if err != nil {
		return nil, false, fmt.Errorf("reading forgets: %w", err)
	}
	why := map[matrix.EventID]string{}
	for _, f := range forgets {
		why[f.After] = "forgot"
	}
	var otherwise string
	if slices.ContainsFunc(entries, func(e matrix.Event) bool { return why[storedID(e)] == "" }) {
		if s.cfg.Deactivated == nil {
			return nil, true, nil
		}
		since, deactivated, err := s.cfg.Deactivated(ctx, user)
		if err != nil {
			return nil, false, fmt.Errorf("asking whether a user is deactivated: %w", err)
		}
		if !deactivated {
			return nil, true, nil
		}
		otherwise = fmt.Sprint("deactivated ", since.UnixMilli())
	}
	for _, e := range entries {
		marks = append(marks, digest.Of(cmp.Or(why[storedID(e)], otherwise), string(e.ID))[:16])
	}
	return marks, false, nil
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
