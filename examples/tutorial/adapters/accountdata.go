package adapters

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"iter"

	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

func (h Host) addAccountData(cfg *lethe.Config) {
	cfg.AccountData = &accountdata.Config{Store: h}
}

// AccountData returns what a key holds, or nil if it was never written.
func (h Host) AccountData(ctx context.Context, key accountdata.Key) (json.RawMessage, error) {
	var content []byte
	err := h.Server.DB.QueryRowContext(ctx,
		`SELECT content FROM account_data WHERE user_id = ? AND room_id = ? AND type = ?`, key.User, key.Room, key.Type).Scan(&content)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	}
	return content, err
}

// PutAccountData stores an entry and wakes the user's syncs. A deletion arrives
// here as the content {}, and needs no special care.
func (h Host) PutAccountData(ctx context.Context, e accountdata.Entry) error {
	return h.Server.PutAccountData(ctx, id.UserID(e.User), id.RoomID(e.Room), e.Type, e.Content)
}

// AllAccountData yields all of a user's entries.
func (h Host) AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	fields := func(e *accountdata.Entry) []any { return []any{&e.User, &e.Room, &e.Type, &e.Content} }
	return hostkit.List(hostkit.Query(ctx, h.Server.DB, fields,
		`SELECT user_id, room_id, type, content FROM account_data WHERE user_id = ?`, user))
}
