// Package adapters is all that it takes to plug lethe into Dendrite: the
// library's host interfaces, and the wiring in [New].
package adapters

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/identity"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/examples/dendrite/homeserver"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A Host is Dendrite as the library sees it.
type Host struct {
	*homeserver.Server
	Lethe *lethe.Lethe

	identity   *identity.Client
	feed       *nats.Subscription
	redactions *nats.Subscription // a second reader of the feed's stream
	doors      doors
	files      sync.RWMutex // held for reading by a request that may store a file
	sweeping   sync.Mutex
	backfills  atomic.Int32 // under way
	locked     atomic.Int64 // how often an account has been locked
	paging     sync.Map     // a channel for each request for /messages, closed at its end
}

// Options are the operator's choices.
type Options struct {
	AutoForget    bool
	RedactWith    []string      // relation types, for a redaction that lists none
	Descendants   int           // generations to redact below the children
	PurgeAfter    time.Duration // zero keeps abandoned rooms
	EraseMedia    bool
	RateLimit     func(*http.Request, matrix.Caller, clientapi.Action) time.Duration // optional
	IdentityRoots *x509.CertPool                                                     // nil for the system's
}

// New turns on every feature. Call it before s.Routes.
func New(ctx context.Context, s *homeserver.Server, opts Options) (*Host, error) {
	h, us := &Host{Server: s}, &s.Config.Global
	s.UserAPI, s.RoomserverAPI = userAPI{s.UserAPI, h}, roomAPI{s.RoomserverAPI, h}

	dialect := sqlstore.PostgreSQL
	if s.Config.RoomServer.Database.ConnectionString.IsSQLite() {
		dialect = sqlstore.SQLite
	}
	store, storeErr := sqlstore.Open(ctx, sqlstore.Config{DB: s.SpareDB, Dialect: dialect})
	_, childrenErr := s.RoomDB.ExecContext(ctx, childrenSchema)
	_, bindingsErr := s.SpareDB.ExecContext(ctx, bindingsSchema)
	var feedErr, redactionsErr, identityErr error
	h.feed, feedErr = h.subscribe("Lethe")
	h.redactions, redactionsErr = h.subscribe("LetheCopies")
	h.identity, identityErr = identity.New(identity.Config{
		ServerName: matrix.ServerName(us.ServerName), KeyID: string(us.KeyID), Key: us.PrivateKey, RootCAs: opts.IdentityRoots,
		// Unbind calls only the servers that the operator named, wherever they are.
		Allow: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")},
	})
	err := errors.Join(storeErr, childrenErr, bindingsErr, feedErr, redactionsErr, identityErr, h.installEcho(ctx), h.installDeleting(ctx))
	if err != nil {
		return nil, err
	}
	forgetting := &membership.Config{Host: h, AutoForget: opts.AutoForget}
	if opts.PurgeAfter > 0 {
		forgetting.Purge, forgetting.PurgeAfter = h.PurgeRoom, opts.PurgeAfter
	}
	deactivating := &deactivation.Config{
		Host: h, Accounts: h, Auth: deactivation.PasswordAuth(h), Unbinder: h,
		Exists: h.Exists, FreeAddresses: h.FreeAddresses, Uploads: h.Uploads, OnFinished: h.eraseAgain,
	}
	if opts.EraseMedia {
		deactivating.DeleteUpload = h.DeleteUpload
	}
	h.Lethe, err = lethe.New(lethe.Config{
		ServerName:  matrix.ServerName(us.ServerName),
		Store:       store,
		Logger:      slog.Default(),
		AccountData: &accountdata.Config{Store: h},
		Redaction: &redaction.Config{
			Host: Redactor{h}, IndexLag: 100 * time.Millisecond, Hide: true, DefaultRelTypes: opts.RedactWith, Descendants: opts.Descendants,
			EventsBy: h.EventsBy, RoomsOf: h.RoomsOf,
		},
		Membership:   forgetting,
		Erasure:      &erasure.Config{Host: h},
		Deactivation: deactivating,
		HTTP:         clientapi.Config{Auth: h, RateLimit: opts.RateLimit},
		Admin:        &adminapi.Config{IsAdmin: h.IsAdmin, Unlock: h.Unlock},
		Queue:        queue.Config{Lease: 5 * time.Second}, // the longest that work waits after a crash
	})
	return h, err
}

// Run feeds events to the library and does its background work until ctx ends.
func (h *Host) Run(ctx context.Context) {
	repeat := func(step func(context.Context) error, pause time.Duration) {
		for ctx.Err() == nil {
			if err := step(ctx); err != nil && ctx.Err() == nil {
				slog.ErrorContext(ctx, "following Dendrite's events failed, and will be tried again", "error", err)
			}
			select {
			case <-time.After(pause):
			case <-ctx.Done():
			}
		}
	}
	var all sync.WaitGroup
	all.Go(func() { repeat(h.consume, 100*time.Millisecond) }) // the pause gathers a batch
	all.Go(func() { repeat(h.redactCopies, 100*time.Millisecond) })
	all.Go(func() { repeat(h.sweep, time.Second) })
	h.Lethe.Run(ctx)
	all.Wait()
}

// Unbind implements deactivation.Unbinder, for the operator's identity servers.
func (h *Host) Unbind(ctx context.Context, user matrix.UserID, b deactivation.Binding) error {
	if !slices.Contains(h.Config.Global.TrustedIDServers, b.IDServer) {
		return fmt.Errorf("%w: not one of this homeserver's identity servers", matrix.ErrPermanent)
	}
	return h.identity.Unbind(ctx, user, b)
}
