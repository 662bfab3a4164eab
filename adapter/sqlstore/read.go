package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"iter"
)

// A scanner is a row of a result.
type scanner interface{ Scan(dest ...any) error }

// read runs one statement and returns all of its rows, so the connection is back
// in the pool before the caller sees any.
func read[T any](ctx context.Context, s *Store, scan func(scanner) (T, error), query string, args ...any) ([]T, error) {
	if !storable(args) {
		return nil, ctx.Err()
	}
	var items []T
	joined := s.joined(ctx)
	attempt := func() error {
		rows, err := s.query(ctx, joined, query, args)
		if err != nil {
			return err
		}
		items, err = collect(rows, scan)
		return err
	}
	var err error
	if joined != nil {
		err = s.inHostTx(ctx, joined, attempt)
	} else {
		err = s.retry(ctx, attempt)
	}
	return items, err
}

// readOne is read for a statement with at most one row.
func readOne[T any](ctx context.Context, s *Store, scan func(scanner) (T, error), query string, args ...any) (item T, ok bool, err error) {
	items, err := read(ctx, s, scan, query, args...)
	if len(items) == 0 {
		return item, false, err
	}
	return items[0], true, nil
}

// query prepares statements only on SQLite, where parsing is most of the cost.
// On PostgreSQL that is left to the driver, which the host has set up to suit
// any pooler in between.
func (s *Store) query(ctx context.Context, joined *hostTx, query string, args []any) (*sql.Rows, error) {
	if joined != nil {
		return joined.tx.QueryContext(joined.context(ctx), s.spelling.Replace(query), args...)
	}
	if s.dialect == PostgreSQL {
		return s.db.QueryContext(ctx, s.spelling.Replace(query), args...)
	}
	stmt, ok := s.prepared.Load(query)
	if !ok {
		fresh, err := s.db.PrepareContext(ctx, s.spelling.Replace(query))
		if err != nil {
			return nil, err
		}
		if stmt, ok = s.prepared.LoadOrStore(query, fresh); ok {
			_ = fresh.Close() // another call was quicker
		}
	}
	// To make a read cancellable, the drivers hand each row between goroutines, and
	// that takes longer than most of our reads. A wait for a connection can be long,
	// and stays cancellable; so does retry's wait for a locked database.
	if ctx.Err() == nil && s.db.Stats().Idle > 0 {
		ctx = context.WithoutCancel(ctx)
	}
	return stmt.(*sql.Stmt).QueryContext(ctx, args...)
}

// collect reads and closes rows. A result that was cut short is an error.
func collect[T any](rows *sql.Rows, scan func(scanner) (T, error)) ([]T, error) {
	var items []T
	for rows.Next() {
		item, err := scan(rows)
		if err != nil {
			return nil, errors.Join(err, rows.Close())
		}
		items = append(items, item)
	}
	if err := rows.Err(); err != nil {
		return nil, err
	}
	return items, nil
}

// column scans a row of one column.
func column[T any](row scanner) (value T, err error) {
	err = row.Scan(&value)
	return value, err
}

// Most listings of jobs stop at their first, so pages start small.
const firstPage, largestPage = 8, 128

// paged yields a listing. Its page function returns up to limit items that
// follow after, which is nil at first.
func paged[T any](page func(after *T, limit int) ([]T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var after *T
		for limit := firstPage; ; limit = min(4*limit, largestPage) {
			items, err := page(after, limit)
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
			if len(items) < limit {
				return
			}
			after = &items[limit-1]
		}
	}
}
