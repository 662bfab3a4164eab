//go:build unix

package crash

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/internal/testing/pgtest"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

// A survive function has workers finish what is queued, with a disaster at each
// moment. After the last, the host stores the event that late returns, if any.
type survive func(late func() matrix.Event, moments ...moment)

type disaster struct {
	dialect       sqlstore.Dialect
	workers       int
	kill, restart bool
}

// eachKill is the quick part of eachDisaster.
func eachKill(t *testing.T, test func(*testing.T, *cluster, survive)) {
	each(t, test, map[string]disaster{
		"one worker killed on sqlite":    {dialect: sqlstore.SQLite, workers: 1, kill: true},
		"two workers killed on postgres": {dialect: sqlstore.PostgreSQL, workers: 2, kill: true},
	})
}

func eachDisaster(t *testing.T, test func(*testing.T, *cluster, survive)) {
	eachKill(t, test)
	each(t, test, map[string]disaster{
		"two workers killed on sqlite":                     {dialect: sqlstore.SQLite, workers: 2, kill: true},
		"postgres restarted under two workers":             {dialect: sqlstore.PostgreSQL, workers: 2, restart: true},
		"postgres restarted as its two workers are killed": {dialect: sqlstore.PostgreSQL, workers: 2, kill: true, restart: true},
	})
}

func each(t *testing.T, test func(*testing.T, *cluster, survive), disasters map[string]disaster) {
	for name, setup := range disasters {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var server *pgtest.Cluster
			var db sqlrig.Database
			if setup.restart {
				server = pgtest.Start(t)
				db = sqlrig.Database{Dialect: setup.dialect, Driver: "pgx", DSN: server.URL()}
			} else {
				db = sqlrig.New(t, setup.dialect)
			}
			c := newCluster(t, db)
			test(t, c, func(late func() matrix.Event, moments ...moment) {
				var workers []*worker
				staff := func() {
					for len(workers) < setup.workers {
						workers = append(workers, c.start(settings{}))
					}
				}
				c.plan(moments...)
				staff()
				for i := range moments {
					resume := c.await()
					if setup.kill {
						c.kill(workers...)
						workers = nil
					}
					if setup.restart {
						server.Restart(t)
					}
					// This outlasts the test's own broken connections, too.
					sqlrig.Await(t, "unfinished work to be found in the store", func() bool {
						for _, err := range c.store.Jobs(t.Context(), queue.Filter{State: queue.Pending}) {
							return err == nil
						}
						return false
					})
					staff()
					resume <- nil
					if i == len(moments)-1 && late != nil {
						c.deliver(late())
					}
				}
				c.finish()
			})
		})
	}
}

// deliver calls the event hook as a host does: until it succeeds.
func (c *cluster) deliver(e matrix.Event) {
	sqlrig.Await(c.t, "the hook to take an event", func() bool { return c.lethe.OnEvent(c.t.Context(), e) == nil })
}

func TestRedactionsThatWereAnsweredSurvive(t *testing.T) {
	t.Parallel()
	eachDisaster(t, func(t *testing.T, c *cluster, survive survive) {
		children := 20 * batch
		thread, token := sqlrig.Thread(c.host, children), c.host.Login(sqlrig.Alice)
		bystander := sqlrig.Message(c.host, thread.Room, sqlrig.Bob, "not in the thread")
		redact := func() string {
			w := c.start(settings{Idle: true})
			defer c.kill(w)
			answer, err := c.request(w, token, http.MethodPut, fmt.Sprintf("/rooms/%s/redact/%s/txn", thread.Room, thread.Target), `{"with_rel_types":["m.thread"]}`)
			sqlrig.Check(t, err)
			return answer
		}
		first := redact()

		survive(func() matrix.Event { return c.host.Add(sqlrig.Reply(thread.Room, thread.Target)) },
			moment{"Children", 1, true}, moment{"commit", 1, false}, moment{"Send", 3, false}, moment{"Send", 3, true})

		if got := sqlrig.Readable(c.host, thread.Room); !slices.Equal(got, []matrix.EventID{bystander}) {
			t.Errorf("%v can still be read, want only %v", got, bystander)
		}
		if again := redact(); again != first {
			t.Errorf("another process answers the same transaction with %s, want %s", again, first)
		}
		redactions := slices.DeleteFunc(c.host.Timeline(thread.Room), func(e matrix.Event) bool { return e.Type != matrix.TypeRedaction })
		if want := children + 2; len(redactions) != want {
			t.Errorf("%d redactions were sent, want %d: the root, its children and the late one", len(redactions), want)
		}
	})
}

// An account is Alice's, with something in it for each step of a deactivation.
type account struct {
	*cluster
	token   string
	rooms   []matrix.RoomID // to be left
	banned  matrix.RoomID
	binding deactivation.Binding
	data    accountdata.Key
}

func newAccount(c *cluster) *account {
	a := &account{
		cluster: c,
		rooms:   slices.Concat(sqlrig.Rooms(c.host, 12*batch, matrix.Join), sqlrig.Rooms(c.host, 2, matrix.Invite), sqlrig.Rooms(c.host, 1, matrix.Knock)),
		banned:  sqlrig.Rooms(c.host, 1, matrix.Ban)[0],
		binding: deactivation.Binding{Medium: "email", Address: "alice@mail.example", IDServer: "id.example"},
		data:    accountdata.Key{User: sqlrig.Alice, Type: "m.direct"},
	}
	c.host.SetAccount(sqlrig.Alice, lethetest.Account{DisplayName: "Alice", Bindings: []deactivation.Binding{a.binding}})
	a.token = c.host.Login(sqlrig.Alice)
	sqlrig.Check(c.t, c.lethe.AccountData.Set(c.t.Context(), a.data, []byte(`{"a":1}`)))
	return a
}

func (a *account) deactivate(w *worker) (string, error) {
	return a.request(w, a.token, http.MethodPost, "/account/deactivate", `{"erase":true}`)
}

func (a *account) checkGone() {
	t := a.t
	sqlrig.CheckLeft(t, a.lethe, a.host, a.rooms)
	if timeline := a.host.Timeline(a.banned); timeline[len(timeline)-1].Membership() != matrix.Ban {
		t.Error("the ban did not stay")
	}
	if got, _ := a.host.Account(sqlrig.Alice); !cmp.Equal(got, lethetest.Account{Locked: true}) {
		t.Errorf("the account is %+v, want it locked and empty", got)
	}
	if _, ok := a.unbound.Load(a.binding); !ok {
		t.Error("the 3PID is still bound")
	}
	if content, err := a.store.AccountData(t.Context(), a.data); !accountdata.IsTombstone(content) {
		t.Errorf("the account data is %s, with the error %v; want a tombstone", content, err)
	}
	if erasures, err := a.store.Erasures(t.Context(), []matrix.UserID{sqlrig.Alice}); len(erasures) != 1 {
		t.Errorf("the erasures are %v, with the error %v; want one", erasures, err)
	}
}

func TestADeactivationThatWasAnsweredSurvives(t *testing.T) {
	t.Parallel()
	eachDisaster(t, func(t *testing.T, c *cluster, survive survive) {
		a, w := newAccount(c), c.start(settings{Idle: true})
		c.plan(moment{"Unbind", 1, false})
		go func() { <-c.reached <- errors.New("the identity server is down") }()
		if answer, err := a.deactivate(w); !strings.Contains(answer, "no-support") {
			t.Fatalf("got %s and the error %v, want a 200 that leaves the unbinding for later", answer, err)
		}
		c.kill(w)

		invite := func() matrix.Event {
			room := c.host.CreateRoom(sqlrig.Bob, "11")
			a.rooms = append(a.rooms, room)
			return c.host.SetMembership(room, sqlrig.Bob, sqlrig.Alice, matrix.Invite)
		}
		survive(invite, moment{"Rooms", 1, true}, moment{"Send", 2, false}, moment{"Send", 2, true}, moment{"commit", 1, false})
		a.checkGone()
	})
}

func TestADeactivationOutlivesTheProcessThatWasAnsweringIt(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, db sqlrig.Database) {
		c := newCluster(t, db)
		a, w, outcome := newAccount(c), c.start(settings{Idle: true}), make(chan error, 1)
		c.plan(moment{"Lock", 1, false})
		go func() {
			_, err := a.deactivate(w)
			outcome <- err
		}()
		resume := c.await()
		c.kill(w)
		if resume <- nil; <-outcome == nil {
			t.Fatal("a dead process answered")
		}
		// Workers would give the request 25 seconds to turn out dead.
		for _, job := range sqlrig.Jobs(t, c.store, queue.Filter{}) {
			_, err := c.lethe.Queue.Retry(t.Context(), job.ID)
			sqlrig.Check(t, err)
		}
		c.start(settings{})
		c.finish()
		a.checkGone()
	})
}

// freeze stops a process at a time when it is not writing to SQLite, where it
// would keep every other writer out.
func (c *cluster) freeze(w *worker) {
	if c.db.Dialect == sqlstore.SQLite {
		db := c.db.Pool(c.t)
		db.SetMaxOpenConns(1)
		sqlrig.Exec(c.t, db, "PRAGMA busy_timeout = 60000; BEGIN IMMEDIATE")
		defer sqlrig.Exec(c.t, db, "ROLLBACK")
	}
	sqlrig.Check(c.t, w.Process.Signal(syscall.SIGSTOP))
	_, err := syscall.Wait4(w.Process.Pid, nil, syscall.WUNTRACED, nil)
	sqlrig.Check(c.t, err)
}

func TestAStalledWorkerCannotOverwriteItsSuccessor(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, db sqlrig.Database) {
		c := newCluster(t, db)
		thread := sqlrig.Thread(c.host, 0)
		_, err := c.lethe.Redaction.Redact(t.Context(), thread)
		sqlrig.Check(t, err)
		sqlrig.Finish(t, c.lethe, c.store)
		c.deliver(c.host.Add(sqlrig.Reply(thread.Room, thread.Target))) // the one job

		c.plan(moment{"Send", 1, false}, moment{"Send", 1, false})
		stalled := c.start(settings{Patient: true})
		resume := c.await()
		c.freeze(stalled)
		resume <- errors.New("the stalled worker's outcome")

		successor := c.start(settings{Patient: true})
		c.await() <- errors.New("the successor's outcome")
		var progress []queue.Job
		sqlrig.Await(t, "the successor to save its outcome", func() bool {
			progress = sqlrig.Jobs(t, c.store, queue.Filter{})
			return len(progress) == 1 && strings.Contains(progress[0].Reason, "the successor's")
		})
		c.kill(successor)

		// A worker that shuts down first saves what it has.
		writes := stalled.writes.Load()
		sqlrig.Check(t, errors.Join(stalled.Process.Signal(syscall.SIGCONT), stalled.stdin.Close(), stalled.Wait()))
		stalled.dead.Store(true)
		if stalled.writes.Load() == writes {
			t.Error("the stalled worker never tried to write")
		}
		if diff := cmp.Diff(progress, sqlrig.Jobs(t, c.store, queue.Filter{})); diff != "" {
			t.Errorf("the stalled worker changed the job (-before +after):\n%s", diff)
		}
	})
}
