//go:build unix

package crash

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/internal/testing/pgtest"
	"github.com/lethe/lethe/matrix"
)

// workerVariable holds a worker's settings, as JSON.
const workerVariable = "LETHE_CRASH_WORKER"

// batch is small, so that little work makes many jobs.
const batch = 5

type settings struct {
	Database sqlrig.Database
	Host     remote
	Idle     bool // only answer requests
	Patient  bool // keep a lease on a busy machine, and leave a failed job be
}

func TestMain(m *testing.M) {
	if text := os.Getenv(workerVariable); text == "" {
		os.Exit(pgtest.Main(m))
	} else if err := work(text); err != nil {
		log.Fatal(err)
	}
}

// work is one process of a homeserver. It prints its URL, and runs until its
// standard input ends, so it never outlives the test.
func work(text string) error {
	var s settings
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop()
	}()

	db, err := s.Database.Open(func(ctx context.Context, statement string) (err error) {
		if statement == "COMMIT" {
			_, err = s.Host.call(ctx, "commit", call{})
		} else if sqlrig.Writes(statement) {
			_, err = s.Host.call(ctx, "write", call{})
		}
		return err
	})
	if err != nil {
		return err
	}
	store, err := sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: s.Database.Dialect})
	if err != nil {
		return err
	}
	cfg := sqlrig.Config(store, s.Host)
	cfg.Queue.Lease, cfg.Queue.Workers = time.Second, 2
	if s.Patient {
		cfg.Queue.Lease, cfg.Queue.MinBackoff, cfg.Queue.MaxBackoff = 4*time.Second, time.Hour, time.Hour
	}
	cfg.Redaction.Batch, cfg.Deactivation.Batch = batch, batch
	cfg.Membership.Purge, cfg.Membership.PurgeAfter = s.Host.Purge, time.Millisecond
	cfg.Deactivation.Uploads, cfg.Deactivation.DeleteUpload = s.Host.Uploads, s.Host.DeleteUpload
	cfg.Redaction.EventsBy, cfg.Redaction.RoomsOf = s.Host.EventsBy, s.Host.RoomsOf
	cfg.Deactivation.Unbinder = s.Host
	cfg.Deactivation.SkipAuth = func(matrix.Caller) bool { return true }
	l, err := lethe.New(cfg)
	if err != nil {
		return err
	}

	server := httptest.NewServer(l.Middleware(http.NotFoundHandler()))
	defer server.Close()
	fmt.Println(server.URL)
	if !s.Idle {
		l.Run(ctx)
	}
	<-ctx.Done()
	return nil
}
