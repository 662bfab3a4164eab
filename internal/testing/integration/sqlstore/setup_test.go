package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/queue"
)

// with returns a PostgreSQL database with one more connection parameter.
func with(d sqlrig.Database, name, value string) sqlrig.Database {
	d.DSN += "&" + name + "=" + url.QueryEscape(value)
	if !strings.Contains(d.DSN, "?") {
		d.DSN = strings.Replace(d.DSN, "&", "?", 1)
	}
	return d
}

func TestAStoreKeepsToItsOwnSchemaOnPostgres(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		const schema = `"Two.""lethe_$1"`
		ctx, public := t.Context(), sqlrig.New(t, sqlstore.PostgreSQL)
		db, one, two := public.Pool(t), public.Store(t), with(public, "search_path", schema+",public")
		sqlrig.Exec(t, db, `CREATE SCHEMA `+schema)
		sqlrig.Check(t, errors.Join(deactivate(ctx, one), one.PutJobs(ctx, numberedJobs("theirs", 2))))

		_, err := sqlstore.Open(ctx, sqlstore.Config{DB: two.Pool(t), Dialect: two.Dialect, SkipMigrations: true})
		if err == nil || !strings.Contains(err.Error(), schema) {
			t.Errorf("with SkipMigrations: got %v, want an error that names the empty schema", err)
		}
		pool := two.Pool(t)
		pool.SetMaxOpenConns(1)
		store := two.StoreOn(t, pool)
		equal(t, "the tables of the second schema", two.Tables(t, pool), public.Tables(t, db))

		sqlrig.Exec(t, pool, `SET search_path = public`) // as a pooler's next session may have it
		if _, claimed, err := claim(ctx, store, "theirs"); claimed || err != nil || deactivated(t, store) {
			t.Errorf("the store sees the other schema's rows; error: %v", err)
		}
		for name, call := range everydayCalls(ctx, store) {
			if err := call(); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
		sqlrig.Check(t, store.PutJobs(ctx, numberedJobs("ours", 3)))
		equal(t, "the counts of the first schema", counted(t, one), "theirs 2 0;")
		equal(t, "the counts of the second", counted(t, store), "ours 3 0;")
		equal(t, "the session's search path", sqlrig.Column[string](t, pool, `SHOW search_path`), []string{"public"})

		_, err = sqlstore.Open(ctx, sqlstore.Config{DB: with(public, "search_path", "absent").Pool(t), Dialect: two.Dialect})
		if err == nil || !strings.Contains(err.Error(), "search_path") {
			t.Errorf("with no schema: got %v, want an error that names search_path", err)
		}
	})
}

func numberedJobs(kind string, n int) []queue.Job {
	jobs := make([]queue.Job, n)
	for i := range jobs {
		jobs[i] = queue.Job{ID: queue.ID{User: sqlrig.Alice, Kind: kind, Item: fmt.Sprint(i)}, State: queue.Pending}
	}
	return jobs
}

// counted prints each kind with its pending and its given-up jobs.
func counted(t *testing.T, store queue.Store) (text string) {
	t.Helper()
	q, err := queue.New(queue.Config{Store: store})
	sqlrig.Check(t, err)
	stats, err := q.Stats(t.Context())
	sqlrig.Check(t, err)
	for _, s := range stats {
		text += fmt.Sprintf("%s %d %d;", s.Kind, s.Pending, s.GivenUp)
	}
	return text
}

// bare returns a SQLite database with a rollback journal and no busy timeout.
func bare(t *testing.T) sqlrig.Database {
	d := sqlrig.New(t, sqlstore.SQLite)
	d.DSN = file(d)
	return d
}

func TestBusyReadersDoNotStarveAWriterOnABareSQLitePath(t *testing.T) {
	t.Parallel()
	const readers, writes = 6, 20
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	d := bare(t)
	var begun atomic.Int64
	store := d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
		if strings.HasPrefix(statement, "BEGIN") && begun.Add(1) > 5*writes {
			return errors.New("the writer keeps starting again")
		}
		return nil
	}))
	db := d.Pool(t)
	together(t, readers+1, func(p int) (err error) {
		for i := 0; p == readers && i < writes && err == nil; i++ {
			err = put(ctx, store, fmt.Sprint(i), `{"a":1}`)
		}
		for p < readers && ctx.Err() == nil {
			// Reads that last a moment overlap, so that there is always one.
			if tx, err := readingTx(db); err == nil {
				time.Sleep(2 * time.Millisecond)
				_ = tx.Rollback()
			} else {
				time.Sleep(time.Millisecond)
			}
		}
		stop()
		return err
	})
}

// readingTx returns a transaction that has read from the database.
func readingTx(db *sql.DB) (*sql.Tx, error) {
	tx, err := db.BeginTx(context.Background(), nil)
	if err != nil {
		return nil, err
	}
	if err := tx.QueryRowContext(context.Background(), `SELECT count(*) FROM lethe_migrations`).Scan(new(int)); err != nil {
		return nil, errors.Join(err, tx.Rollback())
	}
	return tx, nil
}

func TestAWriterThatWaitsForALongReadLetsOtherReadsIn(t *testing.T) {
	t.Parallel()
	d := bare(t)
	d.Store(t)
	var commits atomic.Int64
	store := d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
		if statement == "COMMIT" {
			commits.Add(1)
		}
		return nil
	}))
	long, err := readingTx(d.Pool(t))
	sqlrig.Check(t, err)
	written := make(chan error, 1)
	go func() { written <- deactivate(t.Context(), store) }()
	sqlrig.Await(t, "the writer to wait", func() bool { return commits.Load() > 1 })
	early := deactivated(t, store)
	sqlrig.Check(t, errors.Join(long.Rollback(), <-written))
	if early || !deactivated(t, store) {
		t.Errorf("the write was there before its commit: %v, or is not there after it", early)
	}
}
