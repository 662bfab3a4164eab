package accountdata

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// A Store holds account data: the host's own table, or one of lethe's stores.
// A Store keeps a tombstone as it keeps any other content, so it needs no way to
// delete a row.
type Store interface {
	// AccountData returns the content last put at key, or nil if there is none.
	AccountData(ctx context.Context, key Key) (json.RawMessage, error)

	// PutAccountData stores an entry durably, as a change that the user's next
	// incremental sync shows, even if the content is what it was.
	PutAccountData(ctx context.Context, entry Entry) error

	// AllAccountData yields a user's entries, global and per room, in any
	// order. Tombstones may be left out.
	AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[Entry, error]
}

// Config configures a [Service].
type Config struct {
	Store Store // required

	// Reserved lists the types that clients may read but not write, besides
	// m.fully_read and m.push_rules.
	Reserved []string

	// OnChange, if set, is called after each write, deletions included. In it
	// the host updates whatever it derives from the data, and wakes the user's
	// syncs unless Store has done so. If OnChange fails, the write stays stored,
	// and Set or Delete returns the error so that the caller can repeat the call.
	OnChange func(ctx context.Context, entry Entry) error
}

// A Service reads and writes account data. It is safe for concurrent use.
type Service struct{ cfg Config }

// New returns a service.
func New(cfg Config) (*Service, error) {
	if err := (need.Fields{"Store": cfg.Store != nil}).Check("accountdata"); err != nil {
		return nil, err
	}
	cfg.Reserved = slices.Concat(cfg.Reserved, []string{"m.fully_read", "m.push_rules"})
	return &Service{cfg}, nil
}

// CheckRead returns nil if caller may read key. It returns 403 M_FORBIDDEN if the
// key is another user's, and otherwise 400 M_INVALID_PARAM if it is malformed.
func (s *Service) CheckRead(caller matrix.UserID, key Key) error {
	if caller != key.User {
		return matrix.Errorf(403, "M_FORBIDDEN", "this account data belongs to another user")
	}
	return key.validate()
}

// CheckWrite returns nil if caller may set or delete key. It refuses what
// [Service.CheckRead] refuses, and then a reserved type with 405 M_BAD_JSON.
func (s *Service) CheckWrite(caller matrix.UserID, key Key) error {
	if err := s.CheckRead(caller, key); err != nil {
		return err
	}
	if slices.Contains(s.cfg.Reserved, key.Type) {
		return matrix.Errorf(405, "M_BAD_JSON", "the server manages %s; it cannot be set or deleted here", key.Type)
	}
	return nil
}

// Get returns the content at key, or 404 M_NOT_FOUND if it was deleted or never
// set.
func (s *Service) Get(ctx context.Context, key Key) (json.RawMessage, error) {
	if err := key.validate(); err != nil {
		return nil, err
	}
	content, err := s.cfg.Store.AccountData(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("accountdata: reading: %w", err)
	}
	if len(content) == 0 || IsTombstone(content) {
		return nil, matrix.Errorf(404, "M_NOT_FOUND", "there is no account data of this type")
	}
	return content, nil
}

// Set stores content, which must be a JSON object. Setting an empty one is the
// same as Delete.
func (s *Service) Set(ctx context.Context, key Key, content json.RawMessage) error {
	if err := key.validate(); err != nil {
		return err
	}
	object, err := reqbody.Parse(content, math.MaxInt, 0)
	if err != nil {
		return err
	}
	if object.IsEmptyObject() {
		object = []byte("{}")
	}
	return s.put(ctx, Entry{key, json.RawMessage(object)})
}

// Delete writes a tombstone, even where there is nothing to delete: clients
// wait for their write to come back through sync.
func (s *Service) Delete(ctx context.Context, key Key) error {
	return s.Set(ctx, key, json.RawMessage("{}"))
}

// DeleteAll deletes all of a user's account data, reserved types included.
func (s *Service) DeleteAll(ctx context.Context, user matrix.UserID) error {
	var keys []Key
	for entry, err := range s.cfg.Store.AllAccountData(ctx, user) {
		if err != nil {
			return fmt.Errorf("accountdata: listing: %w", err)
		}
		// A tombstone is written again only for a host that may have missed
		// its OnChange when an earlier call was cut short.
		if entry.User == user && (s.cfg.OnChange != nil || !IsTombstone(entry.Content)) {
			keys = append(keys, entry.Key)
		}
	}
	for _, key := range keys {
		// The key is not validated: a host's table may hold older, laxer ones.
		if err := s.put(ctx, Entry{key, json.RawMessage("{}")}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) put(ctx context.Context, entry Entry) error {
	if err := s.cfg.Store.PutAccountData(ctx, entry); err != nil {
		return fmt.Errorf("accountdata: writing: %w", err)
	}
	if s.cfg.OnChange == nil {
		return nil
	}
	if err := s.cfg.OnChange(ctx, entry); err != nil {
		return fmt.Errorf("accountdata: announcing the change: %w", err)
	}
	return nil
}
