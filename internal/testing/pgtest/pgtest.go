// Package pgtest gives tests a PostgreSQL database.
//
// It uses the server that the environment variable LETHE_POSTGRES names, as a
// postgres:// URL of a role that may create databases. Without one it starts a
// throwaway cluster on loopback from the installed binaries. With neither the
// test is skipped, or fails if CI is set.
//
// The package imports no driver: the test binary must link one that registers
// as "pgx" or "postgres".
package pgtest

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// errUnavailable marks a machine that has no PostgreSQL, as opposed to one on
// which it fails.
var errUnavailable = errors.New("no PostgreSQL")

// shared is the cluster behind URL, started on first use.
var shared struct {
	once    sync.Once
	cluster *Cluster
	err     error
}

// Main runs the tests, then removes the cluster that URL started, and returns
// the exit code. Call it from TestMain. A binary that dies without returning
// from Main is cleaned up after too, a moment later.
func Main(m *testing.M) int {
	code := m.Run()
	if shared.cluster != nil {
		if err := shared.cluster.remove(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
			return max(code, 1)
		}
	}
	return code
}

// URL returns the URL of a new, empty database, which is dropped when the test
// ends. All tests of a binary share one server. It is safe for parallel tests.
func URL(tb testing.TB) string {
	tb.Helper()
	server := os.Getenv("LETHE_POSTGRES")
	if server == "" {
		shared.once.Do(func() { shared.cluster, shared.err = newCluster() })
		need(tb, shared.err)
		server = shared.cluster.URL()
	}
	u, err := url.Parse(server)
	if err != nil || (u.Scheme != "postgres" && u.Scheme != "postgresql") {
		// The value may hold a password, so neither it nor err is shown.
		tb.Fatal("pgtest: LETHE_POSTGRES is not a postgres:// URL")
	}
	name := "lethe_" + strings.ToLower(rand.Text())
	if err := execute(server, "CREATE DATABASE "+name+" TEMPLATE template0"); err != nil {
		tb.Fatalf("pgtest: creating a database: %v", err)
	}
	tb.Cleanup(func() {
		// FORCE, because a killed process leaves its sessions behind for a while.
		if err := execute(server, "DROP DATABASE "+name+" WITH (FORCE)"); err != nil {
			tb.Errorf("pgtest: dropping %s: %v", name, err)
		}
	})
	query := u.Query()
	query.Del("dbname") // it would override the path
	u.Path, u.RawQuery = "/"+name, query.Encode()
	return u.String()
}

// need ends the test unless err is nil.
func need(tb testing.TB, err error) {
	tb.Helper()
	switch {
	case err == nil:
	case errors.Is(err, errUnavailable) && os.Getenv("CI") == "":
		tb.Skipf("pgtest: %v", err)
	default:
		tb.Fatalf("pgtest: %v", err)
	}
}

func execute(server, statement string) error {
	drivers := sql.Drivers()
	i := slices.IndexFunc(drivers, func(name string) bool { return name == "pgx" || name == "postgres" })
	if i < 0 {
		return errors.New(`the test binary links no driver named "pgx" or "postgres"`)
	}
	db, err := sql.Open(drivers[i], server)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	_, err = db.ExecContext(ctx, statement)
	return errors.Join(err, db.Close())
}
