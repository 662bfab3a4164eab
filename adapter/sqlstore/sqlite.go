package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"time"
)

// writeSQLite queues this store's writers, which would otherwise poll for the
// database's lock, each on a connection that readers could use.
func (s *Store) writeSQLite(ctx context.Context, f func(tx) error) error {
	turn, cancel := context.WithTimeoutCause(ctx, patience, errLocked)
	defer cancel()
	select {
	case s.writer <- struct{}{}:
		defer func() { <-s.writer }()
	case <-turn.Done():
		return s.explain(ctx, context.Cause(turn))
	}
	return s.retry(ctx, func() error {
		c, err := s.db.Conn(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = c.Close() }() // only returns it to the pool
		restore, err := secureDelete(context.WithoutCancel(ctx), c)
		if err != nil {
			return err
		}
		defer restore()
		return s.immediately(ctx, c, func() error { return f(tx{s, c}) })
	})
}

// secureDelete makes SQLite zero what it frees, so that a finished job's 3PID
// does not linger in the file. The connection is the host's, and goes back as it
// came.
func secureDelete(ctx context.Context, c conn) (restore func(), err error) {
	const pragma, on, fast = "PRAGMA main.secure_delete", 1, 2
	var was int
	if err := c.QueryRowContext(ctx, pragma).Scan(&was); err != nil || was == on {
		return func() {}, err
	}
	back := pragma + " = OFF"
	if was == fast {
		back = pragma + " = FAST"
	}
	_, err = c.ExecContext(ctx, pragma+" = ON")
	return func() { _, _ = c.ExecContext(ctx, back) }, err // left on, it is only slower
}

// immediately runs f in a transaction that takes the write lock at its start,
// and so cannot deadlock on an upgrade. database/sql has no way to ask for that.
func (s *Store) immediately(ctx context.Context, c *sql.Conn, f func() error) error {
	// A driver that is interrupted does not say whether the statement ran.
	steady := context.WithoutCancel(ctx)
	if _, err := c.ExecContext(steady, "BEGIN IMMEDIATE"); err != nil {
		return err
	}
	committed := false
	defer func() {
		if !committed {
			_, _ = c.ExecContext(steady, "ROLLBACK") // fails if SQLite has done so itself
		}
	}()
	if err := cmp.Or(f(), ctx.Err()); err != nil {
		return err
	}
	// Without WAL, a commit fails while anyone reads. The transaction then keeps
	// new readers out, so repeating the commit gets through where starting again
	// would not.
	err := s.outlast(ctx, commitPatience, func() error {
		_, err := c.ExecContext(steady, "COMMIT")
		return err
	})
	committed = err == nil
	return err
}

// commitPatience is how long a commit keeps readers out. It is short, because
// the reader that it waits for may itself be waiting for one of those.
const commitPatience = 250 * time.Millisecond

// insertEach is insert for SQLite, where one row at a time is quickest.
func insertEach[T any](ctx context.Context, t tx, query string, items []T, values func(T) []any) error {
	if len(items) == 0 {
		return nil
	}
	stmt, err := t.conn.PrepareContext(ctx, t.store.spelling.Replace(withRows(query, 1, len(values(items[0])))))
	if err != nil {
		return err
	}
	defer func() { _ = stmt.Close() }() // its error repeats that of its last run
	// Drivers start a goroutine for each statement that can be cancelled.
	steady := context.WithoutCancel(ctx)
	for _, item := range items {
		if err := ctx.Err(); err != nil {
			return err
		}
		args := values(item)
		if !storable(args) {
			return errIdentifier
		}
		if _, err := stmt.ExecContext(steady, args...); err != nil {
			return err
		}
	}
	return nil
}
