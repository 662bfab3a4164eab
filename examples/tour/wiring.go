package main

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// plugIn adds all five features and the admin routes to a homeserver. In yours,
// host is your adapters, and the store comes from sqlstore.Open.
func plugIn(ctx context.Context, host *lethetest.Host) (http.Handler, error) {
	l, err := lethe.New(lethe.Config{
		ServerName:   "example.org",
		Store:        memstore.New(),
		Logger:       slog.Default(),
		HTTP:         clientapi.Config{Auth: host, RateLimit: limitGuesses()},
		AccountData:  &accountdata.Config{Store: host},
		Redaction:    &redaction.Config{Host: host, Hide: true, EventsBy: host.EventsBy, RoomsOf: host.RoomsOf},
		Membership:   &membership.Config{Host: host, AutoForget: true},
		Erasure:      &erasure.Config{Host: host},
		Deactivation: &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host), Exists: host.Exists},
		Admin:        &adminapi.Config{},
	})
	if err != nil {
		return nil, err
	}
	host.Subscribe(l.OnEvent)      // every stored event
	go l.Run(ctx)                  // the background work
	return l.Middleware(host), nil // around the host's routes
}
