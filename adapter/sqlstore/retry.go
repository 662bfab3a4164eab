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

// retry calls attempt until it no longer fails for contention. Every error of
// the database leaves the package through here.
func (s *Store) retry(ctx context.Context, attempt func() error) error {
	start := time.Now()
	for pause := 500 * time.Microsecond; ; pause = min(2*pause, 20*time.Millisecond) {
		err := attempt()
		switch {
		case err == nil:
			return nil
		case ctx.Err() != nil && !errors.Is(err, ctx.Err()):
			// Each driver has its own words for an interruption.
			return fmt.Errorf("sqlstore: %w: %w", ctx.Err(), err)
		case !s.contended(err) || time.Since(start) >= patience:
			return fmt.Errorf("sqlstore: %w", err)
		}
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
			return fmt.Errorf("sqlstore: %w: %w", ctx.Err(), err)
		}
	}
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
	coded, ok := errors.AsType[interface {
		error
		SQLState() string
	}](err)
	return ok && (coded.SQLState() == serializationFailure || coded.SQLState() == deadlockDetected)
}
