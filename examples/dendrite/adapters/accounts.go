package adapters

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/matrix-org/dendrite/clientapi/auth"
	users "github.com/matrix-org/dendrite/userapi/api"
	"github.com/matrix-org/gomatrixserverlib/spec"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// Lock implements deactivation.Accounts. Dendrite's own deactivation would also
// leave the rooms, without the marker.
func (h *Host) Lock(ctx context.Context, user matrix.UserID) error {
	defer h.locked.Add(1) // for the requests that are under way: see lateBody
	localpart, server := split(user)
	return errors.Join(
		h.Accounts.DeactivateAccount(ctx, localpart, server),
		h.UserAPI.PerformDeviceDeletion(ctx, &users.PerformDeviceDeletionRequest{UserID: string(user)}, new(users.PerformDeviceDeletionResponse)),
		// It spares the pushers of one session, so name one that cannot exist.
		h.UserAPI.PerformPusherDeletion(ctx, &users.PerformPusherDeletionRequest{Localpart: localpart, ServerName: server, SessionID: -1}, nil),
	)
}

// Bindings implements deactivation.Accounts. An address that we have no record of
// is from before the library, and may be bound anywhere.
func (h *Host) Bindings(ctx context.Context, user matrix.UserID) ([]deactivation.Binding, error) {
	bindings, queryErr := hostkit.Query(ctx, h.SpareDB, func(b *deactivation.Binding) []any { return []any{&b.Medium, &b.Address, &b.IDServer, &b.NeverBound} },
		`SELECT medium, address, id_server, id_server = '' FROM adapter_bindings WHERE user_id = $1`, user)
	localpart, server := split(user)
	contacts, err := h.Accounts.GetThreePIDsForLocalpart(ctx, localpart, server)
	for _, c := range contacts {
		if !slices.ContainsFunc(bindings, func(b deactivation.Binding) bool { return b.Medium == c.Medium && b.Address == c.Address }) {
			bindings = append(bindings, deactivation.Binding{Medium: c.Medium, Address: c.Address})
		}
	}
	return bindings, errors.Join(queryErr, err)
}

// CheckPassword implements deactivation.Passwords, for the names that Dendrite
// takes at login.
func (h *Host) CheckPassword(ctx context.Context, id deactivation.Identifier, password string) (matrix.UserID, error) {
	localpart, server := id.User, h.Config.Global.ServerName
	if strings.HasPrefix(id.User, "@") {
		localpart, server = split(matrix.UserID(id.User))
	}
	if password == "" || matrix.UserID("@"+localpart+":"+string(server)).Validate() != nil {
		return "", nil //nolint:nilerr // no account has such a name
	}
	var res users.QueryAccountByPasswordResponse
	err := h.UserAPI.QueryAccountByPassword(ctx, &users.QueryAccountByPasswordRequest{
		Localpart: strings.ToLower(localpart), ServerName: server, PlaintextPassword: password,
	}, &res)
	return matrix.UserID(cmp.Or(res.Account, new(users.Account)).UserID), err
}

func split(user matrix.UserID) (localpart string, server spec.ServerName) {
	localpart, _, _ = strings.Cut(strings.TrimPrefix(string(user), "@"), ":")
	return localpart, spec.ServerName(user.Server())
}

// Authenticate implements clientapi.Authenticator.
func (h *Host) Authenticate(r *http.Request) (matrix.Caller, error) {
	if r.Header.Get("Authorization") == "" && r.URL.Query().Get("access_token") == "" {
		return matrix.Caller{}, nil
	}
	device, refusal := auth.VerifyUserFromRequest(r, h.UserAPI)
	if refusal == nil {
		return matrix.Caller{
			User: matrix.UserID(device.UserID), Device: device.ID, AppService: device.AppserviceID,
			Guest: device.AccountType == users.AccountTypeGuest, Admin: device.AccountType == users.AccountTypeAdmin,
		}, nil
	}
	if e, ok := refusal.JSON.(spec.MatrixError); ok {
		return matrix.Caller{}, &matrix.Error{Status: refusal.Code, Code: string(e.ErrCode), Message: e.Err}
	}
	return matrix.Caller{}, errors.New("looking up the access token failed")
}
