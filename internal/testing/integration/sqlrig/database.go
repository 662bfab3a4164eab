// Package sqlrig sets up what the tests of the SQL stores share: databases, a spy
// on their statements, and lethe wired to an in-memory host.
//
// A test binary that uses it calls pgtest.Main from its TestMain.
package sqlrig

import (
	"context"
	"database/sql"
	"path/filepath"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
	_ "modernc.org/sqlite"             // the driver "sqlite"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/pgtest"
)

// Dialects lists every dialect.
var Dialects = []sqlstore.Dialect{sqlstore.SQLite, sqlstore.PostgreSQL}

// A Database says how to reach one database, also from another process.
type Database struct {
	Dialect sqlstore.Dialect
	Driver  string
	DSN     string
}

// New returns an empty database that lasts as long as the test. SQLite is in WAL
// mode and has no busy timeout. Neither kind waits for the disk: a commit
// survives the death of a process, if not of the machine.
func New(tb testing.TB, d sqlstore.Dialect) Database {
	tb.Helper()
	if d == sqlstore.PostgreSQL {
		return Database{d, "pgx", pgtest.URL(tb)}
	}
	return Database{d, "sqlite", filepath.Join(tb.TempDir(), "lethe.db") + "?_pragma=journal_mode(WAL)&_pragma=synchronous(OFF)"}
}

// Each runs test on an empty database of each dialect, in parallel subtests
// named after them.
func Each(t *testing.T, test func(*testing.T, Database)) {
	t.Helper()
	for _, d := range Dialects {
		t.Run(string(d), func(t *testing.T) {
			t.Parallel()
			test(t, New(t, d))
		})
	}
}

// Pool returns a new pool, which is closed when the test ends.
func (d Database) Pool(tb testing.TB) *sql.DB {
	tb.Helper()
	db, err := sql.Open(d.Driver, d.DSN)
	Check(tb, err)
	return keep(tb, db)
}

func keep(tb testing.TB, db *sql.DB) *sql.DB {
	db.SetMaxIdleConns(16)
	tb.Cleanup(func() { Check(tb, db.Close()) })
	return db
}

// Store returns a store on a pool of its own, as another process would have.
func (d Database) Store(tb testing.TB) *sqlstore.Store {
	tb.Helper()
	return d.StoreOn(tb, d.Pool(tb))
}

// StoreOn returns a store on one of the database's pools.
func (d Database) StoreOn(tb testing.TB, db *sql.DB) *sqlstore.Store {
	tb.Helper()
	store, err := sqlstore.Open(tb.Context(), sqlstore.Config{DB: db, Dialect: d.Dialect})
	Check(tb, err)
	return store
}

// Tables returns the names of the database's tables, sorted.
func (d Database) Tables(tb testing.TB, db *sql.DB) []string {
	tb.Helper()
	query := `SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%' ORDER BY 1`
	if d.Dialect == sqlstore.PostgreSQL {
		query = `SELECT tablename FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1`
	}
	return Column[string](tb, db, query)
}

// Rows returns a query's result.
func Rows[T any](tb testing.TB, db *sql.DB, query string, args ...any) (result [][]T) {
	tb.Helper()
	rows, err := db.QueryContext(context.Background(), query, args...)
	Check(tb, err)
	defer func() { Check(tb, rows.Close()) }()
	columns, err := rows.Columns()
	Check(tb, err)
	for rows.Next() {
		row, dest := make([]T, len(columns)), make([]any, len(columns))
		for i := range row {
			dest[i] = &row[i]
		}
		Check(tb, rows.Scan(dest...))
		result = append(result, row)
	}
	Check(tb, rows.Err())
	return result
}

// Column returns the last column of a query's result.
func Column[T any](tb testing.TB, db *sql.DB, query string, args ...any) (values []T) {
	tb.Helper()
	for _, row := range Rows[T](tb, db, query, args...) {
		values = append(values, row[len(row)-1])
	}
	return values
}

// Count returns the number of rows in a table.
func Count(tb testing.TB, db *sql.DB, table string) int {
	tb.Helper()
	return Column[int](tb, db, `SELECT count(*) FROM `+table)[0]
}

// Exec runs statements.
func Exec(tb testing.TB, db *sql.DB, query string) {
	tb.Helper()
	_, err := db.ExecContext(context.Background(), query)
	Check(tb, err)
}

// Check ends the test unless err is nil.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
