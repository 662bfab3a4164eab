// Package memstore keeps everything that lethe stores in memory: for tests,
// trials, and hosts that accept losing unfinished work when they stop. Package
// sqlstore is the durable one.
package memstore

import (
	"context"
	"sync"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A Store implements the store interface of every lethe package, each of which
// states the contract. It is safe for concurrent use, and shares no memory with
// its callers. A valid call fails only if its context has ended.
type Store struct {
	mu sync.Mutex

	accountData   map[matrix.UserID]*userData
	orders        map[parentKey]map[string]redaction.Order      // by their keys
	parents       map[matrix.RoomID]map[matrix.EventID]struct{} // for listing; the hook reads only orders
	transactions  transactions
	reports       reports
	forgets       map[memberKey]map[matrix.EventID]bool
	erasures      map[matrix.UserID][]erasure.Erasure
	deactivations map[matrix.UserID]deactivation.Record
	jobs          jobs
}

var _ interface {
	accountdata.Log
	redaction.Store
	membership.Store
	erasure.Store
	deactivation.Store
	queue.FullStore
} = (*Store)(nil)

// New returns an empty store.
func New() *Store {
	return &Store{
		accountData:   map[matrix.UserID]*userData{},
		orders:        map[parentKey]map[string]redaction.Order{},
		parents:       map[matrix.RoomID]map[matrix.EventID]struct{}{},
		transactions:  transactions{byKey: map[string]transaction{}},
		forgets:       map[memberKey]map[matrix.EventID]bool{},
		erasures:      map[matrix.UserID][]erasure.Erasure{},
		deactivations: map[matrix.UserID]deactivation.Record{},
		jobs:          jobs{byUser: map[matrix.UserID]map[matrix.RoomID]map[queue.ID]*entry{}, lines: map[line]*jobHeap{}, tallies: map[group]*tally{}},
	}
}

// do runs f under the lock, unless ctx has ended.
func (s *Store) do(ctx context.Context, f func()) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	return nil
}

// inner returns the map at key, making it if need be.
func inner[K, L comparable, V any](outer map[K]map[L]V, key K) map[L]V {
	if outer[key] == nil {
		outer[key] = map[L]V{}
	}
	return outer[key]
}
