// Package adapters plugs lethe into the tutorial's homeserver. This file and
// feed.go serve every feature. Each of the others adds one feature, and needs only
// what the features before it have added: accountdata.go, redaction.go,
// membership.go, erasure.go and deactivation.go, then sweep.go and purge.go.
package adapters

import (
	"context"
	"errors"
	"net/http"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/examples/tutorial/homeserver"
	"github.com/lethe/lethe/matrix"
)

// A Host implements lethe's interfaces on a homeserver.
type Host struct{ Server *homeserver.Server }

// Config returns a configuration for lethe.New with the five first features on.
// Lethe's own tables go into the homeserver's database.
func (h Host) Config(ctx context.Context) (lethe.Config, error) {
	store, err := sqlstore.Open(ctx, sqlstore.Config{DB: h.Server.DB, Dialect: sqlstore.SQLite})
	if err != nil {
		return lethe.Config{}, err
	}
	cfg := lethe.Config{
		ServerName: matrix.ServerName(h.Server.Name),
		Store:      store,
		HTTP:       clientapi.Config{Auth: h},
		Logger:     h.Server.Logger,
	}
	h.addAccountData(&cfg)
	h.addRedaction(&cfg)
	h.addMembership(&cfg)
	h.addErasure(&cfg)
	h.addDeactivation(&cfg)
	return cfg, nil
}

// Authenticate checks a request's access token as the homeserver's own routes do.
func (h Host) Authenticate(r *http.Request) (matrix.Caller, error) {
	device, err := h.Server.DeviceOf(r)
	return matrix.Caller{User: matrix.UserID(device.User), Device: string(device.ID)}, toError(err)
}

// toError turns the homeserver's refusal into one that lethe shows to the client
// and does not retry. Any other error stays internal.
func toError(err error) error {
	if refusal, ok := errors.AsType[*homeserver.Error](err); ok {
		return &matrix.Error{Status: refusal.Status, Code: refusal.Code, Message: refusal.Message}
	}
	return err
}
