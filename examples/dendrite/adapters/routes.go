package adapters

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/matrix-org/dendrite/clientapi/threepid"
	users "github.com/matrix-org/dendrite/userapi/api"

	"github.com/lethe/lethe/matrix"
)

// notes on a request travel in its context, from the middleware to the user API.
type notes struct {
	token  users.QueryAccessTokenRequest
	device *users.Device // that the token stands for
	body   bytes.Buffer  // of a request to add a 3PID
}

type notesKey struct{}

// Middleware wraps Dendrite's routes.
func (h *Host) Middleware(next http.Handler) http.Handler {
	next = h.Lethe.Middleware(next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n := new(notes)
		r = r.WithContext(context.WithValue(r.Context(), notesKey{}, n))
		r.Body = &lateBody{r.Body, r.Context(), h, n, h.locked.Load()}
		if strings.HasSuffix(r.URL.Path, "/account/3pid") {
			r.Body = io.NopCloser(io.TeeReader(http.MaxBytesReader(w, r.Body, 64<<10), &n.body))
		}
		if strings.HasSuffix(r.URL.Path, "/messages") {
			done := make(chan struct{})
			h.paging.Store(done, nil)
			defer close(done)
			defer h.paging.Delete(done)
		}
		defer h.guardFiles(r)()
		next.ServeHTTP(w, r)
	})
}

// A lateBody fails once its sender has been deactivated. A route checks the token
// before it reads the body, so a slow upload would be stored after the erasure.
type lateBody struct {
	io.ReadCloser
	ctx    context.Context
	host   *Host
	notes  *notes
	locked int64 // host.locked, when the account was last known to be open
}

func (b *lateBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if locked := b.host.locked.Load(); locked != b.locked && b.notes.device != nil {
		if _, deactivated, err := b.host.Lethe.Deactivation.Progress(b.ctx, matrix.UserID(b.notes.device.UserID)); deactivated || err != nil {
			return 0, cmp.Or(err, errDeactivated)
		}
		b.locked = locked
	}
	return n, err
}

var errDeactivated = errors.New("the account is deactivated")

// userAPI is the user API as Dendrite's routes see it.
type userAPI struct {
	users.UserInternalAPI
	host *Host
}

// QueryAccessToken lets the middleware and the route behind it share one look-up.
func (u userAPI) QueryAccessToken(ctx context.Context, req *users.QueryAccessTokenRequest, res *users.QueryAccessTokenResponse) error {
	n, ok := ctx.Value(notesKey{}).(*notes)
	if ok && n.device != nil && n.token == *req {
		res.Device = n.device
		return nil
	}
	err := u.UserInternalAPI.QueryAccessToken(ctx, req, res)
	if ok && err == nil {
		n.token, n.device = *req, res.Device
	}
	return err
}

const bindingsSchema = `CREATE TABLE IF NOT EXISTS adapter_bindings (
	user_id TEXT, medium TEXT, address TEXT, id_server TEXT, PRIMARY KEY (user_id, medium, address, id_server))`

// PerformSaveThreePIDAssociation records where the address has just been bound,
// which Dendrite does not. An empty server records that it was not bound.
func (u userAPI) PerformSaveThreePIDAssociation(ctx context.Context, req *users.PerformSaveThreePIDAssociationRequest, res *struct{}) error {
	var asked threepid.EmailAssociationCheckRequest
	if n, ok := ctx.Value(notesKey{}).(*notes); ok && json.Unmarshal(n.body.Bytes(), &asked) == nil {
		if !asked.Bind {
			asked.Creds.IDServer = ""
		}
		if _, err := u.host.SpareDB.ExecContext(context.WithoutCancel(ctx), `INSERT INTO adapter_bindings VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`,
			n.device.UserID, req.Medium, req.ThreePID, asked.Creds.IDServer); err != nil {
			return err
		}
	}
	return u.UserInternalAPI.PerformSaveThreePIDAssociation(ctx, req, res)
}

// PerformForgetThreePID drops our record of an address that was never bound. One
// that was bound is still to be unbound, which Dendrite does not do.
func (u userAPI) PerformForgetThreePID(ctx context.Context, req *users.PerformForgetThreePIDRequest, res *struct{}) error {
	if err := u.UserInternalAPI.PerformForgetThreePID(ctx, req, res); err != nil {
		return err
	}
	_, err := u.host.SpareDB.ExecContext(context.WithoutCancel(ctx),
		`DELETE FROM adapter_bindings WHERE medium = $1 AND address = $2 AND id_server = ''`, req.Medium, req.ThreePID)
	return err
}

// PerformDeviceCreation takes back the token of a login that passed its check
// just before the account was locked.
func (u userAPI) PerformDeviceCreation(ctx context.Context, req *users.PerformDeviceCreationRequest, res *users.PerformDeviceCreationResponse) error {
	if err := u.UserInternalAPI.PerformDeviceCreation(ctx, req, res); err != nil {
		return err
	}
	ctx, user := context.WithoutCancel(ctx), matrix.UserID(res.Device.UserID)
	_, deactivated, err := u.host.Lethe.Deactivation.Progress(ctx, user)
	if deactivated {
		return errors.Join(errDeactivated, u.host.Lock(ctx, user))
	}
	return err
}

// QueryOpenIDToken ends the OpenID tokens of a deactivated account, which
// Dendrite cannot delete.
func (u userAPI) QueryOpenIDToken(ctx context.Context, req *users.QueryOpenIDTokenRequest, res *users.QueryOpenIDTokenResponse) error {
	if err := u.UserInternalAPI.QueryOpenIDToken(ctx, req, res); err != nil {
		return err
	}
	_, deactivated, err := u.host.Lethe.Deactivation.Progress(ctx, matrix.UserID(res.Sub))
	if deactivated || err != nil {
		res.Sub = ""
	}
	return err
}

// QueryNotifications leaves out redacted events, also in the moment before their
// copies in the list of notifications are redacted.
func (u userAPI) QueryNotifications(ctx context.Context, req *users.QueryNotificationsRequest, res *users.QueryNotificationsResponse) error {
	if err := u.UserInternalAPI.QueryNotifications(ctx, req, res); err != nil {
		return err
	}
	var ids []matrix.EventID
	for _, n := range res.Notifications {
		ids = append(ids, matrix.EventID(n.Event.EventID))
	}
	events, err := u.host.Events(ctx, "", ids)
	res.Notifications = slices.DeleteFunc(res.Notifications, func(n *users.Notification) bool {
		return slices.ContainsFunc(events, func(e matrix.Event) bool { return e.Redacted && string(e.ID) == n.Event.EventID })
	})
	return err
}
