package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// begin starts a transaction of the host's, which writes a row of its own. The
// context ends before the store's patience with a lock does.
func begin(t *testing.T, db *sql.DB, store *sqlstore.Store) (context.Context, *sql.Tx) {
	t.Helper()
	sqlrig.Exec(t, db, `CREATE TABLE IF NOT EXISTS hosts_own (n INTEGER)`)
	tx, err := db.BeginTx(t.Context(), nil)
	sqlrig.Check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(func() { cancel(); _ = tx.Rollback() })
	sqlrig.Check(t, only(tx.ExecContext(ctx, `INSERT INTO hosts_own VALUES (1)`)))
	return store.WithTx(ctx, tx), tx
}

func rowsOf(t *testing.T, db *sql.DB, tables ...string) (rows []int) {
	t.Helper()
	for _, table := range tables {
		rows = append(rows, sqlrig.Count(t, db, table))
	}
	return rows
}

func TestAnOrderAForgetAndAnErasureCommitWithTheHostOrNotAtAll(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		db, host := d.Pool(t), lethetest.NewHost(sqlrig.ServerName)
		db.SetMaxOpenConns(1) // which the transaction holds
		store := d.StoreOn(t, db)
		cfg := sqlrig.Config(store, host)
		cfg.Redaction.Hide, cfg.Membership.Purge = true, host.PurgeRoom // each writes more
		cfg.Membership.PurgeAfter = time.Millisecond
		l, thread, left := sqlrig.Lethe(t, cfg), sqlrig.Thread(host, 3), host.CreateRoom(sqlrig.Alice, "11")
		host.SetMembership(left, sqlrig.Alice, sqlrig.Alice, matrix.Leave)
		parent := redaction.Parent{ID: thread.Target, Sender: sqlrig.Alice, Type: "m.room.message"}
		write := func() *sql.Tx {
			ctx, tx := begin(t, db, store)
			sqlrig.Check(t, l.Redaction.Place(ctx, redaction.Order{Room: thread.Room, Parent: parent, Requester: sqlrig.Alice, RelTypes: thread.RelTypes}))
			sqlrig.Check(t, errors.Join(l.Membership.Forget(ctx, sqlrig.Alice, left), l.Erasure.Erase(ctx, sqlrig.Bob)))
			forgotten, err := l.Membership.Forgotten(ctx, sqlrig.Alice, left)
			sqlrig.Check(t, err)
			equal(t, "the forgotten rooms that the transaction sees", len(forgotten), 1)
			return tx
		}
		// The order comes with the row that makes it hide; the jobs are its scan and a purge.
		tables := []string{"hosts_own", "lethe_orders", "lethe_jobs", "lethe_forgets", "lethe_erasures"}

		tx := write()
		equal(t, "the rows that others see meanwhile", rowsOf(t, d.Pool(t), tables...), []int{0, 0, 0, 0, 0})
		sqlrig.Check(t, tx.Rollback())
		equal(t, "the rows after a rollback", rowsOf(t, db, tables...), []int{0, 0, 0, 0, 0})
		equal(t, "the counts after a rollback", counted(t, store), "")

		sqlrig.Check(t, write().Commit())
		equal(t, "the rows after a commit", rowsOf(t, db, tables...), []int{1, 2, 2, 1, 1})
		sqlrig.Finish(t, l, store)
		equal(t, "the messages left", sqlrig.Readable(host, thread.Room), []matrix.EventID{thread.Target})
	})
}

func TestAFailedCallLeavesTheHostsTransactionAsItWas(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		store := d.StoreOn(t, db)
		sqlrig.Exec(t, db, `CREATE UNIQUE INDEX one_job_an_item ON lethe_jobs (item)`)
		ctx, tx := begin(t, db, store)
		forgets := make([]membership.Forget, 5) // the last is a statement of its own
		forgets[4].User = "@\xff"
		if store.SaveForgets(ctx, forgets) == nil || store.PutJobs(ctx, append(numberedJobs("a", 1), numberedJobs("b", 1)...)) == nil {
			t.Error("a write that was meant to fail did not")
		}
		sqlrig.Check(t, errors.Join(deactivate(ctx, store), tx.Commit()))
		equal(t, "the rows", rowsOf(t, db, "hosts_own", "lethe_forgets", "lethe_jobs", "lethe_deactivations"), []int{1, 0, 0, 1})
		if err := deactivate(ctx, store); !errors.Is(err, sql.ErrTxDone) {
			t.Errorf("after the commit: got %v, want sql.ErrTxDone", err)
		}
	})
}

// SQLite answers an interrupted write by rolling back the whole transaction, and
// would then commit each of the host's later statements by itself.
func TestNoStatementInTheHostsSQLiteTransactionCanBeInterrupted(t *testing.T) {
	t.Parallel()
	d := sqlrig.New(t, sqlstore.SQLite)
	var watching atomic.Bool
	var cancel context.CancelFunc
	db := d.Watched(t, func(ctx context.Context, statement string) error {
		if watching.Load() && sqlrig.Writes(statement) {
			if cancel(); ctx.Err() != nil {
				t.Errorf("the end of the context reaches %s", statement)
			}
		}
		return nil
	})
	store := d.StoreOn(t, db)
	ctx, tx := begin(t, db, store)
	ctx, cancel = context.WithCancel(ctx)
	defer cancel()
	watching.Store(true)
	if err := deactivate(ctx, store); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the context's error", err)
	}
	sqlrig.Check(t, tx.Commit())
	equal(t, "the rows", rowsOf(t, db, "hosts_own", "lethe_deactivations"), []int{1, 0})
}

func TestAWriteInTheHostsTransactionDoesNotQueueBehindAWorker(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		var begun atomic.Int64
		db := d.Watched(t, func(_ context.Context, statement string) error {
			if strings.HasPrefix(statement, "BEGIN") {
				begun.Add(1)
			}
			return nil
		})
		store := d.StoreOn(t, db)
		ctx, tx := begin(t, db, store)
		before, worker := begun.Load(), make(chan error, 1)
		go func() { worker <- store.PutJobs(t.Context(), numberedJobs("worker", 1)) }()
		sqlrig.Await(t, "the worker to begin", func() bool { return begun.Load() > before })
		together(t, 4, func(i int) error { return store.PutJobs(ctx, numberedJobs("host", 4)[i:i+1]) })
		sqlrig.Check(t, errors.Join(tx.Commit(), <-worker))
		equal(t, "the counts", counted(t, store), "host 4 0;worker 1 0;")
	})
}

func TestASQLiteTransactionThatCannotWriteSaysWhy(t *testing.T) {
	t.Parallel()
	d := sqlrig.New(t, sqlstore.SQLite)
	db := d.Pool(t)
	store := d.StoreOn(t, db)
	tx, err := readingTx(db)
	sqlrig.Check(t, err)
	defer func() { sqlrig.Check(t, tx.Rollback()) }()
	sqlrig.Check(t, store.PutJobs(t.Context(), numberedJobs("meanwhile", 1)))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	if err := deactivate(store.WithTx(ctx, tx), store); err == nil || ctx.Err() != nil || !strings.Contains(err.Error(), "_txlock=immediate") {
		t.Errorf("got %v, want an error that says how to begin", err)
	}
}

func TestAnotherStoreDoesNotJoinTheTransaction(t *testing.T) {
	t.Parallel()
	d, other := sqlrig.New(t, sqlstore.SQLite), sqlrig.New(t, sqlstore.SQLite).Store(t)
	db := d.Pool(t)
	ctx, tx := begin(t, db, d.StoreOn(t, db))
	sqlrig.Check(t, errors.Join(other.PutJobs(ctx, numberedJobs("elsewhere", 1)), tx.Rollback()))
	equal(t, "the other store's jobs", len(sqlrig.Jobs(t, other, queue.Filter{})), 1)
}
