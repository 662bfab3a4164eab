// Package sqlstore keeps everything that lethe stores in the host's SQLite or
// PostgreSQL database. Any number of processes may share it.
//
// The package imports no driver: the host opens the [sql.DB], and closes it. A
// call holds one connection at a time, and none while a listing yields, so a
// pool of one is enough. A host that calls the store while it holds a
// transaction passes that along with [Store.WithTx]. Otherwise the call waits for
// the transaction's lock on SQLite, or for its connection if the pool has no other.
//
// # SQLite
//
// Version 3.38 or later, through modernc.org/sqlite or mattn/go-sqlite3. No
// setting is required: the store waits out a locked database for up to 30
// seconds, and busy readers do not starve its writes. The host's own statements
// do need a busy_timeout, or they fail while the store writes. Choose
// journal_mode=WAL, so that reads do not wait for writes, and with it
// synchronous=FULL if a 200 is to survive a power cut as well as a crash.
//
// # PostgreSQL
//
// A UTF8 database, through jackc/pgx or lib/pq. The tables are in the schema that
// is current when [Open] is called, which is the first of the search path that
// exists. Tables in any later schema are not looked at. Every call must reach the
// primary. With lib/pq, set statement_timeout too: that driver can miss the end
// of a context.
//
// The store keeps nothing in a session, but both drivers do by default. Behind a
// pooler in transaction mode, such as PgBouncer, add default_query_exec_mode=exec
// to the connection string for pgx, or binary_parameters=yes for lib/pq.
//
// # What is left of a deleted row
//
// A 3PID is stored only in the job that unbinds it, and goes with that job. On
// SQLite the store turns secure_delete on for its own writes, which zeroes what
// they free; older copies of a page stay in the write-ahead log until that is
// overwritten or truncated, and only VACUUM is sure to leave no trace in the
// file. PostgreSQL keeps a dead row until it is vacuumed and its space reused.
// Backups and archived logs are out of the store's reach.
package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A Dialect is a kind of database.
type Dialect string

// The dialects.
const (
	SQLite     Dialect = "sqlite"
	PostgreSQL Dialect = "postgres"
)

// Config configures a [Store].
type Config struct {
	DB      *sql.DB // required
	Dialect Dialect // required

	// Prefix starts the name of every table and index; default "lethe_". It is
	// at most 32 lower-case ASCII letters, digits and underscores, and begins
	// with a letter. Stores with different prefixes share nothing.
	Prefix string

	// SkipMigrations is for a host that applies [Migrations] itself. Open then
	// changes nothing, and fails only if the first has not been applied. A call
	// that needs a later migration fails with an error that names it, until the
	// host has applied that one; the store need not be opened again.
	SkipMigrations bool
}

// A Store implements the store interface of every lethe package, where the
// contracts are stated. It also implements [accountdata.Log]. It is safe for
// concurrent use.
//
// It keeps times to the microsecond. Identifiers must be UTF-8 without NUL, as
// valid Matrix IDs are: any other is refused by a write, and matches nothing in
// a read. All other values may hold any bytes.
type Store struct {
	db      *sql.DB
	dialect Dialect
	prefix  string
	schema  string // on PostgreSQL, where the tables are

	migrated atomic.Int64 // the schema's version when it was last read
	unfolded atomic.Int64 // changes to the job counts since they were last folded
	spelling *strings.Replacer
	prepared sync.Map      // on SQLite, from the text of a read to its *sql.Stmt
	writer   chan struct{} // on SQLite, held by this store's one writer
}

var _ interface {
	accountdata.Log
	redaction.Store
	membership.Store
	erasure.Store
	deactivation.Store
	queue.FullStore
} = (*Store)(nil)

// Open applies the migrations that the database lacks, all or none, and returns
// a store on it. Several processes may do so at once. It returns [ErrTooNew] for
// a database that a later release has migrated.
//
// The store needs no closing. Its resources are released only when cfg.DB is
// closed, so call Open once and keep the store.
func Open(ctx context.Context, cfg Config) (*Store, error) {
	if err := (need.Fields{"DB": cfg.DB != nil, "Dialect": cfg.Dialect != ""}).Check("sqlstore"); err != nil {
		return nil, err
	}
	migrations, err := Migrations(cfg.Dialect, cfg.Prefix)
	if err != nil {
		return nil, err
	}
	s := &Store{db: cfg.DB, dialect: cfg.Dialect, prefix: cmp.Or(cfg.Prefix, defaultPrefix), writer: make(chan struct{}, 1)}
	if err := s.findSchema(ctx); err != nil {
		return nil, err
	}
	s.spelling = spelling(s.dialect, s.qualifier()+s.prefix)
	if err := s.migrate(ctx, migrations, cfg.SkipMigrations); err != nil {
		return nil, err
	}
	return s, nil
}

// All SQL is written with the default prefix, and respelled. In a statement, the
// prefix may start only the name of a table, since it gains the schema too.
const defaultPrefix = "lethe_"

// The length leaves room for our names in PostgreSQL's 63 bytes.
var prefixSyntax = regexp.MustCompile(`^[a-z][a-z0-9_]{0,31}$`)

func checkPrefix(prefix string) error {
	switch {
	case !prefixSyntax.MatchString(prefix):
		return fmt.Errorf("sqlstore: the prefix %q is not a lower-case letter and up to 31 more, digits or underscores", prefix)
	case strings.HasPrefix(prefix, "sqlite_") || strings.HasPrefix(prefix, "pg_"):
		return fmt.Errorf("sqlstore: the prefix %q is reserved for the database's own tables", prefix)
	}
	return nil
}

// spelling turns the SQL of this package into a database's own. Besides the
// prefix and the $1 form of parameters, they differ in four things:
//
//	{elements}($1)    a table whose column "value" holds the strings of a JSON array
//	{in}(query){/in}  membership in a query's result, tested through an index
//	{skip locked}     passing over the rows that other transactions hold
//	{server}          the server of user_id, spelled as migration 2 indexes it
func spelling(d Dialect, prefix string) *strings.Replacer {
	if d == SQLite {
		return strings.NewReplacer(defaultPrefix, prefix, "$", "?",
			"{elements}", "json_each", "{in}", "IN ", "{/in}", "", "{skip locked}", "",
			"{server}", `CAST(substr(user_id, instr(user_id || ':', ':') + 1) AS TEXT)`)
	}
	return strings.NewReplacer(defaultPrefix, prefix,
		"{elements}", "json_array_elements_text", "{in}", "= ANY (ARRAY", "{/in}", ")", "{skip locked}", "FOR UPDATE SKIP LOCKED",
		"{server}", `substr(user_id, strpos(user_id || ':', ':') + 1)`)
}
