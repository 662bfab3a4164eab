package sqlstore_test

// The tests that need a database are in the module internal/testing/integration.

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/adapter/sqlstore"
)

// refusing is a database that answers every connection with one error.
type refusing struct{ error }

func (r refusing) Connect(context.Context) (driver.Conn, error) { return nil, r.error }
func (refusing) Driver() driver.Driver                          { return nil }

func pool(t *testing.T, err error) *sql.DB {
	db := sql.OpenDB(refusing{err})
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func TestABadConfigIsRefusedByName(t *testing.T) {
	db := pool(t, errors.New("the database was asked"))
	prefixed := func(prefix string) sqlstore.Config {
		return sqlstore.Config{DB: db, Dialect: sqlstore.SQLite, Prefix: prefix}
	}
	for name, c := range map[string]struct {
		cfg  sqlstore.Config
		want string
	}{
		"nothing":                   {sqlstore.Config{}, "missing Config.DB, Config.Dialect"},
		"an unknown dialect":        {sqlstore.Config{DB: db, Dialect: "mysql"}, `dialect "mysql"`},
		"SQL in the prefix":         {prefixed("a; DROP TABLE b"), "prefix"},
		"a schema in the prefix":    {prefixed("public."), "prefix"},
		"upper case in the prefix":  {prefixed("Lethe_"), "prefix"},
		"a digit first":             {prefixed("1_"), "prefix"},
		"a line break last":         {prefixed("a\n"), "prefix"},
		"a prefix of 33 characters": {prefixed(strings.Repeat("a", 33)), "prefix"},
		"SQLite's own prefix":       {prefixed("sqlite_x"), "reserved"},
		"PostgreSQL's own prefix":   {prefixed("pg_"), "reserved"},
	} {
		t.Run(name, func(t *testing.T) {
			if _, err := sqlstore.Open(t.Context(), c.cfg); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want an error with %q", err, c.want)
			}
		})
	}
}

func TestEveryNameCarriesThePrefixAndFitsPostgreSQL(t *testing.T) {
	prefix := strings.Repeat("x", 32)
	for _, d := range []sqlstore.Dialect{sqlstore.SQLite, sqlstore.PostgreSQL} {
		migrations, err := sqlstore.Migrations(d, prefix)
		if err != nil || len(migrations) == 0 {
			t.Fatalf("%s: got %d migrations and %v", d, len(migrations), err)
		}
		for i, m := range migrations {
			names := regexp.MustCompile(`CREATE (?:TABLE|INDEX) (\w+)`).FindAllStringSubmatch(m.SQL, -1)
			if m.Version != i+1 || i == 0 && len(names) == 0 {
				t.Errorf("%s: migration %d has the version %d and creates %d things", d, i+1, m.Version, len(names))
			}
			for _, name := range names {
				if !strings.HasPrefix(name[1], prefix) || len(name[1]) > 63 {
					t.Errorf("%s: the name %s lacks the prefix or is too long", d, name[1])
				}
			}
		}
	}
}

type sqlState string

func (s sqlState) Error() string    { return "SQLSTATE " + string(s) }
func (s sqlState) SQLState() string { return string(s) }

func TestOnlyContentionIsWaitedOut(t *testing.T) {
	locked := errors.New("database is locked (5) (SQLITE_BUSY)")
	for name, c := range map[string]struct {
		dialect        sqlstore.Dialect
		err            error
		deadline, want time.Duration
	}{
		"a lock, for 30 seconds":       {sqlstore.SQLite, locked, time.Hour, 30 * time.Second},
		"a lock, until a deadline":     {sqlstore.SQLite, locked, 2 * time.Second, 2 * time.Second},
		"a lock in a shared cache":     {sqlstore.SQLite, errors.New("database table is locked"), time.Hour, 30 * time.Second},
		"not a full disk":              {sqlstore.SQLite, errors.New("database or disk is full"), time.Hour, 0},
		"a deadlock":                   {sqlstore.PostgreSQL, sqlState("40P01"), time.Hour, 30 * time.Second},
		"a serialisation failure":      {sqlstore.PostgreSQL, sqlState("40001"), time.Hour, 30 * time.Second},
		"not a server that shuts down": {sqlstore.PostgreSQL, sqlState("57P01"), time.Hour, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
				defer cancel()
				start := time.Now()
				_, err := sqlstore.Open(ctx, sqlstore.Config{DB: pool(t, c.err), Dialect: c.dialect})
				if waited := time.Since(start).Truncate(time.Second); waited != c.want || !errors.Is(err, c.err) {
					t.Errorf("got %v after %v, want the database's error after %v", err, waited, c.want)
				}
				if gaveUp := c.dialect == sqlstore.SQLite && c.want == 30*time.Second; strings.Contains(err.Error(), "WithTx") != gaveUp {
					t.Errorf("got %v; only a wait for SQLite's lock that runs out should point to WithTx", err)
				}
			})
		})
	}
}
