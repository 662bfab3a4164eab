package memstore

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction/erasure"
)

type memberKey struct {
	user matrix.UserID
	room matrix.RoomID
}

// SaveForgets implements [membership.Store].
func (s *Store) SaveForgets(ctx context.Context, forgets []membership.Forget) error {
	return s.do(ctx, func() {
		for _, f := range forgets {
			inner(s.forgets, memberKey{f.User, f.Room})[f.After] = true
		}
	})
}

// Forgets implements [membership.Store].
func (s *Store) Forgets(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID) (forgets []membership.Forget, err error) {
	err = s.do(ctx, func() {
		for _, room := range rooms {
			for event := range s.forgets[memberKey{user, room}] {
				forgets = append(forgets, membership.Forget{User: user, Room: room, After: event})
			}
		}
	})
	return forgets, err
}

// SaveErasure implements [erasure.Store].
func (s *Store) SaveErasure(ctx context.Context, e erasure.Erasure) error {
	return s.do(ctx, func() {
		others := slices.DeleteFunc(s.erasures[e.User], func(old erasure.Erasure) bool { return old.At == e.At })
		s.erasures[e.User] = append(others, e)
	})
}

// Erasures implements [erasure.Store].
func (s *Store) Erasures(ctx context.Context, users []matrix.UserID) (erasures []erasure.Erasure, err error) {
	err = s.do(ctx, func() {
		for _, user := range users {
			erasures = append(erasures, s.erasures[user]...)
		}
	})
	return erasures, err
}

// SaveDeactivation implements [deactivation.Store].
func (s *Store) SaveDeactivation(ctx context.Context, r deactivation.Record) error {
	return s.do(ctx, func() {
		if old, ok := s.deactivations[r.User]; ok {
			r.Since, r.Erase = old.Since, r.Erase || old.Erase
		}
		s.deactivations[r.User] = r
	})
}

// Deactivation implements [deactivation.Store].
func (s *Store) Deactivation(ctx context.Context, user matrix.UserID) (r deactivation.Record, ok bool, err error) {
	err = s.do(ctx, func() { r, ok = s.deactivations[user] })
	return r, ok, err
}

// DeleteDeactivation implements [deactivation.Store].
func (s *Store) DeleteDeactivation(ctx context.Context, user matrix.UserID) error {
	return s.do(ctx, func() { delete(s.deactivations, user) })
}

// Deactivations is the optional method that [deactivation.Store] describes.
func (s *Store) Deactivations(ctx context.Context, after matrix.UserID, limit int) (records []deactivation.Record, err error) {
	err = s.do(ctx, func() {
		for user, r := range s.deactivations {
			if user > after {
				records = append(records, r)
			}
		}
	})
	slices.SortFunc(records, func(a, b deactivation.Record) int { return cmp.Compare(a.User, b.User) })
	return records[:min(len(records), max(limit, 0))], err
}

// PurgeAccountData removes some users' account data for a room that has been
// purged. It leaves no tombstones, since no client is shown that room.
func (s *Store) PurgeAccountData(ctx context.Context, room matrix.RoomID, users []matrix.UserID) error {
	if err := room.Validate(); err != nil {
		return err // the empty room ID would select the global data
	}
	return s.do(ctx, func() {
		for _, user := range users {
			if u := s.accountData[user]; u != nil {
				maps.DeleteFunc(u.rows, func(key accountdata.Key, _ row) bool { return key.Room == room })
			}
		}
	})
}
