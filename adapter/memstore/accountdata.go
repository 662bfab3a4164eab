package memstore

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

type userData struct {
	rows             map[accountdata.Key]row
	position, pruned int64
}

type row struct {
	accountdata.Entry
	position int64
	written  time.Time
}

// AccountData implements [accountdata.Store].
func (s *Store) AccountData(ctx context.Context, key accountdata.Key) (content json.RawMessage, err error) {
	err = s.do(ctx, func() {
		if u := s.accountData[key.User]; u != nil {
			content = bytes.Clone(u.rows[key].Content)
		}
	})
	return content, err
}

// PutAccountData implements [accountdata.Store].
func (s *Store) PutAccountData(ctx context.Context, entry accountdata.Entry) error {
	entry.Content = bytes.Clone(entry.Content)
	return s.do(ctx, func() {
		u := s.accountData[entry.User]
		if u == nil {
			u = &userData{rows: map[accountdata.Key]row{}}
			s.accountData[entry.User] = u
		}
		u.position++
		u.rows[entry.Key] = row{entry, u.position, time.Now()}
	})
}

// AllAccountData implements [accountdata.Store].
func (s *Store) AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	return seq.Load(func() ([]accountdata.Entry, error) {
		changes, err := s.AccountDataSince(ctx, user, 0)
		return changes.Entries, err
	})
}

// AccountDataSince implements [accountdata.Log].
func (s *Store) AccountDataSince(ctx context.Context, user matrix.UserID, since int64) (changes accountdata.Changes, err error) {
	err = s.do(ctx, func() {
		u := s.accountData[user]
		if u == nil {
			return
		}
		changes.Position, changes.Pruned = u.position, u.pruned
		for _, r := range slices.SortedFunc(maps.Values(u.rows), func(a, b row) int { return cmp.Compare(a.position, b.position) }) {
			if r.position > since {
				changes.Entries = append(changes.Entries, accountdata.Entry{Key: r.Key, Content: bytes.Clone(r.Content)})
			}
		}
	})
	return changes, err
}

// PruneTombstones implements [accountdata.Log].
func (s *Store) PruneTombstones(ctx context.Context, before time.Time) error {
	return s.do(ctx, func() {
		for _, u := range s.accountData {
			for key, r := range u.rows {
				if r.written.Before(before) && accountdata.IsTombstone(r.Content) {
					u.pruned = max(u.pruned, r.position)
					delete(u.rows, key)
				}
			}
		}
	})
}
