package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
)

// A conn runs statements: a pool, one connection or a transaction.
type conn interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// A tx is a write transaction.
type tx struct {
	store *Store
	conn  conn
}

// write runs f in a transaction, again if the database asks for that. So that
// writers cannot deadlock, f must take rows in the order of their keys.
func (s *Store) write(ctx context.Context, f func(tx) error) error {
	if joined := s.joined(ctx); joined != nil {
		return s.writeJoined(ctx, joined, f)
	}
	if s.dialect == SQLite {
		return s.writeSQLite(ctx, f)
	}
	return s.retry(ctx, func() error {
		// The host's default level might be stricter, and fail where this waits.
		t, err := s.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
		if err != nil {
			return err
		}
		defer func() { _ = t.Rollback() }() // does nothing after a commit
		// A process that froze here, or a machine that vanished, would hold its
		// rows until TCP gave up on it, hours later.
		if _, err := t.ExecContext(ctx, `SET LOCAL idle_in_transaction_session_timeout = '10s'`); err != nil {
			return err
		}
		if err := f(tx{s, t}); err != nil {
			return err
		}
		return t.Commit()
	})
}

// writeOne is write for a single statement, which PostgreSQL commits by itself
// in one round trip.
func (s *Store) writeOne(ctx context.Context, f func(tx) error) error {
	if s.dialect == SQLite || s.joined(ctx) != nil {
		return s.write(ctx, f)
	}
	return s.retry(ctx, func() error { return f(tx{s, s.db}) })
}

// exec writes with one statement, and returns how many rows it changed.
func (s *Store) exec(ctx context.Context, query string, args ...any) (changed int64, err error) {
	err = s.writeOne(ctx, func(tx tx) (err error) {
		changed, err = tx.exec(ctx, query, args...)
		return err
	})
	return changed, err
}

func (t tx) exec(ctx context.Context, query string, args ...any) (int64, error) {
	if !storable(args) {
		return 0, errIdentifier
	}
	result, err := t.conn.ExecContext(ctx, t.store.spelling.Replace(query), args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// returning runs a statement that changes at most one row, and scans that.
func returning[T any](ctx context.Context, t tx, scan func(scanner) (T, error), query string, args ...any) (item T, ok bool, err error) {
	if !storable(args) {
		return item, false, errIdentifier
	}
	item, err = scan(t.conn.QueryRowContext(ctx, t.store.spelling.Replace(query), args...))
	if errors.Is(err, sql.ErrNoRows) {
		return item, false, nil
	}
	return item, err == nil, err
}

// insert writes any number of items, in order, with a statement that has {rows}
// in place of its values.
func insert[T any](ctx context.Context, t tx, query string, items []T, values func(T) []any) error {
	if t.store.dialect == SQLite {
		return insertEach(ctx, t, query, items, values)
	}
	// Many rows to a round trip, in few sizes to spare the driver's cache of
	// statements.
	for size := 64; size > 0; size /= 4 {
		for ; len(items) >= size; items = items[size:] {
			var args []any
			for _, item := range items[:size] {
				args = append(args, values(item)...)
			}
			if _, err := t.exec(ctx, withRows(query, size, len(args)/size), args...); err != nil {
				return err
			}
		}
	}
	return nil
}

// withRows puts rows of numbered parameters in place of {rows}.
func withRows(query string, rows, width int) string {
	var b strings.Builder
	for i := range rows * width {
		switch {
		case i == 0:
			b.WriteString("(")
		case i%width == 0:
			b.WriteString("), (")
		default:
			b.WriteString(", ")
		}
		fmt.Fprintf(&b, "$%d", i+1)
	}
	return strings.Replace(query, "{rows}", b.String()+")", 1)
}
