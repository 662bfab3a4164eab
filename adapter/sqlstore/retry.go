package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

// patience is how long a call waits out contention, unless its context ends
// first.
const patience = 30 * time.Second

var errLocked = errors.New("the database is locked")

// retry calls attempt until it no longer fails for contention.
func (s *Store) retry(ctx context.Context, attempt func() error) error {
	return s.explain(ctx, s.outlast(ctx, patience, attempt))
}

// outlast is retry with a limit of the caller's, and the database's own error.
func (s *Store) outlast(ctx context.Context, limit time.Duration, attempt func() error) error {
	start := time.Now()
	for pause := 500 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		err := attempt()
		if err == nil || ctx.Err() != nil || !s.contended(err) || time.Since(start) >= limit {
			return err
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
			return err
		}
	}
}

// explain adds what a host can do about an error. Every error of the database
// leaves the package through here.
func (s *Store) explain(ctx context.Context, err error) error {
	const unknownStatement, duplicateStatement = "26000", "42P05"
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil && !errors.Is(err, ctx.Err()):
		// Each driver has its own words for an interruption.
		return fmt.Errorf("sqlstore: %w: %w", ctx.Err(), err)
	case s.dialect == SQLite && s.contended(err) && s.joined(ctx) != nil:
		return fmt.Errorf("sqlstore: %w; begin the transaction with the write lock, as _txlock=immediate does", err)
	case s.dialect == SQLite && s.contended(err):
		return fmt.Errorf("sqlstore: %w; if the caller itself holds a transaction, it must use Store.WithTx", err)
	case sqlState(err) == unknownStatement || sqlState(err) == duplicateStatement:
		return fmt.Errorf("sqlstore: %w; behind a pooler in transaction mode, connect with "+
			"default_query_exec_mode=exec (pgx) or binary_parameters=yes (lib/pq)", err)
	}
	return fmt.Errorf("sqlstore: %w", err)
}

// contended reports whether err says that nothing was done, because of another
// connection.
func (s *Store) contended(err error) bool {
	if s.dialect == SQLite {
		// SQLITE_BUSY and SQLITE_LOCKED. The drivers' errors have nothing in
		// common but SQLite's own words.
		text := err.Error()
		return strings.Contains(text, "database is locked") || strings.Contains(text, "table is locked") ||
			strings.Contains(text, "schema is locked")
	}
	// The first comes of a host's stricter isolation level. The second needs a
	// transaction of the host's: ours do not deadlock with each other.
	const serializationFailure, deadlockDetected = "40001", "40P01"
	return sqlState(err) == serializationFailure || sqlState(err) == deadlockDetected
}

// sqlState returns PostgreSQL's code for an error, if it has one.
func sqlState(err error) string {
	coded, ok := errors.AsType[interface {
		error
		SQLState() string
	}](err)
	if !ok {
		return ""
	}
	return coded.SQLState()
}
