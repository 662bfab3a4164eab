package accountdata

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
)

// ErrStaleToken says that the store no longer has all the changes since a
// position. The client has to start again with an initial sync.
var ErrStaleToken = errors.New("accountdata: the sync position is no longer known; start again")

// A Log is a [Store] that also numbers each user's changes, as lethe's stores
// do. A host that serves sync from its own table does not need one.
//
// A user's writes get positions 1, 2, 3 and so on, in the order in which they
// become visible. A reader that has seen one position has therefore missed no
// write with a lower one.
type Log interface {
	Store

	// AccountDataSince returns, from one consistent view, the user's entries
	// whose last write came after a position, tombstones included.
	AccountDataSince(ctx context.Context, user matrix.UserID, since int64) (Changes, error)

	// PruneTombstones removes every user's tombstones written before a time.
	PruneTombstones(ctx context.Context, before time.Time) error
}

// Changes is a user's account data after some position.
type Changes struct {
	Entries  []Entry // one for each key, oldest first
	Position int64   // the position of the user's last write, or 0; the next sync starts here
	Pruned   int64   // the position of the user's newest pruned tombstone, or 0
}

// Snapshot returns what an initial sync shows: everything but tombstones. The
// store must be a [Log]; if not, the error matches [errors.ErrUnsupported].
func (s *Service) Snapshot(ctx context.Context, user matrix.UserID) (Changes, error) {
	changes, err := s.since(ctx, user, 0)
	changes.Entries = slices.DeleteFunc(changes.Entries, func(e Entry) bool { return IsTombstone(e.Content) })
	return changes, err
}

// Since returns what an incremental sync shows, from the Position of an earlier
// result. It returns [ErrStaleToken] if a tombstone after that position was
// pruned, or if the position lies in the future, as after a restored backup.
// The store must be a [Log].
func (s *Service) Since(ctx context.Context, user matrix.UserID, position int64) (Changes, error) {
	changes, err := s.since(ctx, user, position)
	if err == nil && (position < changes.Pruned || position > changes.Position) {
		return Changes{}, ErrStaleToken
	}
	return changes, err
}

// Prune removes the tombstones written before a time. Devices that have not
// synced since then get [ErrStaleToken]. The store must be a [Log].
func (s *Service) Prune(ctx context.Context, before time.Time) error {
	log, err := s.log()
	if err != nil {
		return err
	}
	if err := log.PruneTombstones(ctx, before); err != nil {
		return fmt.Errorf("accountdata: pruning: %w", err)
	}
	return nil
}

func (s *Service) since(ctx context.Context, user matrix.UserID, position int64) (Changes, error) {
	log, err := s.log()
	if err != nil {
		return Changes{}, err
	}
	changes, err := log.AccountDataSince(ctx, user, position)
	if err != nil {
		return Changes{}, fmt.Errorf("accountdata: reading changes: %w", err)
	}
	return changes, nil
}

func (s *Service) log() (Log, error) {
	if log, ok := s.cfg.Store.(Log); ok {
		return log, nil
	}
	return nil, fmt.Errorf("accountdata: Config.Store is not a Log: %w", errors.ErrUnsupported)
}
