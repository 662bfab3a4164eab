package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// The parts of a look-up have the columns of an order, which comes first so that
// PostgreSQL takes the types from it.
const (
	lookupForgets = `SELECT 'forget', room_id, event_id, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL, NULL FROM lethe_forgets
		WHERE user_id = $%d AND room_id {in}(SELECT value FROM {elements}($%d)){/in}`
	lookupErasures = `SELECT 'erasure', user_id, '', at_pos, until_pos, NULL, NULL, NULL, NULL, NULL, NULL, NULL FROM lethe_erasures
		WHERE user_id {in}(SELECT value FROM {elements}($%d)){/in}`
	lookupOrders = `SELECT 'order', o.room_id, o.parent_id, o.depth, 0,
		o.parent_sender, o.parent_type, o.parent_is_state, o.parent_rel_type, o.requester, o.rel_types, o.reason FROM `
)

// ordersOfRooms joins the orders to an object from room IDs to lists of parents. A
// room without any order costs one probe, however many parents it has. CROSS JOIN
// and OFFSET keep the planners from scanning the table instead.
func ordersOfRooms(d Dialect) string {
	if d == SQLite {
		return `json_each($1) r CROSS JOIN json_each(r.value) p CROSS JOIN lethe_orders o
			WHERE (SELECT 1 FROM lethe_orders WHERE room_id = r.key LIMIT 1) AND o.room_id = r.key AND o.parent_id = p.value`
	}
	return `json_each($1) r, LATERAL (
		SELECT * FROM lethe_orders WHERE (SELECT TRUE FROM lethe_orders WHERE room_id = r.key ORDER BY parent_id LIMIT 1)
		AND room_id = r.key AND parent_id = ANY (ARRAY(SELECT json_array_elements_text(r.value))) OFFSET 0) o`
}

// Lookup implements clientapi.Lookup, with one statement.
func (s *Store) Lookup(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID, users []matrix.UserID,
	parents map[matrix.RoomID][]matrix.EventID,
) (forgets []membership.Forget, erasures []erasure.Erasure, orders []redaction.Order, err error) {
	var parts []string
	var args []any
	if len(parents) > 0 {
		parts, args = append(parts, lookupOrders+ordersOfRooms(s.dialect)), append(args, listByRoom(parents))
	}
	if len(rooms) > 0 && isText(string(user)) {
		args = append(args, string(user), list(rooms))
		parts = append(parts, fmt.Sprintf(lookupForgets, len(args)-1, len(args)))
	}
	if len(users) > 0 {
		args = append(args, list(users))
		parts = append(parts, fmt.Sprintf(lookupErasures, len(args)))
	}
	if parts == nil {
		return nil, nil, nil, ctx.Err()
	}
	rows, err := read(ctx, s, scanLookup, strings.Join(parts, " UNION ALL "), args...)
	for _, row := range rows {
		switch row.table {
		case "forget":
			forgets = append(forgets, membership.Forget{User: user, Room: matrix.RoomID(row.key), After: row.order.Parent.ID})
		case "erasure":
			erasures = append(erasures, erasure.Erasure{User: matrix.UserID(row.key), At: row.first, Until: row.second})
		default:
			orders = append(orders, row.order)
		}
	}
	return forgets, erasures, orders, err
}

type lookupRow struct {
	table, key    string
	first, second int64
	order         redaction.Order
}

func scanLookup(row scanner) (l lookupRow, err error) {
	var sender, eventType, relType, requester, relTypes, reason []byte
	var isState sql.NullBool
	var id matrix.EventID
	err = row.Scan(&l.table, &l.key, &id, &l.first, &l.second, &sender, &eventType, &isState, &relType, &requester, &relTypes, &reason)
	l.order = redaction.Order{
		Room:      matrix.RoomID(l.key),
		Parent:    redaction.Parent{ID: id, Sender: matrix.UserID(sender), Type: string(eventType), IsState: isState.Bool, RelType: string(relType)},
		Requester: matrix.UserID(requester), Reason: string(reason), Depth: int(l.first),
	}
	if err == nil {
		l.order.RelTypes, err = unpack(relTypes)
	}
	return l, err
}

// listByRoom makes one parameter of the lists of several rooms.
func listByRoom(lists map[matrix.RoomID][]matrix.EventID) string {
	const typicalID = 48
	size := 2
	for _, ids := range lists {
		size += (len(ids) + 1) * typicalID
	}
	out := append(make([]byte, 0, size), '{')
	for room, ids := range lists {
		if !isText(string(room)) {
			continue
		}
		if len(out) > 1 {
			out = append(out, ',')
		}
		out = appendList(append(rawjson.AppendString(out, string(room)), ':'), ids)
	}
	return string(append(out, '}'))
}
