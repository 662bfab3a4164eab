package doccheck

// The manual's Go code, in just enough surroundings to compile.

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"encoding/json"
	"iter"
	"log/slog"
	"net/http"
	"testing"
)

import (
	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/identity"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// myHost is made of the manual's signatures, so passing it on checks them.
type myHost interface {
	Authenticate(r *http.Request) (matrix.Caller, error)
	AccountData(ctx context.Context, key accountdata.Key) (json.RawMessage, error)
	PutAccountData(ctx context.Context, entry accountdata.Entry) error
	AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error]
	State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error)
	Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error)
	Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error]
	Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error)
	History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error]
	Position(ctx context.Context) (int64, error)
	Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error]
	Lock(ctx context.Context, user matrix.UserID) error
	Bindings(ctx context.Context, user matrix.UserID) ([]deactivation.Binding, error)
	EraseData(ctx context.Context, user matrix.UserID) error
	CheckPassword(ctx context.Context, id deactivation.Identifier, password string) (matrix.UserID, error)
}

func _(ctx context.Context, host myHost, router http.Handler, signingKey ed25519.PrivateKey) error {
	cfg := lethe.Config{
		ServerName: "example.org",
		Store:      memstore.New(),
		HTTP:       clientapi.Config{Auth: host},
		Logger:     slog.Default(),
	}
	cfg.AccountData = &accountdata.Config{Store: host}
	cfg.Redaction = &redaction.Config{Host: host}
	cfg.Membership = &membership.Config{Host: host, AutoForget: true}
	cfg.Erasure = &erasure.Config{Host: host}
	{
		unbinder, err := identity.New(identity.Config{ServerName: "example.org", KeyID: "ed25519:a", Key: signingKey})
		if err != nil {
			return err
		}
		cfg.Deactivation = &deactivation.Config{
			Host:     host,
			Accounts: host,
			Auth:     deactivation.PasswordAuth(host),
			Unbinder: unbinder, // optional
		}
	}
	l, err := lethe.New(cfg) // the error names what is missing
	if err != nil {
		return err
	}
	go l.Run(ctx)
	server := &http.Server{Addr: "127.0.0.1:8008", Handler: l.Middleware(router)}
	return server.ListenAndServe()
}

func _(ctx context.Context, l *lethe.Lethe, raw []byte, id matrix.EventID, room matrix.RoomID) error {
	e, err := matrix.ParseEvent(raw) // or fill in a matrix.Event from what you have parsed
	if err != nil {
		return err
	}
	e.ID, e.Room = id, room // from room version 3 a stored event has no ID inside
	return l.OnEvent(ctx, e)
}

func _(ctx context.Context, l *lethe.Lethe, body []byte, caller matrix.Caller, room matrix.RoomID, target matrix.EventID, redactTarget func(string) error) error {
	req, err := redaction.ParseRequest(body, matrix.Limits{})
	if err != nil {
		return err
	}
	req.Caller, req.Room, req.Target = caller, room, target
	order, err := l.Redaction.Prepare(ctx, req) // 404 or 403, or the order
	if err != nil {
		return err
	}
	if err := redactTarget(req.Reason); err != nil {
		return err
	}
	return l.Redaction.Place(ctx, order) // answer 200 only after this
}

var _ = checkAdapters

func checkAdapters(t *testing.T, host myHost, fixture lethetest.Fixture) {
	lethetest.TestTokenAuth(t, host, fixture)
	lethetest.TestAccountDataStore(t, host, fixture)
	lethetest.TestRedactionHost(t, host, fixture)
	lethetest.TestMembershipHost(t, host, fixture)
	lethetest.TestErasureHost(t, host, fixture)
	lethetest.TestDeactivationHost(t, host, fixture)
	lethetest.TestAccounts(t, host, host, fixture)
	lethetest.TestPasswords(t, host, host, fixture)
}

func _(ctx context.Context, cfg *lethe.Config) error {
	db, err := sql.Open("sqlite", "lethe.db?_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)")
	if err != nil {
		return err
	}
	cfg.Store, err = sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: sqlstore.SQLite})
	return err
}

func _(ctx context.Context, l *lethe.Lethe) error {
	for job, err := range l.Queue.Jobs(ctx, queue.Filter{State: queue.GivenUp}) {
		if err != nil {
			return err
		}
		slog.Info("retrying", "kind", job.Kind, "user", job.User, "room", job.Room, "reason", job.Reason)
		if _, err := l.Queue.Retry(ctx, job.ID); err != nil {
			return err
		}
	}
	return nil
}
