package redaction

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lethe/lethe/matrix"
)

// An OrderID names one of a room's orders.
type OrderID struct {
	Parent matrix.EventID
	Key    string // from [Order.Key]
}

func idOf(o Order) OrderID { return OrderID{o.Parent.ID, o.Key()} }

// An OrderLister is a [Store] that can also list and remove a room's orders.
// [Service.Orders], [Service.Withdraw] and [Service.WithdrawAll] need one.
type OrderLister interface {
	// RoomOrders returns the first limit orders of a room that sort after an ID,
	// those without relation types included. Orders sort by the bytes of their
	// parent's ID, and then by those of their key. The zero ID precedes all.
	RoomOrders(ctx context.Context, room matrix.RoomID, after OrderID, limit int) ([]Order, error)

	// DeleteOrders removes orders from a room, atomically and durably. An ID that
	// names no order is no error.
	DeleteOrders(ctx context.Context, room matrix.RoomID, ids []OrderID) error
}

// rowsAtOnce is how many orders are read or removed in one call of the store.
const rowsAtOnce = 500

// Orders returns up to limit of a room's standing orders that follow after, in
// the order of their IDs. The zero ID starts the listing, and a page that is
// shorter than limit ends it. A limit that is not positive means 100.
func (s *Service) Orders(ctx context.Context, room matrix.RoomID, after OrderID, limit int) ([]Order, error) {
	limit = cmp.Or(max(limit, 0), 100)
	var orders []Order
	err := s.eachPage(ctx, room, after, func(rows []Order) (bool, error) {
		orders = append(orders, slices.DeleteFunc(rows, func(o Order) bool { return !s.standing(o) })...)
		return len(orders) < limit, nil
	})
	if err != nil {
		return nil, err
	}
	return orders[:min(len(orders), limit)], nil
}

// Withdraw removes a standing order, and with it the orders that it placed on
// descendants. It reports whether the order was there. From then on the order
// hides and redacts nothing, except that a batch under way still finishes. What
// has been redacted stays so.
func (s *Service) Withdraw(ctx context.Context, room matrix.RoomID, id OrderID) (bool, error) {
	store, err := s.lister(room)
	if err != nil {
		return false, err
	}
	rows, err := s.orders(ctx, room, id.Parent)
	i := slices.IndexFunc(rows, func(o Order) bool { return s.standing(o) && o.Key() == id.Key })
	if i < 0 {
		return false, err
	}
	ids := []OrderID{id}
	if rows[i].Depth > 0 {
		if ids, err = s.withDescendants(ctx, room, id); err != nil {
			return false, err
		}
	}
	// One call, so that a failure leaves the order by which to try again. Marks
	// stay: they hold no text, and mean nothing without their order.
	if err := store.DeleteOrders(ctx, room, ids); err != nil {
		return false, fmt.Errorf("redaction: removing orders: %w", err)
	}
	return true, nil
}

// withDescendants returns id and the IDs of all the orders placed below it.
func (s *Service) withDescendants(ctx context.Context, room matrix.RoomID, id OrderID) ([]OrderID, error) {
	below := map[string][]OrderID{}
	err := s.eachPage(ctx, room, OrderID{}, func(rows []Order) (bool, error) {
		for _, row := range rows {
			if id, origin, ok := asBelow(row); ok {
				below[origin] = append(below[origin], id)
			}
		}
		return true, nil
	})
	ids := []OrderID{id}
	for i := 0; i < len(ids); i++ {
		origin := ids[i].origin()
		ids = append(ids, below[origin]...)
		delete(below, origin)
	}
	return ids, err
}

// WithdrawAll removes all of a room's orders, and all that was recorded of its
// events. It is for a room that has been purged. After an error some may remain,
// and another call removes them.
func (s *Service) WithdrawAll(ctx context.Context, room matrix.RoomID) error {
	store, err := s.lister(room)
	if err != nil {
		return err
	}
	return s.eachPage(ctx, room, OrderID{}, func(rows []Order) (bool, error) {
		var ids []OrderID
		for _, o := range rows {
			if o.Requester == "" || s.ours(o.Requester) {
				ids = append(ids, idOf(o))
			}
		}
		if err := store.DeleteOrders(ctx, room, ids); err != nil {
			return false, fmt.Errorf("redaction: removing orders: %w", err)
		}
		return true, nil
	})
}

func (s *Service) lister(room matrix.RoomID) (OrderLister, error) {
	store, ok := s.cfg.Store.(OrderLister)
	if !ok {
		return nil, fmt.Errorf("redaction: %w: Config.Store is not an OrderLister, so it cannot list or remove orders", errors.ErrUnsupported)
	}
	return store, room.Validate()
}

// eachPage passes a room's rows to visit, for as long as it asks for more.
func (s *Service) eachPage(ctx context.Context, room matrix.RoomID, after OrderID, visit func([]Order) (more bool, err error)) error {
	store, err := s.lister(room)
	for more := true; more && err == nil; {
		var rows []Order
		if rows, err = store.RoomOrders(ctx, room, after, rowsAtOnce); err != nil {
			return fmt.Errorf("redaction: listing orders: %w", err)
		}
		if len(rows) == 0 {
			break
		}
		after = idOf(rows[len(rows)-1])
		more, err = visit(rows)
		more = more && len(rows) == rowsAtOnce
	}
	return err
}

// A bulkStore has the optional method that [Store] describes.
type bulkStore interface {
	OrdersOn(ctx context.Context, parents map[matrix.RoomID][]matrix.EventID) ([]Order, error)
}

// ordersOn returns every stored order on some events.
func (s *Service) ordersOn(ctx context.Context, ask map[matrix.RoomID][]matrix.EventID) (all []Order, err error) {
	if store, ok := s.cfg.Store.(bulkStore); ok && len(ask) > 0 {
		if all, err = store.OrdersOn(ctx, ask); err != nil {
			return nil, fmt.Errorf("redaction: reading orders: %w", err)
		}
		return all, nil
	}
	for room, ids := range ask {
		for _, id := range ids {
			orders, err := s.orders(ctx, room, id)
			if err != nil {
				return nil, err
			}
			all = append(all, orders...)
		}
	}
	return all, nil
}

func (s *Service) orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]Order, error) {
	if !wellFormed(room, parent) {
		return nil, nil
	}
	orders, err := s.cfg.Store.Orders(ctx, room, parent)
	if err != nil {
		return nil, fmt.Errorf("redaction: reading orders: %w", err)
	}
	return orders, nil
}

// wellFormed keeps from the store what a remote sender may have made up: no
// order has a malformed ID, and a database might refuse one for ever.
func wellFormed(room matrix.RoomID, event matrix.EventID) bool {
	return room.Validate() == nil && event.Validate() == nil
}
