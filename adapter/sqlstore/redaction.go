package sqlstore

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

var _ redaction.OrderLister = (*Store)(nil)

const orderColumns = `parent_sender, parent_type, parent_is_state, parent_rel_type, requester, depth, rel_types, reason`

// SaveOrders implements [redaction.Store].
func (s *Store) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	if len(orders) == 0 {
		return ctx.Err()
	}
	type keyed struct {
		redaction.Order
		key string
	}
	rows := make([]keyed, len(orders))
	for i, o := range orders {
		rows[i] = keyed{o, o.Key()}
	}
	slices.SortStableFunc(rows, func(a, b keyed) int {
		return cmp.Or(cmp.Compare(a.Room, b.Room), cmp.Compare(a.Parent.ID, b.Parent.ID), cmp.Compare(a.key, b.key))
	})
	const query = `INSERT INTO lethe_orders (room_id, parent_id, order_key, ` + orderColumns + `) VALUES {rows} ON CONFLICT DO NOTHING`
	return s.write(ctx, func(tx tx) error {
		return insert(ctx, tx, query, rows, func(o keyed) []any {
			p := o.Parent
			return []any{
				string(o.Room), string(p.ID), o.key, blob(p.Sender), blob(p.Type), p.IsState, blob(p.RelType),
				string(o.Requester), o.Depth, pack(o.RelTypes), blob(o.Reason),
			}
		})
	})
}

// Orders implements [redaction.Store].
func (s *Store) Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]redaction.Order, error) {
	return read(ctx, s, scanOrder(room), `SELECT parent_id, `+orderColumns+` FROM lethe_orders WHERE room_id = $1 AND parent_id = $2`,
		string(room), string(parent))
}

func scanOrder(room matrix.RoomID) func(scanner) (redaction.Order, error) {
	return func(row scanner) (redaction.Order, error) {
		o := redaction.Order{Room: room}
		var relTypes []byte
		p := &o.Parent
		err := row.Scan(&p.ID, &p.Sender, &p.Type, &p.IsState, &p.RelType, &o.Requester, &o.Depth, &relTypes, &o.Reason)
		if err == nil {
			o.RelTypes, err = unpack(relTypes)
		}
		return o, err
	}
}

// OrdersOn returns the orders on any number of events with one statement, as
// [redaction.Store] describes.
func (s *Store) OrdersOn(ctx context.Context, parents map[matrix.RoomID][]matrix.EventID) ([]redaction.Order, error) {
	_, _, orders, err := s.Lookup(ctx, "", nil, nil, parents)
	return orders, err
}

// RoomOrders implements [redaction.OrderLister].
func (s *Store) RoomOrders(ctx context.Context, room matrix.RoomID, after redaction.OrderID, limit int) ([]redaction.Order, error) {
	return read(ctx, s, scanOrder(room), `
		SELECT parent_id, `+orderColumns+` FROM lethe_orders
		WHERE room_id = $1 AND (parent_id, order_key) > ($2, $3) ORDER BY parent_id, order_key LIMIT $4`,
		string(room), string(after.Parent), after.Key, max(limit, 0))
}

// DeleteOrders implements [redaction.OrderLister].
func (s *Store) DeleteOrders(ctx context.Context, room matrix.RoomID, ids []redaction.OrderID) error {
	if len(ids) == 0 {
		return ctx.Err()
	}
	// One statement for each key: a room has many parents and few keys.
	parents := map[string][]matrix.EventID{}
	for _, id := range ids {
		parents[id.Key] = append(parents[id.Key], id.Parent)
	}
	query := `DELETE FROM lethe_orders WHERE room_id = $1 AND order_key = $2 AND parent_id IN (SELECT value FROM {elements}($3))`
	if s.dialect == PostgreSQL {
		// For the query above its planner would read all of the room's orders.
		query = `
			DELETE FROM lethe_orders WHERE ctid {in}(
				SELECT (SELECT ctid FROM lethe_orders WHERE room_id = $1 AND parent_id = value AND order_key = $2)
				FROM {elements}($3)){/in}`
	}
	return s.write(ctx, func(tx tx) error {
		for _, key := range slices.Sorted(maps.Keys(parents)) {
			if _, err := tx.exec(ctx, query, string(room), key, list(parents[key])); err != nil {
				return err
			}
		}
		return nil
	})
}

// SaveTransaction implements [redaction.Store]. It removes at most 1,000 expired
// notes, so that no one request pays for a backlog.
func (s *Store) SaveTransaction(ctx context.Context, key string, event matrix.EventID, expires time.Time) error {
	return s.write(ctx, func(tx tx) error {
		_, err := tx.exec(ctx, `
			INSERT INTO lethe_transactions (txn_key, event_id, expires_at) VALUES ($1, $2, $3)
			ON CONFLICT (txn_key) DO UPDATE SET event_id = excluded.event_id, expires_at = excluded.expires_at`,
			key, string(event), expires.UnixMicro())
		if err != nil {
			return err
		}
		// This waits for no row, so it needs no order.
		_, err = tx.exec(ctx, `
			DELETE FROM lethe_transactions WHERE txn_key {in}(
				SELECT txn_key FROM lethe_transactions WHERE expires_at <= $1
				ORDER BY expires_at LIMIT 1000 {skip locked}){/in}`,
			time.Now().UnixMicro())
		return err
	})
}

// Transaction implements [redaction.Store].
func (s *Store) Transaction(ctx context.Context, key string) (matrix.EventID, error) {
	// The expiry is tested here, so that no planner is tempted by its index.
	scan := func(row scanner) (event matrix.EventID, err error) {
		var expires int64
		if err := row.Scan(&event, &expires); err != nil || expires <= time.Now().UnixMicro() {
			return "", err
		}
		return event, nil
	}
	event, _, err := readOne(ctx, s, scan, `SELECT event_id, expires_at FROM lethe_transactions WHERE txn_key = $1`, key)
	return event, err
}
