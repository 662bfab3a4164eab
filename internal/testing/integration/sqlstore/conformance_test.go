package sqlstore_test

import (
	"os"
	"strings"
	"testing"

	_ "github.com/lib/pq"
	_ "github.com/mattn/go-sqlite3"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/internal/testing/pgtest"
	"github.com/lethe/lethe/lethetest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// file returns the path of a SQLite database.
func file(d sqlrig.Database) string {
	path, _, _ := strings.Cut(d.DSN, "?")
	return path
}

// configure changes a setting for later connections to a PostgreSQL database.
func configure(t *testing.T, d sqlrig.Database, setting string) {
	db := d.Pool(t)
	sqlrig.Exec(t, db, `ALTER DATABASE `+sqlrig.Column[string](t, db, `SELECT current_database()`)[0]+` SET `+setting)
}

// eachDriver is sqlrig.Each for every driver that the store supports. mattn gets
// SQLite's defaults: a rollback journal and no busy timeout.
func eachDriver(t *testing.T, test func(*testing.T, sqlrig.Database)) {
	sqlrig.Each(t, test)
	t.Run("sqlite-mattn", func(t *testing.T) {
		t.Parallel()
		d := sqlrig.New(t, sqlstore.SQLite)
		d.Driver, d.DSN = "sqlite3", file(d)+"?_busy_timeout=0&_sync=OFF"
		if err := d.Pool(t).PingContext(t.Context()); err != nil && strings.Contains(err.Error(), "CGO_ENABLED=0") {
			t.Skip("mattn/go-sqlite3 needs cgo")
		}
		test(t, d)
	})
	t.Run("postgres-pq", func(t *testing.T) {
		t.Parallel()
		d := sqlrig.New(t, sqlstore.PostgreSQL)
		d.Driver = "postgres"
		test(t, d)
	})
}

func conform(t *testing.T, store *sqlstore.Store) {
	t.Run("account data", func(t *testing.T) { lethetest.TestAccountDataLog(t, store) })
	t.Run("redaction", func(t *testing.T) { lethetest.TestRedactionStore(t, store) })
	t.Run("membership", func(t *testing.T) { lethetest.TestMembershipStore(t, store) })
	t.Run("erasure", func(t *testing.T) { lethetest.TestErasureStore(t, store) })
	t.Run("deactivation", func(t *testing.T) { lethetest.TestDeactivationStore(t, store) })
	t.Run("queue", func(t *testing.T) { lethetest.TestQueueStore(t, store) })
}

func TestTheStoreKeepsEveryContract(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) { conform(t, d.Store(t)) })
}

func TestOneConnectionIsEnough(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		if d.Dialect == sqlstore.SQLite {
			d.DSN = ":memory:" // which is lost if the store ever spoils its connection
		}
		db := d.Pool(t)
		db.SetMaxOpenConns(1)
		conform(t, d.StoreOn(t, db))
	})
}
