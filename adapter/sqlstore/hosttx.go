package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"time"
)

// WithTx returns a context under which every call of this store runs in tx, a
// transaction of the host's on the same database. Pass the context to
// redaction's Place, membership's Forget or erasure's Erase: what they store then
// commits with the host's own rows, or not at all.
//
// The host commits tx, or rolls it back if such a call has failed. The store
// never repeats or ends tx, and returns [sql.ErrTxDone] once tx has ended. The
// host's adapters get the same context, and must read through tx if they are to
// see what it has written. Workers find a committed job at their next poll.
//
// Do not pass the context to a call that acts outside the database or waits for
// workers, such as Redact, Deactivate, Cancel or Run: no rollback undoes a sent
// event.
//
// On SQLite, begin tx with the write lock (_txlock=immediate in both drivers), or
// write in it before reading. A transaction that has only read cannot write once
// another connection has, and the store's write then fails within two seconds.
func (s *Store) WithTx(ctx context.Context, tx *sql.Tx) context.Context {
	var joined *hostTx
	if tx != nil {
		joined = &hostTx{tx: tx, steady: s.dialect == SQLite}
	}
	return context.WithValue(ctx, txKey{s}, joined)
}

type txKey struct{ store *Store }

// joined returns the host's transaction, or nil.
func (s *Store) joined(ctx context.Context) *hostTx {
	joined, _ := ctx.Value(txKey{s}).(*hostTx)
	return joined
}

// A hostTx is a conn in a transaction of the host's.
type hostTx struct {
	mu sync.Mutex // held for a whole call, since savepoints nest
	tx *sql.Tx

	// SQLite answers an interrupted write by rolling back the whole transaction,
	// and would then commit each of the host's later statements by itself.
	steady bool
}

func (h *hostTx) context(ctx context.Context) context.Context {
	if h.steady {
		return context.WithoutCancel(ctx)
	}
	return ctx
}

func (h *hostTx) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return h.tx.ExecContext(h.context(ctx), query, args...)
}

func (h *hostTx) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	return h.tx.PrepareContext(h.context(ctx), query)
}

func (h *hostTx) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return h.tx.QueryRowContext(h.context(ctx), query, args...)
}

// A wait for SQLite's lock is short, because it is in vain if the transaction
// has read before, which the store cannot see.
const joinedPatience = 2 * time.Second

// inHostTx is retry for a call in the host's transaction. On PostgreSQL, only the
// whole transaction could be tried again.
func (s *Store) inHostTx(ctx context.Context, h *hostTx, attempt func() error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("sqlstore: %w", err)
	}
	if s.dialect == PostgreSQL {
		return s.explain(ctx, attempt())
	}
	return s.explain(ctx, s.outlast(ctx, joinedPatience, attempt))
}

// writeJoined runs f under a savepoint, so that a call is still all or nothing.
// It does not queue behind this store's other writers, which may be waiting for
// the host's lock.
func (s *Store) writeJoined(ctx context.Context, h *hostTx, f func(tx) error) error {
	steady := context.WithoutCancel(ctx)
	return s.inHostTx(ctx, h, func() error {
		if s.dialect == SQLite {
			restore, err := secureDelete(steady, h)
			if err != nil {
				return err
			}
			defer restore()
		}
		if _, err := h.ExecContext(steady, "SAVEPOINT lethe"); err != nil {
			return err
		}
		failure := cmp.Or(f(tx{s, h}), ctx.Err())
		if failure != nil {
			if _, err := h.ExecContext(steady, "ROLLBACK TO SAVEPOINT lethe"); err != nil {
				return errors.Join(failure, err)
			}
		}
		_, err := h.ExecContext(steady, "RELEASE SAVEPOINT lethe")
		return cmp.Or(failure, err)
	})
}
