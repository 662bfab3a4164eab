package adapters

import (
	"context"
	"database/sql"
	"errors"

	users "github.com/matrix-org/dendrite/userapi/api"

	"github.com/lethe/lethe/matrix"
)

// Exists is deactivation.Config.Exists. Unlike Dendrite's look-up of an account,
// it takes no other letter case for the same name.
func (h *Host) Exists(ctx context.Context, user matrix.UserID) (bool, error) {
	localpart, server := split(user)
	free, err := h.Accounts.CheckAccountAvailability(ctx, localpart, server)
	return !free && err == nil, err
}

// IsAdmin is adminapi.Config.IsAdmin.
func (h *Host) IsAdmin(ctx context.Context, user matrix.UserID) (bool, error) {
	localpart, server := split(user)
	account, err := h.Accounts.GetAccountByLocalpart(ctx, localpart, server)
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil && account.UserID == string(user) && account.AccountType == users.AccountTypeAdmin, err
}

// Unlock is adminapi.Config.Unlock. Dendrite's API cannot undo a deactivation.
// OpenID tokens from before it go first, or they would work again.
func (h *Host) Unlock(ctx context.Context, user matrix.UserID) error {
	localpart, server := split(user)
	if err := h.deleteRows(ctx, h.UserDB, []string{"userapi_openid_tokens"}, ofAccount, localpart, server); err != nil {
		return err
	}
	return h.Write(h.UserDB, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `UPDATE userapi_accounts SET is_deactivated = FALSE WHERE `+ofAccount, localpart, server)
		return err
	})
}
