package pgtest

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
)

// A Cluster is a throwaway PostgreSQL server on loopback.
type Cluster struct {
	bin      string               // holds initdb and pg_ctl
	dir      string               // holds everything that the cluster writes
	attr     *syscall.SysProcAttr // who runs it
	port     int
	password string

	janitor  *exec.Cmd
	lifeline io.Closer // the janitor acts when this closes
}

// Start starts a cluster for this test alone, which the test may restart. It
// needs the installed binaries whatever LETHE_POSTGRES says, and is removed
// when the test ends.
func Start(tb testing.TB) *Cluster {
	tb.Helper()
	c, err := newCluster()
	need(tb, err)
	tb.Cleanup(func() {
		if err := c.remove(); err != nil {
			tb.Errorf("pgtest: %v", err)
		}
	})
	return c
}

// URL returns the URL of the cluster's one database, which starts empty. It
// stays the same across restarts.
func (c *Cluster) URL() string {
	return fmt.Sprintf("postgres://lethe:%s@%s/postgres?sslmode=disable", c.password, c.addr())
}

// Restart stops the server as a crash would, with no checkpoint and every
// connection cut, and returns once it has recovered and takes connections.
func (c *Cluster) Restart(tb testing.TB) {
	tb.Helper()
	if err := c.run("pg_ctl", "stop", "-D", "data", "-m", "immediate"); err != nil {
		tb.Fatalf("pgtest: %v", err)
	}
	if err := c.start(); err != nil {
		tb.Fatalf("pgtest: %v", err)
	}
}

func newCluster() (*Cluster, error) {
	bin, err := binaries()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "lethe-pg-")
	if err != nil {
		return nil, err
	}
	c := &Cluster{bin: bin, dir: dir, password: rand.Text()}
	if err := c.create(); err != nil {
		return nil, errors.Join(err, c.remove())
	}
	return c, nil
}

func (c *Cluster) create() (err error) {
	if c.attr, err = owner(c.dir); err != nil {
		return err
	}
	if err := c.startJanitor(); err != nil {
		return err
	}
	// The directory is private; the file must be readable by its new owner.
	if err := os.WriteFile(filepath.Join(c.dir, "password"), []byte(c.password), 0o644); err != nil {
		return err
	}
	if err := c.run("initdb", "-D", "data", "-U", "lethe", "-A", "password", "--pwfile=password",
		"-E", "UTF8", "--locale=C", "--no-sync"); err != nil {
		return err
	}
	// Ports below the ephemeral range cannot go to an outgoing connection
	// during a restart. One that is taken makes the start fail: try another.
	for range 5 {
		c.port = 20000 + mathrand.IntN(10000)
		if err = c.start(); err == nil {
			break
		}
	}
	return err
}

// startJanitor starts the process that stops the server and deletes its files.
// It waits for its input to close, which also happens if the test binary
// panics, times out or is killed.
func (c *Cluster) startJanitor() error {
	const script = `read -r _; "$1/pg_ctl" stop -D "$2/data" -m immediate; rm -rf "$2"`
	cmd := exec.Command("/bin/sh", "-c", script, "janitor", c.bin, c.dir)
	cmd.Dir, cmd.SysProcAttr = "/", c.attr
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	c.janitor, c.lifeline = cmd, lifeline
	return nil
}

func (c *Cluster) start() error {
	// Without fsync a commit still survives the server's crash, if not the machine's.
	options := fmt.Sprintf("-p %d -c listen_addresses=127.0.0.1 -c unix_socket_directories= "+
		"-c fsync=off -c max_connections=400", c.port)
	if err := c.run("pg_ctl", "start", "-D", "data", "-l", "log", "-w", "-t", "120", "-o", options); err != nil {
		log, _ := os.ReadFile(filepath.Join(c.dir, "log"))
		return fmt.Errorf("%w\n%s", err, log)
	}
	return nil
}

func (c *Cluster) remove() error {
	if c.janitor == nil {
		return os.RemoveAll(c.dir)
	}
	if err := errors.Join(c.lifeline.Close(), c.janitor.Wait()); err != nil {
		return fmt.Errorf("removing the cluster in %s: %w", c.dir, err)
	}
	return nil
}

func (c *Cluster) addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(c.port)) }

func (c *Cluster) run(program string, args ...string) error {
	cmd := exec.Command(filepath.Join(c.bin, program), args...)
	cmd.Dir, cmd.SysProcAttr = c.dir, c.attr
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w\n%s", program, args[0], err, out)
	}
	return nil
}

// binaries finds the directory of the server's programs. Debian keeps them off
// the PATH, one directory a version.
func binaries() (string, error) {
	if path, err := exec.LookPath("pg_ctl"); err == nil {
		return filepath.Dir(path), nil
	}
	if paths, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pg_ctl"); len(paths) > 0 {
		return filepath.Dir(paths[len(paths)-1]), nil
	}
	return "", fmt.Errorf("%w: pg_ctl is neither on the PATH nor under /usr/lib/postgresql; install it, or set LETHE_POSTGRES", errUnavailable)
}
