package sqlrig

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
)

// A Spy sees each statement before it runs, BEGIN and COMMIT included. It may
// hold the statement up, or fail it.
type Spy func(ctx context.Context, statement string) error

// Watched is [Database.Pool] with a spy on every connection.
func (d Database) Watched(tb testing.TB, spy Spy) *sql.DB {
	tb.Helper()
	db, err := d.Open(spy)
	Check(tb, err)
	return keep(tb, db)
}

// Open is [Database.Watched] outside a test.
func (d Database) Open(spy Spy) (*sql.DB, error) {
	plain, err := sql.Open(d.Driver, d.DSN)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector{plain.Driver(), d.DSN, func() Spy { return spy }}), plain.Close()
}

// Counted is [Database.Pool], and counts its commits: of transactions, and of
// writes outside one.
func (d Database) Counted(tb testing.TB, commits *atomic.Int64) *sql.DB {
	tb.Helper()
	return keep(tb, sql.OpenDB(connector{d.Pool(tb).Driver(), d.DSN, func() Spy {
		inside := false
		return func(_ context.Context, statement string) error {
			if statement == "COMMIT" || !inside && Writes(statement) {
				commits.Add(1)
			}
			inside = strings.HasPrefix(statement, "BEGIN") || inside && statement != "COMMIT" && statement != "ROLLBACK"
			return nil
		}
	}}))
}

// Writes reports whether a statement changes rows.
func Writes(statement string) bool {
	verb, _, _ := strings.Cut(strings.TrimSpace(statement), " ")
	return verb == "INSERT" || verb == "UPDATE" || verb == "DELETE"
}

type connector struct {
	driver driver.Driver
	dsn    string
	spy    func() Spy // for a new connection
}

func (c connector) Driver() driver.Driver { return c.driver }

func (c connector) Connect(context.Context) (driver.Conn, error) {
	inner, err := c.driver.Open(c.dsn)
	if err != nil {
		return nil, err
	}
	return watchedConn{inner.(fullConn), c.spy()}, nil
}

type fullConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
}

type watchedConn struct {
	fullConn
	spy Spy
}

func (c watchedConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.spy(ctx, query); err != nil {
		return nil, err
	}
	return c.fullConn.ExecContext(ctx, query, args)
}

func (c watchedConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.spy(ctx, query); err != nil {
		return nil, err
	}
	return c.fullConn.QueryContext(ctx, query, args)
}

func (c watchedConn) Prepare(query string) (driver.Stmt, error) {
	inner, err := c.fullConn.Prepare(query)
	if err != nil {
		return nil, err
	}
	return watchedStmt{inner.(fullStmt), query, c.spy}, nil
}

func (c watchedConn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := c.spy(ctx, "BEGIN"); err != nil {
		return nil, err
	}
	inner, err := c.fullConn.BeginTx(ctx, opts)
	if err != nil {
		return nil, err
	}
	return watchedTx{inner, func() error { return c.spy(ctx, "COMMIT") }}, nil
}

type fullStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

type watchedStmt struct {
	fullStmt
	query string
	spy   Spy
}

func (s watchedStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	if err := s.spy(ctx, s.query); err != nil {
		return nil, err
	}
	return s.fullStmt.ExecContext(ctx, args)
}

func (s watchedStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	if err := s.spy(ctx, s.query); err != nil {
		return nil, err
	}
	return s.fullStmt.QueryContext(ctx, args)
}

type watchedTx struct {
	driver.Tx
	beforeCommit func() error
}

func (t watchedTx) Commit() error {
	if err := t.beforeCommit(); err != nil {
		return errors.Join(err, t.Rollback())
	}
	return t.Tx.Commit()
}
