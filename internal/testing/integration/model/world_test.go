package model

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

const (
	server   = "example.org"
	stranger = "@zed:remote.example"
	password = "secret"
	indexLag = 5 * time.Second
)

// A moment orders whatever happens in a run.
type moment int

const never moment = math.MaxInt

// A span is when a request was under way, and how it was answered.
type span struct {
	began, ended moment
	status       int // 0 if its process died
}

func (s span) ok() bool { return s.status == http.StatusOK }

// refused says that the request must have changed nothing.
func (s span) refused() bool { return s.status/100 == 4 }

// A world is a homeserver, its clients, and a record of what they did. The
// oracle reads that record, and of the library only what it is judging.
type world struct {
	schedule
	host      *lethetest.Host
	store     *memstore.Store
	data      accountdata.Store // one of the two
	processes [processes]*process
	tasks     []*task
	current   atomic.Pointer[task]
	now       moment

	users    []*user
	rooms    []matrix.RoomID
	events   []*event
	byID     map[matrix.EventID]*event
	messages []*event
	requests []*request

	trace    []string
	problems []string
	seen     map[string]int // what the run got to exercise
}

// An event is what the world knows of one that the host stored.
type event struct {
	matrix.Event
	stored    moment
	delivered moment // when the hook first took it
	ours      bool   // the library sent it

	moderators []matrix.UserID // of a power levels event

	relation          // of a message
	parent     *event // nil unless the message names one
	indexed    time.Time
	redactions []*sentRedaction
}

type user struct {
	id      matrix.UserID
	token   string
	binding deactivation.Binding
	client

	forgets       map[matrix.RoomID][]*span
	writes        map[accountdata.Key][]*dataWrite
	deactivations []*closing
	locked        moment
	unbound       bool
}

func newWorld(s schedule, seen map[string]int) *world {
	w := &world{schedule: s, host: lethetest.NewHost(server), store: memstore.New(), byID: map[matrix.EventID]*event{}, seen: seen}
	if w.data = w.host; s.OwnLog {
		w.data = w.store
	}
	w.host.Subscribe(func(_ context.Context, e matrix.Event) error {
		w.byID[e.ID] = &event{Event: e, stored: w.tick(), delivered: never}
		w.events = append(w.events, w.byID[e.ID])
		return nil
	})
	for i := range w.processes {
		w.processes[i] = w.newProcess()
	}
	for _, name := range []string{"alice", "bob", "carol"} {
		u := &user{
			id: matrix.UserID("@" + name + ":" + server), locked: never,
			binding: deactivation.Binding{Medium: "email", Address: name + "@example.org", IDServer: "id.example.org"},
			forgets: map[matrix.RoomID][]*span{}, writes: map[accountdata.Key][]*dataWrite{},
		}
		w.host.SetAccount(u.id, lethetest.Account{Password: password, DisplayName: name, Bindings: []deactivation.Binding{u.binding}})
		u.token, u.replica.AutoForget = w.host.Login(u.id), s.AutoForget
		w.users = append(w.users, u)
	}
	w.furnish()
	return w
}

// furnish makes rooms that Alice created, Bob joined and Carol mostly joined, and
// a conversation, so that the first request already has something to act on.
func (w *world) furnish() {
	alice, bob, carol := w.users[0].id, w.users[1].id, w.users[2].id
	for i, version := range []string{"10", "12", "11"} {
		room := w.host.CreateRoom(alice, version)
		w.rooms = append(w.rooms, room)
		w.host.SetMembership(room, bob, bob, matrix.Join)
		if i < 2 {
			w.host.SetMembership(room, carol, carol, matrix.Join)
		}
	}
	root := w.say(w.rooms[0], bob, nil, relation{}, 0)
	other := w.say(w.rooms[1], alice, nil, relation{}, 0)
	reply := w.say(root.Room, carol, root, thread, 0)
	w.say(root.Room, bob, root, edit, 0)
	w.say(root.Room, stranger, root, reaction, 0)
	w.say(root.Room, carol, reply, edit, 0)
	w.say(other.Room, bob, other, thread, 0)
	for _, e := range w.events {
		e.delivered = w.tick()
	}
	w.trace = nil
}

func (w *world) newProcess() *process {
	s := seams{w}
	l, err := lethe.New(lethe.Config{
		ServerName: server, Store: s,
		AccountData:  &accountdata.Config{Store: s},
		Redaction:    &redaction.Config{Host: s, Batch: 2, IndexLag: indexLag, Descendants: w.Descendants},
		Membership:   &membership.Config{Host: s, AutoForget: w.AutoForget},
		Erasure:      &erasure.Config{Host: s},
		Deactivation: &deactivation.Config{Host: s, Accounts: s, Auth: deactivation.PasswordAuth(s), Unbinder: s, Batch: 2},
		HTTP:         clientapi.Config{Auth: w.host},
		// The shortest back-off has no jitter, so a schedule repeats exactly.
		Queue: queue.Config{MinBackoff: time.Nanosecond, MaxBackoff: time.Nanosecond},
	})
	if err != nil {
		panic(err)
	}
	return &process{Lethe: l, handler: l.Middleware(w.host)}
}

func (w *world) tick() moment {
	w.now++
	return w.now
}

func (w *world) user(id matrix.UserID) *user {
	return w.users[slices.IndexFunc(w.users, func(u *user) bool { return u.id == id })]
}

func (w *world) logf(format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf(format, args...))
}

func (w *world) require(holds bool, format string, args ...any) {
	if !holds {
		w.problems = append(w.problems, fmt.Sprintf(format, args...))
	}
}

func serve(ctx context.Context, p *process, u *user, method, path, body string) *httptest.ResponseRecorder {
	r, err := http.NewRequestWithContext(ctx, method, "/_matrix/client/v3"+path, io.NopCloser(strings.NewReader(body)))
	if err != nil {
		panic(err)
	}
	r.Header.Set("Authorization", "Bearer "+u.token)
	response := httptest.NewRecorder()
	p.handler.ServeHTTP(response, r)
	return response
}

// request makes a request as a task, fills in s, and then passes on the body.
func (w *world) request(a action, u *user, s *span, method, path, body string, then func(response []byte)) {
	w.logf("%s %s %s %s", u.id, method, path, body)
	w.start(a, func(ctx context.Context, t *task) {
		*s = span{began: t.began, ended: never}
		response := serve(ctx, t.process, u, method, path, body)
		w.await(t)
		if s.ended = w.tick(); !t.dead.Load() {
			s.status = response.Code
		}
		w.logf("  %s gets %d for %s", u.id, s.status, path)
		w.require(s.status < 500 || t.struck, "%s %s failed, and no fault was injected", method, path)
		then(response.Body.Bytes())
	})
}

// run plays the schedule, lets things become quiet, and judges them.
func (w *world) run() {
	for _, a := range w.Actions {
		w.play(a)
	}
	w.logf("no more faults")
	for w.resume(action{}) {
	}
	if len(w.tasks) > 0 {
		panic("deadlock:\n" + strings.Join(w.trace, "\n"))
	}
	w.settle()
	w.judgeRedactions()
	for _, u := range w.users {
		fate := w.judgeDeactivation(u)
		w.judgeAccountData(u, fate)
		w.judgeClient(u)
		w.judgeForgets(u, fate)
	}
}

// settle does the work, and then makes the deliveries, until neither is left.
// In that order, the hook cannot make up for what a scan should have found.
func (w *world) settle() {
	ctx := context.Background()
	for round := range 100 {
		w.work(action{}, 100)
		jobs, _ := seq.Collect(w.store.Jobs(ctx, queue.Filter{State: queue.Pending}))
		if len(jobs) > 0 {
			next := slices.MinFunc(jobs, func(a, b queue.Job) int { return a.Due.Compare(b.Due) })
			w.sleep(max(time.Until(next.Due), time.Duration(round/10)*20*time.Minute)) // some jobs wait for an hour
			continue
		}
		owed := w.owed()
		if len(owed) == 0 {
			return
		}
		w.deliver(action{}, owed...)
	}
	w.require(false, "the work never ends")
}

func (w *world) sleep(d time.Duration) {
	w.logf("%v pass", d)
	time.Sleep(d)
	w.catchUp()
}

func (w *world) owed() []*event {
	return slices.DeleteFunc(slices.Clone(w.events), func(e *event) bool { return e.delivered != never })
}

func (w *world) play(a action) {
	u, room := choose(w.users, a.User), choose(w.rooms, a.Pick)
	switch a.Verb {
	case work:
		w.work(a, 1+a.Kind%6)
	case deliver:
		if owed := w.owed(); len(owed) > 0 {
			w.deliver(a, owed[len(owed)-1-a.Pick%len(owed)])
		}
	case redeliver:
		w.deliver(a, w.events[len(w.events)-1-a.Pick%len(w.events)])
	case wait:
		w.sleep(choose([]time.Duration{time.Second, indexLag, 100 * time.Millisecond, 20 * time.Second, time.Minute}, a.Kind))
	case resume:
		w.resume(a)
	case restart:
		w.logf("process %d restarts", a.Process)
		w.restart(a.Process)
	case post:
		w.post(a)
	case promote:
		w.promote(room, a.Kind)
	case move:
		w.move(u, room, a.Kind)
	case redact:
		w.redact(a, u)
	case retry:
		if len(w.requests) > 0 {
			w.attempt(a, choose(w.requests, a.Pick))
		}
	case leave:
		w.request(a, u, new(span), http.MethodPost, "/rooms/"+string(room)+"/leave", "", func([]byte) {})
	case forget:
		w.forget(a, u, room)
	case deactivate:
		w.deactivate(a, u)
	case write:
		w.write(a, u)
	case poll:
		w.poll(a, u, a.Kind%6 == 5)
	case prune:
		w.logf("tombstones are pruned")
		w.start(a, func(ctx context.Context, t *task) { _ = t.AccountData.Prune(ctx, time.Now().Add(time.Second)) })
	}
}

func (w *world) work(a action, steps int) {
	w.logf("process %d works for %d steps", a.Process, steps)
	w.start(a, func(ctx context.Context, t *task) {
		for range steps {
			if ran, _ := t.Queue.Step(ctx); !ran {
				return
			}
		}
	})
}

// deliver passes events to the hook as they were when the host stored them.
func (w *world) deliver(a action, events ...*event) {
	w.start(a, func(ctx context.Context, t *task) {
		for _, e := range events {
			w.logf("%s reaches the hook", e.ID)
			err := t.OnEvent(ctx, e.Event)
			if w.await(t); err == nil && !t.dead.Load() {
				e.delivered = min(e.delivered, w.tick())
			}
		}
	})
}

// noteSent records what the library asked the host to send.
func (w *world) noteSent(t *task, out matrix.Outgoing, sent matrix.Sent) {
	w.logf("  %s sends %s %s%s in %s: %s %v", out.Sender, out.Type, out.Content, out.Redacts, out.Room, sent.ID, sent.Err)
	e := w.byID[sent.ID]
	switch {
	case sent.Err != nil:
	case e.ours:
		w.seen["a repeated key"]++
	case out.Type == "m.room.redaction":
		e.ours = true
		w.noteRedaction(t, out, e)
	default:
		e.ours = true
	}
}
