// Package hostkit holds the code that every host's adapters would otherwise
// write for themselves: [List] makes a listing of a slice, [Query] reads SQL
// rows into a slice, and [Feed] passes a table of events to the event hook.
//
// The first two together make a listing of rows:
//
//	return hostkit.List(hostkit.Query[matrix.EventID](ctx, db, nil,
//		`SELECT event_id FROM events WHERE room_id = $1 AND parent = $2`, room, parent))
package hostkit

import (
	"context"
	"database/sql"
	"iter"

	"github.com/lethe/lethe/internal/seq"
)

// List returns a listing that yields each item. If err is not nil, the listing
// yields err and no item. The arguments are shaped so that a call which returns
// a slice and an error can be passed as it is.
func List[T any](items []T, err error) iter.Seq2[T, error] {
	return seq.Load(func() ([]T, error) { return items, err })
}

// A querier is a *sql.DB, a *sql.Conn or a *sql.Tx.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Query runs a query on db, which is a *sql.DB, a *sql.Conn or a *sql.Tx, and
// returns one T for each row. The function fields returns the pointers into a T
// that receive a row's columns, in order. If fields is nil, the query must have
// one column, which is scanned into the T itself.
//
// Query reads every row and frees the connection before it returns. Lethe calls
// the host again while it iterates over a listing, so a listing that kept its
// rows open could exhaust the pool and wait for ever.
func Query[T any](ctx context.Context, db querier, fields func(*T) []any, query string, args ...any) ([]T, error) {
	if fields == nil {
		fields = func(item *T) []any { return []any{item} }
	}
	rows, err := db.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close() //nolint:errcheck // Err tells
	var items []T
	for rows.Next() {
		var item T
		if err := rows.Scan(fields(&item)...); err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	if err := rows.Err(); err != nil {
		return nil, err
	}
	return items, nil
}
