//go:build unix

package crash

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/queue"
)

// A cluster is one homeserver: a host, a database, and worker processes.
type cluster struct {
	t     *testing.T
	db    sqlrig.Database
	host  *lethetest.Host
	store *sqlstore.Store
	lethe *lethe.Lethe // for the event hook and an operator's calls; it runs no job

	unbound sync.Map // the bindings that the identity server has dropped
	files   sync.Map // the host's files, by the ID of their room or upload

	gate    sync.Mutex // held from when a moment comes until the test resumes
	seen    int        // calls that count towards the next moment
	reached chan chan<- error

	mu      sync.Mutex
	moments []moment
}

// A moment is the nth call of a method since the moment before. Besides the
// host's methods there are "write" and "commit", on the database.
type moment struct {
	method string
	nth    int
	done   bool // the call has taken effect, and the worker has not heard
}

func newCluster(t *testing.T, db sqlrig.Database) *cluster {
	c := &cluster{t: t, db: db, host: lethetest.NewHost(sqlrig.ServerName), store: db.Store(t), reached: make(chan chan<- error)}
	cfg := sqlrig.Config(c.store, c.host)
	cfg.Redaction.EventsBy, cfg.Redaction.RoomsOf = c.host.EventsBy, c.host.RoomsOf
	c.lethe = sqlrig.Lethe(t, cfg)
	return c
}

// plan makes the workers stop at each moment in turn.
func (c *cluster) plan(moments ...moment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.moments = append(c.moments, moments...)
}

// await waits for the next moment. The host answers no worker until the test
// sends the outcome of the call that was stopped: nil, for its real one.
func (c *cluster) await() chan<- error {
	c.t.Helper()
	select {
	case resume := <-c.reached:
		return resume
	case <-time.After(2 * time.Minute):
		c.t.Fatal("the workers never came to the planned moment")
		return nil
	}
}

var errDead = errors.New("the caller is dead")

// pass lets a call through the gate, or returns the error that it is to get.
func (c *cluster) pass(w *worker, method string, done bool) (err error) {
	// Leases are renewed also while the gate is shut.
	if database := method == "write" || method == "commit"; database && c.next().method != method {
		return nil
	}
	c.gate.Lock()
	defer c.gate.Unlock()
	if next := c.next(); !w.dead.Load() && next.method == method && next.done == done {
		if c.seen++; c.seen == next.nth {
			err = c.stop()
		}
	}
	if w.dead.Load() {
		return errDead
	}
	return err
}

func (c *cluster) next() moment {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.moments) == 0 {
		return moment{}
	}
	return c.moments[0]
}

// stop hands the next moment to the test, and returns the test's verdict.
func (c *cluster) stop() (err error) {
	resume, ended := make(chan error, 1), c.t.Context().Done()
	select {
	case c.reached <- resume:
	case <-ended:
	}
	select {
	case err = <-resume:
	case <-ended:
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.moments, c.seen = c.moments[1:], 0
	return err
}

// serve answers one call of a worker's.
func (c *cluster) serve(w *worker, r *http.Request) (reply, error) {
	var args call
	method := strings.TrimPrefix(r.URL.Path, "/")
	if err := json.NewDecoder(r.Body).Decode(&args); err != nil {
		return reply{}, err
	}
	if err := c.pass(w, method, false); err != nil {
		return reply{}, err
	}
	switch method {
	case "Unbind":
		c.unbound.Store(args.Binding, true)
	case "DeleteFile":
		c.files.Delete(args.Name)
	case "write":
		w.writes.Add(1)
	}
	result, err := answer(r.Context(), c.host, method, args)
	return result, errors.Join(err, c.pass(w, method, true))
}

type worker struct {
	*exec.Cmd
	url    string
	stdin  io.Closer
	dead   atomic.Bool
	writes atomic.Int64 // statements that it has tried
}

// start returns a worker once it is ready for requests.
func (c *cluster) start(s settings) *worker {
	t := c.t
	binary, err := os.Executable()
	sqlrig.Check(t, err)
	w := &worker{Cmd: exec.Command(binary)}
	host := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if result, err := c.serve(w, r); err != nil {
			http.Error(out, err.Error(), http.StatusInternalServerError)
		} else {
			_ = json.NewEncoder(out).Encode(result) // the worker may be dead by now
		}
	}))
	t.Cleanup(host.Close)

	s.Database, s.Host = c.db, remote(host.URL)
	text, err := json.Marshal(s)
	sqlrig.Check(t, err)
	w.Env = append(os.Environ(), workerVariable+"="+string(text), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	w.Stderr = os.Stderr
	w.stdin, err = w.StdinPipe()
	sqlrig.Check(t, err)
	stdout, err := w.StdoutPipe()
	sqlrig.Check(t, err)
	sqlrig.Check(t, w.Start())
	t.Cleanup(func() { c.kill(w) })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	sqlrig.Check(t, err)
	w.url = strings.TrimSpace(line)
	return w
}

// kill sends SIGKILL, and fails the test if a worker had died of anything else.
func (c *cluster) kill(workers ...*worker) {
	for _, w := range workers {
		if w.dead.Swap(true) {
			continue
		}
		err := errors.Join(w.Process.Signal(syscall.SIGKILL), w.Wait())
		if w.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
			c.t.Errorf("a worker ended by itself: %v", err)
		}
	}
}

// request returns the body of a 200.
func (c *cluster) request(w *worker, token, method, path, body string) (string, error) {
	req, err := http.NewRequestWithContext(c.t.Context(), method, w.url+"/_matrix/client/v3"+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	req.Header.Set("Authorization", "Bearer "+token)
	status, answer, err := do(req)
	if err == nil && status != http.StatusOK {
		err = fmt.Errorf("%d %s", status, answer)
	}
	return string(answer), err
}

// finish waits until nothing is pending, when nothing may be given up either.
func (c *cluster) finish() {
	c.t.Helper()
	sqlrig.Await(c.t, "the workers to finish", func() bool { return sqlrig.Idle(c.t.Context(), c.store) })
	for _, job := range sqlrig.Jobs(c.t, c.store, queue.Filter{}) {
		c.t.Errorf("a job of the kind %s is %s: %s", job.Kind, job.State, job.Reason)
	}
}
