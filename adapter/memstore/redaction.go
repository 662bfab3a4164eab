package memstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

var _ redaction.OrderLister = (*Store)(nil)

type parentKey struct {
	room   matrix.RoomID
	parent matrix.EventID
}

// SaveOrders implements [redaction.Store].
func (s *Store) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	return s.do(ctx, func() {
		for _, o := range orders {
			inner(s.parents, o.Room)[o.Parent.ID] = struct{}{}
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
	err = s.do(ctx, func() { orders = appendOrders(nil, s.orders[parentKey{room, parent}], "") })
	return orders, err
}

// appendOrders adds copies of a parent's orders whose keys sort after one.
func appendOrders(orders []redaction.Order, stored map[string]redaction.Order, after string) []redaction.Order {
	if len(stored) == 0 {
		return orders
	}
	for _, key := range slices.Sorted(maps.Keys(stored)) {
		if o := stored[key]; key > after {
			o.RelTypes = slices.Clone(o.RelTypes)
			orders = append(orders, o)
		}
	}
	return orders
}

// RoomOrders implements [redaction.OrderLister].
func (s *Store) RoomOrders(ctx context.Context, room matrix.RoomID, after redaction.OrderID, limit int) (orders []redaction.Order, err error) {
	err = s.do(ctx, func() {
		orders = appendOrders(nil, s.orders[parentKey{room, after.Parent}], after.Key)
		for _, parent := range slices.Sorted(maps.Keys(s.parents[room])) {
			if parent > after.Parent && len(orders) < limit {
				orders = appendOrders(orders, s.orders[parentKey{room, parent}], "")
			}
		}
	})
	return orders[:max(min(len(orders), limit), 0)], err
}

// DeleteOrders implements [redaction.OrderLister].
func (s *Store) DeleteOrders(ctx context.Context, room matrix.RoomID, ids []redaction.OrderID) error {
	return s.do(ctx, func() {
		for _, id := range ids {
			at := parentKey{room, id.Parent}
			if delete(s.orders[at], id.Key); len(s.orders[at]) == 0 {
				delete(s.orders, at)
				delete(s.parents[room], id.Parent)
			}
		}
		if len(s.parents[room]) == 0 {
			delete(s.parents, room)
		}
	})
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
