package adapters

import (
	"context"
	"iter"
	"net/http"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

func (h Host) addDeactivation(cfg *lethe.Config) {
	cfg.Deactivation = &deactivation.Config{
		Host:          h,
		Accounts:      h,
		Auth:          deactivation.PasswordAuth(h),
		Exists:        h.Exists,
		FreeAddresses: h.FreeAddresses,
	}
	// Each attempt to deactivate is a guess at a password, as a login is.
	cfg.HTTP.RateLimit = func(r *http.Request, _ matrix.Caller, action clientapi.Action) time.Duration {
		if action == clientapi.Deactivate {
			return h.Server.Throttle(r)
		}
		return 0
	}
}

// Rooms yields each room in which the user has any membership.
func (h Host) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	fields := func(r *deactivation.Room) []any { return []any{&r.ID, &r.Membership} }
	return hostkit.List(hostkit.Query(ctx, h.Server.DB, fields, `SELECT room_id, membership FROM members WHERE user_id = ?`, user))
}

// CheckPassword returns the account that the password proves, or "". This
// homeserver knows an account only by its name.
func (h Host) CheckPassword(ctx context.Context, who deactivation.Identifier, password string) (matrix.UserID, error) {
	user, err := h.Server.CheckPassword(ctx, who.User, password)
	return matrix.UserID(user), err
}

// Exists reports whether the account was ever registered.
func (h Host) Exists(ctx context.Context, user matrix.UserID) (exists bool, err error) {
	err = h.Server.DB.QueryRowContext(ctx, `SELECT count(*) > 0 FROM accounts WHERE user_id = ?`, user).Scan(&exists)
	return exists, err
}

// Lock ends every way to log in, and every access token. The account's row stays,
// so that nobody else can register the name.
func (h Host) Lock(ctx context.Context, user matrix.UserID) error {
	return h.Server.Exec(ctx, `
		UPDATE accounts SET password_hash = NULL WHERE user_id = ?1;
		DELETE FROM devices WHERE user_id = ?1`, user)
}

// Bindings returns the user's contact addresses, and where each was bound.
func (h Host) Bindings(ctx context.Context, user matrix.UserID) ([]deactivation.Binding, error) {
	fields := func(b *deactivation.Binding) []any { return []any{&b.Medium, &b.Address, &b.IDServer, &b.NeverBound} }
	return hostkit.Query(ctx, h.Server.DB, fields, `SELECT medium, address, id_server, id_server = '' FROM contacts WHERE user_id = ?`, user)
}

// FreeAddresses lets other accounts use the user's contact addresses.
func (h Host) FreeAddresses(ctx context.Context, user matrix.UserID) error {
	return h.Server.Exec(ctx, `DELETE FROM contacts WHERE user_id = ?`, user)
}

// EraseData removes what the homeserver keeps of the user apart from events. Lethe
// deletes the account data itself, through PutAccountData.
func (h Host) EraseData(ctx context.Context, user matrix.UserID) error {
	return h.Server.Exec(ctx, `
		UPDATE accounts SET display_name = '' WHERE user_id = ?1;
		DELETE FROM contacts WHERE user_id = ?1`, user)
}
