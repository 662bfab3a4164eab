package doccheck

// The manual's Go code that is not the tutorial's, in just enough surroundings to
// compile.

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"fmt"
	"iter"
	"log/slog"
	"time"
)

import (
	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/adapter/identity"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// The manual takes its uses of these packages from the tutorial.
var (
	_ accountdata.Config
	_ clientapi.Config
	_ hostkit.Feed
	_ lethetest.Fixture
	_ membership.Config
)

func _(cfg *lethe.Config, signingKey ed25519.PrivateKey) error {
	unbinder, err := identity.New(identity.Config{ServerName: "example.org", KeyID: "ed25519:a", Key: signingKey})
	if err != nil {
		return err
	}
	cfg.Deactivation.Unbinder = unbinder
	return nil
}

func _(ctx context.Context, l *lethe.Lethe, user matrix.UserID, room matrix.RoomID, target matrix.EventID) error {
	decisions, err := l.Redaction.DryRun(ctx, redaction.Request{
		Caller: matrix.Caller{User: user}, Room: room, Target: target, RelTypes: []string{redaction.AnyType},
	})
	if err != nil {
		return err
	}
	for _, d := range decisions {
		fmt.Println(d.Event, d.Skip) // Skip is empty for an event that would go
	}
	return nil
}

func _(ctx context.Context, l *lethe.Lethe, user matrix.UserID, erased bool, position int64, since time.Time) error {
	if erased {
		if err := l.Erasure.Import(ctx, erasure.Erasure{User: user, At: position}); err != nil {
			return err
		}
	}
	return l.Deactivation.Import(ctx, deactivation.Record{User: user, Since: since, Erase: erased})
}

func _(cfg *lethe.Config, db *sql.DB) {
	cfg.HTTP.Keep = []string{
		"PUT /_matrix/client/v3/rooms/{roomId}/redact/{eventId}/{txnId}",
		"POST /_matrix/client/v3/rooms/{roomId}/redact/{eventId}",
		"PUT /_matrix/client/v3/rooms/{roomId}/send/m.room.redaction/{txnId}",
		"POST /_matrix/client/v3/rooms/{roomId}/send/m.room.redaction",
	}
	cfg.Admin = &adminapi.Config{}
	cfg.Membership.OnForget = func(ctx context.Context, user matrix.UserID, room matrix.RoomID, forgotten bool) error {
		_, err := db.ExecContext(ctx, `UPDATE memberships SET forgotten = ? WHERE user_id = ? AND room_id = ?`, forgotten, user, room)
		return err
	}
}

// uploads is made of the manual's signatures, so passing its methods on checks them.
type uploads interface {
	Uploads(ctx context.Context, user matrix.UserID) iter.Seq2[string, error]
	DeleteUpload(ctx context.Context, user matrix.UserID, id string) error
}

func _(cfg *lethe.Config, host uploads) {
	cfg.Deactivation.Uploads = host.Uploads
	cfg.Deactivation.DeleteUpload = host.DeleteUpload
	cfg.Deactivation.DeleteUploadsAfter = 24 * time.Hour
}

func _(ctx context.Context, cfg *lethe.Config) error {
	db, err := sql.Open("sqlite", "lethe.db?_txlock=immediate&_pragma=busy_timeout(30000)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)")
	if err != nil {
		return err
	}
	store, err := sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: sqlstore.SQLite})
	if err != nil {
		return err
	}
	cfg.Store = store
	return nil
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
