package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/queue"
)

func TestTheCountsFollowChangesMadeByHand(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db, store, empty := d.Pool(t), d.Store(t), `DELETE FROM lethe_jobs`
		if d.Dialect == sqlstore.PostgreSQL {
			empty = `TRUNCATE lethe_jobs`
		}
		sqlrig.Check(t, store.PutJobs(t.Context(), numberedJobs("a", 5)))
		for _, step := range [][2]string{
			{`UPDATE lethe_jobs SET state = 'given-up' WHERE item < '2'`, "a 3 2;"},
			{`UPDATE lethe_jobs SET kind = 'b' WHERE item = '4'`, "a 2 2;b 1 0;"},
			{`DELETE FROM lethe_jobs WHERE item IN ('1', '2')`, "a 1 1;b 1 0;"},
			{empty, ""},
		} {
			sqlrig.Exec(t, db, step[0])
			equal(t, "the counts after "+step[0], counted(t, store), step[1])
		}
	})
}

func TestCountingMakesNoWriterWaitOnPostgres(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		d := sqlrig.New(t, sqlstore.PostgreSQL)
		db, store, jobs := d.Pool(t), d.Store(t), numberedJobs("a", 1200) // enough for a fold
		sqlrig.Check(t, store.PutJobs(t.Context(), jobs[:1]))
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
		sqlrig.Check(t, err)
		sqlrig.Check(t, errors.Join(
			store.PutJobs(store.WithTx(ctx, tx), jobs[1:2]),
			store.PutJobs(ctx, jobs[3:]),
			store.PutJobs(store.WithTx(ctx, tx), jobs[2:3]),
			tx.Commit(),
		))
		equal(t, "the counts", counted(t, store), "a 1200 0;")
		equal(t, "their rows: one sum, and the host's two", sqlrig.Count(t, db, "lethe_job_counts"), 3)

		sqlrig.Exec(t, db, fmt.Sprintf(`UPDATE lethe_jobs SET state = '%s'`, queue.GivenUp))
		together(t, 3, func(int) error { return only(store.CountJobs(ctx)) })
		equal(t, "the counts after a change by hand", counted(t, store), "a 0 1200;")
		if rows := sqlrig.Count(t, db, "lethe_job_counts"); rows > 6 {
			t.Errorf("counting left %d rows unfolded", rows)
		}
	})
}

func TestMigration2CountsAJobThatCommitsWhileItWaitsOnPostgres(t *testing.T) {
	t.Parallel()
	for name, migrate := range map[string]func(ctx context.Context, db *sql.DB, text string) error{
		"Open": func(ctx context.Context, db *sql.DB, _ string) error {
			return only(sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: sqlstore.PostgreSQL}))
		},
		"the host's tool": func(ctx context.Context, db *sql.DB, text string) error { return only(db.ExecContext(ctx, text)) },
	} {
		t.Run("postgres/"+name, func(t *testing.T) {
			d := sqlrig.New(t, sqlstore.PostgreSQL)
			configure(t, d, "default_transaction_isolation = 'repeatable read'")
			db, store, text := d.Pool(t), onSchema1(t, d), migrations(t, d, "")[1].SQL
			ctx, tx := begin(t, db, store)
			sqlrig.Check(t, store.PutJobs(ctx, numberedJobs("a", 1)))
			migrated := make(chan error, 1)
			go func() { migrated <- migrate(t.Context(), db, text) }()
			sqlrig.Await(t, "the migration to wait", func() bool {
				return sqlrig.Count(t, db, `pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`) > 0
			})
			sqlrig.Check(t, errors.Join(tx.Commit(), <-migrated))
			equal(t, "the counts", counted(t, store), "a 1 0;")
		})
	}
}

func TestAStoreThatWasOpenedOnSchema1FoldsTheCountsOnPostgres(t *testing.T) {
	t.Parallel()
	t.Run("postgres", func(t *testing.T) {
		d := sqlrig.New(t, sqlstore.PostgreSQL)
		db, store, jobs := d.Pool(t), onSchema1(t, d), numberedJobs("a", 2400) // enough for two folds
		sqlrig.Check(t, store.PutJobs(t.Context(), jobs[:1200]))
		sqlrig.Exec(t, db, migrations(t, d, "")[1].SQL)
		sqlrig.Check(t, store.PutJobs(t.Context(), jobs[1200:]))
		equal(t, "the rows of the counts", sqlrig.Count(t, db, "lethe_job_counts"), 1)
		equal(t, "the counts", counted(t, store), "a 2400 0;")
	})
}
