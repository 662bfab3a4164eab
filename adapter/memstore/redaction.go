package memstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

type parentKey struct {
	room   matrix.RoomID
	parent matrix.EventID
}

// SaveOrders implements [redaction.Store].
func (s *Store) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	return s.do(ctx, func() {
		for _, o := range orders {
			stored, key := inner(s.orders, parentKey{o.Room, o.Parent.ID}), o.Key()
			if _, ok := stored[key]; !ok {
				o.RelTypes = slices.Clone(o.RelTypes)
				stored[key] = o
			}
		}
	})
}

// Orders implements [redaction.Store].
func (s *Store) Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) (orders []redaction.Order, err error) {
	err = s.do(ctx, func() {
		stored := s.orders[parentKey{room, parent}]
		for _, key := range slices.Sorted(maps.Keys(stored)) {
			o := stored[key]
			o.RelTypes = slices.Clone(o.RelTypes)
			orders = append(orders, o)
		}
	})
	return orders, err
}

type transactions struct {
	byKey   map[string]transaction
	sweepAt int // sweeping only when the map has doubled keeps a save cheap
}

type transaction struct {
	event   matrix.EventID
	expires time.Time
}

// SaveTransaction implements [redaction.Store].
func (s *Store) SaveTransaction(ctx context.Context, key string, event matrix.EventID, expires time.Time) error {
	return s.do(ctx, func() {
		t := &s.transactions
		if t.byKey[key] = (transaction{event, expires}); len(t.byKey) >= t.sweepAt {
			now := time.Now()
			maps.DeleteFunc(t.byKey, func(_ string, old transaction) bool { return !old.expires.After(now) })
			t.sweepAt = 2 * len(t.byKey)
		}
	})
}

// Transaction implements [redaction.Store].
func (s *Store) Transaction(ctx context.Context, key string) (event matrix.EventID, err error) {
	err = s.do(ctx, func() {
		if t := s.transactions.byKey[key]; t.expires.After(time.Now()) {
			event = t.event
		}
	})
	return event, err
}
