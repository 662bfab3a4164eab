package adapters

import (
	"context"
	"encoding/json"
	"iter"

	users "github.com/matrix-org/dendrite/userapi/api"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// AccountData implements accountdata.Store on Dendrite's table.
func (h *Host) AccountData(ctx context.Context, key accountdata.Key) (json.RawMessage, error) {
	localpart, server := split(key.User)
	return h.Accounts.GetAccountDataByType(ctx, localpart, server, string(key.Room), key.Type)
}

// PutAccountData implements accountdata.Store. Dendrite wakes the user's syncs
// and updates their ignore list.
func (h *Host) PutAccountData(ctx context.Context, e accountdata.Entry) error {
	return h.UserAPI.InputAccountData(ctx, &users.InputAccountDataRequest{
		UserID: string(e.User), RoomID: string(e.Room), DataType: e.Type, AccountData: e.Content,
	}, new(users.InputAccountDataResponse))
}

// AllAccountData implements accountdata.Store.
func (h *Host) AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	localpart, server := split(user)
	global, byRoom, err := h.Accounts.GetAccountData(ctx, localpart, server)
	var entries []accountdata.Entry
	if err == nil {
		byRoom[""] = global
	}
	for room, byType := range byRoom {
		for dataType, content := range byType {
			entries = append(entries, accountdata.Entry{Key: accountdata.Key{User: user, Room: matrix.RoomID(room), Type: dataType}, Content: content})
		}
	}
	return hostkit.List(entries, err)
}
