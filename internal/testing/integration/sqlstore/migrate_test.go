package sqlstore_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/membership/deactivation"
)

// together runs f(0) to f(n-1) at once, and fails the test for each error.
func together(t *testing.T, n int, f func(i int) error) {
	t.Helper()
	errs := make([]error, n)
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { errs[i] = f(i) })
	}
	all.Wait()
	sqlrig.Check(t, errors.Join(errs...))
}

func migrations(t *testing.T, d sqlrig.Database, prefix string) []sqlstore.Migration {
	t.Helper()
	all, err := sqlstore.Migrations(d.Dialect, prefix)
	sqlrig.Check(t, err)
	return all
}

func deactivated(t *testing.T, store deactivation.Store) bool {
	t.Helper()
	_, ok, err := store.Deactivation(t.Context(), sqlrig.Alice)
	sqlrig.Check(t, err)
	return ok
}

func deactivate(ctx context.Context, store deactivation.Store) error {
	return store.SaveDeactivation(ctx, deactivation.Record{User: sqlrig.Alice})
}

func TestProcessesThatStartAtOnceMigrateOnce(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		// Each has seen the empty database before any of them takes the lock.
		const processes = 4
		var ready sync.WaitGroup
		ready.Add(processes)
		configs := make([]sqlstore.Config, processes)
		for i := range configs {
			arrive := sync.OnceFunc(ready.Done)
			configs[i] = sqlstore.Config{Dialect: d.Dialect, DB: d.Watched(t, func(_ context.Context, statement string) error {
				if strings.HasPrefix(statement, "BEGIN") {
					arrive()
					ready.Wait()
				}
				return nil
			})}
		}
		together(t, processes, func(i int) error {
			store, err := sqlstore.Open(t.Context(), configs[i])
			if err != nil {
				return err
			}
			return deactivate(t.Context(), store)
		})
		if got, want := sqlrig.Count(t, d.Pool(t), "lethe_migrations"), len(migrations(t, d, "")); got != want {
			t.Errorf("%d migrations are recorded, want %d", got, want)
		}
	})
}

func TestAMigrationThatFailsLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		sqlrig.Exec(t, db, `CREATE TABLE lethe_jobs (the_hosts_own TEXT)`)
		_, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: db, Dialect: d.Dialect})
		if err == nil || !strings.Contains(err.Error(), "lethe_jobs") {
			t.Errorf("got %v, want an error that names the table in the way", err)
		}
		if got := d.Tables(t, db); !slices.Equal(got, []string{"lethe_jobs"}) {
			t.Errorf("the tables are %q, want only the host's", got)
		}
	})
}

func TestADatabaseFromANewerReleaseIsRefused(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		d.StoreOn(t, db)
		sqlrig.Exec(t, db, `INSERT INTO lethe_migrations (version) VALUES (9000)`)
		for _, skip := range []bool{false, true} {
			_, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: db, Dialect: d.Dialect, SkipMigrations: skip})
			if !errors.Is(err, sqlstore.ErrTooNew) || !strings.Contains(err.Error(), "9000") {
				t.Errorf("with SkipMigrations %v: got %v, want ErrTooNew and the version", skip, err)
			}
		}
	})
}

func TestAHostMayApplyTheMigrationsItself(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		cfg := sqlstore.Config{DB: d.Pool(t), Dialect: d.Dialect, Prefix: "hs_", SkipMigrations: true}
		if _, err := sqlstore.Open(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), "apply Migrations") {
			t.Errorf("before migrating: got %v, want an error that says what to do", err)
		}
		if got := d.Tables(t, cfg.DB); len(got) > 0 {
			t.Errorf("Open made the tables %q, and was told to make none", got)
		}
		for _, m := range migrations(t, d, cfg.Prefix) {
			sqlrig.Exec(t, cfg.DB, m.SQL)
		}
		store, err := sqlstore.Open(t.Context(), cfg)
		sqlrig.Check(t, err)
		if sqlrig.Check(t, deactivate(t.Context(), store)); !deactivated(t, store) {
			t.Error("the store lost a write")
		}
	})
}

func TestStoresWithDifferentPrefixesShareNothing(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		var perStore int
		for i, prefix := range []string{"", "a", "lethe_lethe_", strings.Repeat("x", 32)} {
			before := d.Tables(t, db)
			store, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: db, Dialect: d.Dialect, Prefix: prefix})
			sqlrig.Check(t, err)
			added := slices.DeleteFunc(d.Tables(t, db), func(table string) bool { return slices.Contains(before, table) })
			if i == 0 {
				perStore, prefix = len(added), "lethe_"
			}
			if len(added) != perStore || slices.ContainsFunc(added, func(table string) bool { return !strings.HasPrefix(table, prefix) }) {
				t.Errorf("the prefix %q made the tables %q", prefix, added)
			}
			if deactivated(t, store) {
				t.Errorf("the store %q sees another's row", prefix)
			}
			sqlrig.Check(t, deactivate(t.Context(), store))
		}
	})
}

func TestEveryStatementCarriesThePrefix(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		store, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: d.Pool(t), Dialect: d.Dialect, Prefix: "other_"})
		sqlrig.Check(t, err)
		for name, call := range everydayCalls(t.Context(), store) {
			if err := call(); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	})
}

func TestTheWrongDialectIsNamed(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		wrong := sqlrig.Dialects[1-slices.Index(sqlrig.Dialects, d.Dialect)]
		_, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: d.Pool(t), Dialect: wrong})
		if err == nil || !strings.Contains(err.Error(), `dialect "`+string(wrong)) {
			t.Errorf("got %v, want an error that names the dialect", err)
		}
	})
}

func TestADatabaseWhoseTablesWereDroppedStartsAfresh(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		sqlrig.Check(t, d.StoreOn(t, db).PutJobs(t.Context(), numberedJobs("old", 1)))
		for _, table := range d.Tables(t, db) {
			sqlrig.Exec(t, db, `DROP TABLE `+table)
		}
		store := d.Store(t)
		sqlrig.Check(t, store.PutJobs(t.Context(), numberedJobs("new", 2)))
		equal(t, "the counts", counted(t, store), "new 2 0;")
	})
}
