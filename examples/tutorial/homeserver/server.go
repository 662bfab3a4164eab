// Package homeserver is a small Matrix homeserver on SQLite. It knows nothing of
// lethe, and stands for the server that you already have.
package homeserver

import (
	"cmp"
	"context"
	"database/sql"
	_ "embed" // for the schema
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"sync"

	"golang.org/x/crypto/bcrypt"
	_ "modernc.org/sqlite" // the driver
)

//go:embed schema.sql
var schema string

// Config configures a [Server].
type Config struct {
	Name   string // what follows the colon in user IDs
	Path   string // of the database file
	Logger *slog.Logger

	PasswordCost     int // of bcrypt; default 10
	GuessesPerMinute int // at a password, from one address; default 10
}

// A Server is a homeserver. It is safe for concurrent use.
type Server struct {
	Config
	DB *sql.DB

	// Committed receives a value after each commit, unless it holds one already.
	// It is for one consumer of the events table.
	Committed chan struct{}

	guesses guesses
	mu      sync.Mutex
	changed chan struct{} // closed and replaced after each commit, to wake every sync
}

// Open opens or creates a server's database. The caller closes the field DB.
func Open(ctx context.Context, cfg Config) (*Server, error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	cfg.PasswordCost = cmp.Or(cfg.PasswordCost, bcrypt.DefaultCost)
	cfg.GuessesPerMinute = cmp.Or(cfg.GuessesPerMinute, 10)

	// A transaction takes the write lock at its start, and waits for it. Readers
	// never wait. What is deleted is overwritten.
	const options = "?_txlock=immediate&_pragma=busy_timeout(30000)&_pragma=journal_mode(WAL)&_pragma=secure_delete(ON)"
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(cfg.Path)+options)
	if err != nil {
		return nil, err
	}
	db.SetMaxIdleConns(8) // a new connection has to read the schema
	if _, err := db.ExecContext(ctx, schema); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", cfg.Path, err), db.Close())
	}
	return &Server{Config: cfg, DB: db, Committed: make(chan struct{}, 1), changed: make(chan struct{})}, nil
}

// Transact runs f in a transaction. If f succeeds, Transact commits, and wakes
// whoever waits for news.
func (s *Server) Transact(ctx context.Context, f func(tx *sql.Tx) error) error {
	tx, err := s.DB.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it fails after a commit
	if err := f(tx); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil {
		return err
	}
	select {
	case s.Committed <- struct{}{}:
	default:
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.changed)
	s.changed = make(chan struct{})
	return nil
}

// Exec runs SQL in a transaction of its own.
func (s *Server) Exec(ctx context.Context, query string, args ...any) error {
	return s.Transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, query, args...)
		return err
	})
}

func (s *Server) nextChange() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.changed
}

// A querier is a *sql.DB or a *sql.Tx.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// eachRow calls scan for each row of a query's result.
func eachRow(ctx context.Context, db querier, scan func(*sql.Rows) error, query string, args ...any) error {
	rows, err := db.QueryContext(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close() //nolint:errcheck // Err tells
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// An Error is a refusal that the client may read.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"errcode"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Code + ": " + e.Message }

func forbidden(message string) error { return &Error{403, "M_FORBIDDEN", message} }
