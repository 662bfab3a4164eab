package sqlstore_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

func put(ctx context.Context, store accountdata.Store, typ, content string) error {
	return store.PutAccountData(ctx, accountdata.Entry{Key: accountdata.Key{User: sqlrig.Alice, Type: typ}, Content: []byte(content)})
}

// A device follows Alice's account data through incremental syncs.
type device struct {
	position int64
	data     map[string]string
}

func (d *device) sync(ctx context.Context, log accountdata.Log) error {
	changes, err := log.AccountDataSince(ctx, sqlrig.Alice, d.position)
	if err != nil {
		return err
	}
	if d.position = changes.Position; d.data == nil {
		d.data = map[string]string{}
	}
	for _, e := range changes.Entries {
		d.data[e.Type] = string(e.Content)
	}
	return nil
}

// frozenWriter starts a write of Alice's type "slow", and returns once it has
// all but committed. It goes on when thaw is called, which returns its outcome.
func frozenWriter(t *testing.T, d sqlrig.Database) (thaw func() error) {
	d.Store(t) // migrates, so that the first commit below is the write's
	frozen, release, outcome := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	freeze := sync.OnceFunc(func() { close(frozen); <-release })
	store := d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
		if statement == "COMMIT" {
			freeze()
		}
		return nil
	}))
	go func() { outcome <- put(context.Background(), store, "slow", `{"n":1}`) }()
	<-frozen
	thaw = sync.OnceValue(func() error { close(release); return <-outcome })
	t.Cleanup(func() { _ = thaw() })
	return thaw
}

func TestAWriterThatCommitsLateIsNotPassedOver(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		var attempts atomic.Int64
		db := d.Watched(t, func(_ context.Context, statement string) error {
			if strings.HasPrefix(statement, "BEGIN") {
				attempts.Add(1)
			}
			return nil
		})
		thaw := frozenWriter(t, d)
		store, quick := d.StoreOn(t, db), make(chan error, 1)
		go func() { quick <- put(t.Context(), store, "quick", `{"n":2}`) }()
		sqlrig.Await(t, "the second writer to finish or be held up", func() bool {
			const waiting = `pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`
			return len(quick) > 0 || attempts.Load() > 1 || d.Dialect == sqlstore.PostgreSQL && sqlrig.Count(t, db, waiting) > 0
		})

		var phone device
		sqlrig.Check(t, phone.sync(t.Context(), store))
		sqlrig.Check(t, errors.Join(thaw(), <-quick))
		sqlrig.Check(t, phone.sync(t.Context(), store))
		if want := map[string]string{"slow": `{"n":1}`, "quick": `{"n":2}`}; !maps.Equal(phone.data, want) {
			t.Errorf("the device has %v, want %v", phone.data, want)
		}
	})
}

func TestASyncMissesNothingOfRacingProcesses(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		const processes, writes = 3, 40
		stores := []*sqlstore.Store{d.Store(t), d.Store(t), d.Store(t), d.Store(t)}
		var phone device
		var finished atomic.Int64
		together(t, processes+1, func(p int) (err error) {
			if p == processes {
				for last := false; !last && err == nil; {
					last = finished.Load() == processes
					err = phone.sync(t.Context(), stores[p])
				}
				return err
			}
			defer finished.Add(1)
			for i := 0; i < writes && err == nil; i++ {
				err = put(t.Context(), stores[p], fmt.Sprint(p, ".", i), `{"a":1}`)
			}
			return err
		})
		if len(phone.data) != processes*writes || phone.position != processes*writes {
			t.Errorf("the device saw %d changes up to position %d, want %d", len(phone.data), phone.position, processes*writes)
		}
	})
}

func TestAFrozenProcessCannotHoldRowsForEverOnPostgres(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		d := sqlrig.New(t, sqlstore.PostgreSQL)
		thaw := frozenWriter(t, d)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		sqlrig.Check(t, put(ctx, d.Store(t), "quick", `{"n":2}`))
		if thaw() == nil {
			t.Error("the frozen write was rolled back, yet reported success")
		}
	})
}

func TestWritersOfTheSameRowsInAnyOrderDoNotDeadlock(t *testing.T) {
	t.Parallel()
	const processes, rows = 3, 40
	writes := map[string]func(context.Context, *sqlstore.Store, []matrix.EventID) error{
		"lethe_jobs": func(ctx context.Context, s *sqlstore.Store, ids []matrix.EventID) error {
			var jobs []queue.Job
			for i, id := range ids {
				jobs = append(jobs, queue.Job{ID: queue.ID{Item: string(id)}, State: []queue.State{queue.Pending, queue.Done}[i%2]})
			}
			return s.PutJobs(ctx, jobs)
		},
		"lethe_orders": func(ctx context.Context, s *sqlstore.Store, ids []matrix.EventID) error {
			var orders []redaction.Order
			for _, id := range ids {
				orders = append(orders, redaction.Order{Parent: redaction.Parent{ID: id}})
			}
			return s.SaveOrders(ctx, orders)
		},
		"lethe_forgets": func(ctx context.Context, s *sqlstore.Store, ids []matrix.EventID) error {
			var forgets []membership.Forget
			for _, id := range ids {
				forgets = append(forgets, membership.Forget{After: id})
			}
			return s.SaveForgets(ctx, forgets)
		},
	}
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		// The store would get over a deadlock by trying again, so count the tries.
		var begun atomic.Int64
		stores := make([]*sqlstore.Store, processes)
		for i := range stores {
			stores[i] = d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
				if statement == "BEGIN" {
					begun.Add(1)
				}
				return nil
			}))
		}
		db, postgres := d.Pool(t), d.Dialect == sqlstore.PostgreSQL
		if postgres { // slow rows make the writers overlap
			sqlrig.Exec(t, db, `CREATE FUNCTION dawdle() RETURNS trigger AS 'BEGIN PERFORM pg_sleep(0.005); RETURN NEW; END' LANGUAGE plpgsql`)
			for table := range writes {
				sqlrig.Exec(t, db, `CREATE TRIGGER dawdle BEFORE INSERT ON `+table+` FOR EACH ROW EXECUTE FUNCTION dawdle()`)
			}
		}
		for table, write := range writes {
			begun.Store(0)
			together(t, processes, func(p int) error {
				var ids []matrix.EventID
				for _, i := range rand.New(rand.NewPCG(1, uint64(p))).Perm(rows) {
					ids = append(ids, matrix.EventID(fmt.Sprint("$", i)))
				}
				return write(t.Context(), stores[p], ids)
			})
			if got := begun.Load(); postgres && got != processes {
				t.Errorf("%d writes to %s took %d transactions", processes, table, got)
			}
		}
		if got := sqlrig.Count(t, db, "lethe_orders"); got != rows {
			t.Errorf("%d orders are stored, want %d", got, rows)
		}
	})
}

func TestEachJobGoesToOneProcess(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		if d.Dialect == sqlstore.PostgreSQL { // the strictest default that a host can have
			configure(t, d, "default_transaction_isolation = serializable")
		}
		stores := []*sqlstore.Store{d.Store(t), d.Store(t), d.Store(t)}
		jobs := make([]queue.Job, 60)
		for i := range jobs {
			jobs[i] = queue.Job{ID: queue.ID{Kind: fmt.Sprint(i % 2), Item: fmt.Sprint(i)}, State: queue.Pending}
		}
		sqlrig.Check(t, stores[0].PutJobs(t.Context(), jobs))
		var claims atomic.Int64
		together(t, len(stores), func(p int) error {
			for {
				job, ok, err := claim(t.Context(), stores[p], "0", "1")
				if !ok {
					return err
				}
				claims.Add(1)
				job.State = queue.Done
				if err := stores[p].SaveJob(t.Context(), job); err != nil {
					return err
				}
			}
		})
		if left := sqlrig.Count(t, d.Pool(t), "lethe_jobs"); claims.Load() != int64(len(jobs)) || left > 0 {
			t.Errorf("%d jobs were claimed %d times, and %d rows are left", len(jobs), claims.Load(), left)
		}
	})
}

func TestAClaimPassesOverALockedJobOnPostgres(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		d := sqlrig.New(t, sqlstore.PostgreSQL)
		store := d.Store(t)
		sqlrig.Check(t, store.PutJobs(t.Context(), []queue.Job{
			{ID: queue.ID{Kind: "locked"}, State: queue.Pending, Due: time.Unix(1, 0)},
			{ID: queue.ID{Kind: "free"}, State: queue.Pending, Due: time.Unix(2, 0)},
		}))
		hold(t, d, `SELECT 1 FROM lethe_jobs WHERE kind = 'locked' FOR UPDATE`)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if job, _, err := claim(ctx, store, "locked", "free"); job.Kind != "free" {
			t.Errorf("got the job %q and the error %v, want the free job", job.Kind, err)
		}
	})
}

// hold runs a statement in a transaction of the host's, which lasts until
// release is called or the test ends.
func hold(t *testing.T, d sqlrig.Database, statement string) (release func()) {
	db := d.Pool(t)
	db.SetMaxOpenConns(1)
	begin := "BEGIN; "
	if d.Dialect == sqlstore.SQLite {
		begin = "PRAGMA busy_timeout = 60000; BEGIN EXCLUSIVE; "
	}
	conn, err := db.Conn(t.Context())
	sqlrig.Check(t, err)
	release = sync.OnceFunc(func() {
		sqlrig.Check(t, errors.Join(only(conn.ExecContext(context.Background(), "ROLLBACK")), conn.Close()))
	})
	t.Cleanup(release)
	sqlrig.Check(t, only(conn.ExecContext(t.Context(), begin+statement)))
	return release
}

func TestAnAbandonedWriteChangesNothingAndLeavesNoLock(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		other := d.Store(t)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		store := d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
			if strings.Contains(statement, "lethe_account_data") {
				cancel()
			}
			return nil
		}))
		if err := put(ctx, store, "abandoned", `{"a":1}`); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v, want the context's error", err)
		}
		var phone device
		sqlrig.Check(t, errors.Join(put(t.Context(), other, "a", `{"a":1}`), put(t.Context(), store, "b", `{"a":1}`), phone.sync(t.Context(), other)))
		if len(phone.data) != 2 || phone.position != 2 {
			t.Errorf("the device has %v at position %d, want only the two later writes", phone.data, phone.position)
		}
	})
}
