package sqlstore_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

func TestSavingATransactionRemovesThoseThatExpired(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		store, later := d.StoreOn(t, db), time.Now().Add(time.Hour)
		for _, key := range []string{"live", "old1", "old2"} {
			sqlrig.Check(t, store.SaveTransaction(t.Context(), key, "$event", later))
		}
		sqlrig.Exec(t, db, `UPDATE lethe_transactions SET expires_at = 1 WHERE txn_key <> 'live'`)
		sqlrig.Check(t, store.SaveTransaction(t.Context(), "new", "$event", later))
		if got := sqlrig.Column[string](t, db, `SELECT txn_key FROM lethe_transactions ORDER BY 1`); !slices.Equal(got, []string{"live", "new"}) {
			t.Errorf("the table holds %q, want the two that have not expired", got)
		}
	})
}

const address = "alice@mail.example"

// holdersOfAddress returns the tables that hold the 3PID.
func holdersOfAddress(t *testing.T, d sqlrig.Database) (tables []string) {
	db := d.Pool(t)
	for _, table := range d.Tables(t, db) {
		cells := slices.Concat(sqlrig.Rows[[]byte](t, db, `SELECT * FROM `+table)...)
		if bytes.Contains(slices.Concat(cells...), []byte(address)) {
			tables = append(tables, table)
		}
	}
	return tables
}

// traceOfAddress reports whether the 3PID is where no table shows it: in SQLite's
// files once the log is truncated, or in PostgreSQL's statistics.
func traceOfAddress(t *testing.T, d sqlrig.Database) bool {
	db := d.Pool(t)
	if d.Dialect == sqlstore.PostgreSQL {
		sampled := fmt.Sprintf(`pg_stats WHERE concat(most_common_vals, histogram_bounds) LIKE '%%%x%%'`, address)
		return sqlrig.Count(t, db, sampled) > 0
	}
	sqlrig.Exec(t, db, `PRAGMA wal_checkpoint(TRUNCATE)`)
	files, err := filepath.Glob(file(d) + "*")
	sqlrig.Check(t, err)
	return slices.ContainsFunc(files, func(name string) bool {
		content, err := os.ReadFile(name)
		sqlrig.Check(t, err)
		return bytes.Contains(content, []byte(address))
	})
}

func TestNo3PIDOutlivesItsUnbinding(t *testing.T) {
	t.Parallel()
	down := errors.New("no answer about " + address)
	for name, c := range map[string]struct {
		answer error         // of the identity server, once it is asked again
		retry  time.Duration // for how long that may be
		cancel bool
	}{
		"unbound at last":         {},
		"refused for good":        {answer: fmt.Errorf("%w: %w", matrix.ErrPermanent, down)},
		"retried for long enough": {answer: down, retry: time.Nanosecond},
		"the account came back":   {answer: down, cancel: true},
	} {
		t.Run(name, func(t *testing.T) {
			sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
				host, store := lethetest.NewHost(sqlrig.ServerName), d.Store(t)
				host.SetAccount(sqlrig.Alice, lethetest.Account{Bindings: []deactivation.Binding{
					{Medium: "email", Address: address, IDServer: "one.example"},
					{Medium: "email", Address: address, IDServer: "two.example"},
				}})
				sqlrig.Rooms(host, 2, matrix.Join)
				cfg := sqlrig.Config(store, host)
				cfg.Deactivation.Unbinder = sqlrig.Unbinder(func(deactivation.Binding) error { return down })
				sqlrig.Check(t, only(sqlrig.Lethe(t, cfg).Deactivation.Deactivate(t.Context(), sqlrig.Alice, deactivation.Request{Erase: true})))
				if got := holdersOfAddress(t, d); !slices.Equal(got, []string{"lethe_jobs"}) {
					t.Fatalf("while it is needed the 3PID is in %q, want it in the jobs alone", got)
				}
				sqlrig.Exec(t, d.Pool(t), `ANALYZE`)
				if d.Dialect == sqlstore.SQLite && !traceOfAddress(t, d) {
					t.Fatal("the search of the files does not find a 3PID that is there")
				}

				var asked atomic.Int64
				cfg.Deactivation.UnbindRetry = c.retry
				cfg.Deactivation.Unbinder = sqlrig.Unbinder(func(deactivation.Binding) error { asked.Add(1); return c.answer })
				l := sqlrig.Lethe(t, cfg)
				if c.cancel {
					sqlrig.Check(t, l.Deactivation.Cancel(t.Context(), sqlrig.Alice))
				}
				for _, job := range sqlrig.Jobs(t, store, queue.Filter{}) {
					sqlrig.Check(t, only(l.Queue.Retry(t.Context(), job.ID)))
				}
				sqlrig.Finish(t, l, store)

				if (asked.Load() == 0) != c.cancel {
					t.Errorf("the identity servers were asked again %d times", asked.Load())
				}
				if got := holdersOfAddress(t, d); len(got) > 0 {
					t.Errorf("the 3PID is still in %q", got)
				}
				if traceOfAddress(t, d) {
					t.Error("the 3PID left a trace outside the tables")
				}
				if n := sqlrig.Count(t, d.Pool(t), "lethe_jobs"); n > 0 {
					t.Errorf("%d finished jobs are still stored", n)
				}
			})
		})
	}
}

func TestTheHostsConnectionKeepsItsSecureDeleteSetting(t *testing.T) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		d := sqlrig.New(t, sqlstore.SQLite)
		db := d.Pool(t)
		db.SetMaxOpenConns(1)
		store := d.StoreOn(t, db)
		for want, setting := range []string{"OFF", "ON", "FAST"} {
			sqlrig.Exec(t, db, `PRAGMA secure_delete = `+setting)
			sqlrig.Check(t, deactivate(t.Context(), store))
			if got := sqlrig.Column[int](t, db, `PRAGMA secure_delete`)[0]; got != want {
				t.Errorf("after a write, %s is %d, want %d", setting, got, want)
			}
		}
	})
}
