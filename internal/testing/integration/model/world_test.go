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
	second   = "second.example"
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
	store     store
	data      accountdata.Store // one of the two
	processes [processes]*process
	tasks     []*task
	current   atomic.Pointer[task]
	now       moment

	users    []*user
	outsider *user // reads, and is never a member
	rooms    []matrix.RoomID
	events   []*event
	byID     map[matrix.EventID]*event
	messages []*event
	requests []*request
	sweeps   []*sweeping
	standing []*event // those of events that bear on permission, and the suspensions
	quiet    bool     // all work is done, and all events are delivered

	purged    map[matrix.RoomID]bool
	overtaken map[matrix.RoomID]bool // other tasks were under way at the purge

	causes  map[queue.ID]cause // of the jobs that wait to be claimed
	changes int                // counts whatever might alter what a client reads
	glanced int                // the count at the last glance

	trace    []string
	problems []string
	seen     map[string]int // what the run got to exercise
}

// A store is all of lethe's own tables.
type store interface {
	lethe.Store
	accountdata.Store
	accountdata.Log
	queue.FullStore
	redaction.OrderLister
	redaction.ReportStore
}

// An event is what the world knows of one that the host stored.
type event struct {
	matrix.Event
	stored    moment
	at        time.Time // the same by the clock
	delivered moment    // when the hook first took it
	ours      bool      // the library sent it

	offered, taken [processes]bool // by each process's hook

	moderators []matrix.UserID // of a power levels event
	suspends   *user           // of a change in the host's veto, which is no event of a room

	relation          // of a message
	parent     *event // nil unless the message names one
	indexed    time.Time
	word       []byte // which only this message holds
	mention    []byte // its ID as the event itself has it, and no relation does
	text       []byte // as it is served before its redaction
	redactions []*sentRedaction
}

type user struct {
	id      matrix.UserID
	token   string
	binding deactivation.Binding
	client
	suspended bool

	forgets       map[matrix.RoomID][]*span
	writes        map[accountdata.Key][]*dataWrite
	deactivations []*closing // since the last reactivation
	locked        moment
	unbound       bool

	closings  []*closing // all
	reopening *reopening // until a reactivation succeeds
	reopened  moment     // when the last did
}

func newWorld(s schedule, store store, seen map[string]int) *world {
	w := &world{
		schedule: s, host: lethetest.NewHost(server), store: store, seen: seen,
		byID: map[matrix.EventID]*event{}, causes: map[queue.ID]cause{},
		purged: map[matrix.RoomID]bool{}, overtaken: map[matrix.RoomID]bool{},
	}
	if w.data = w.host; s.OwnLog {
		w.data = w.store
	}
	w.host.Subscribe(func(_ context.Context, e matrix.Event) error {
		w.byID[e.ID] = &event{Event: e, stored: w.tick(), at: time.Now(), delivered: never}
		w.events = append(w.events, w.byID[e.ID])
		if w.changes++; e.StateKey != nil {
			w.standing = append(w.standing, w.byID[e.ID])
		}
		return nil
	})
	for i := range w.processes {
		w.processes[i] = w.newProcess(i)
	}
	for _, name := range []string{"alice", "bob", "carol"} {
		home := server
		if name == "carol" && s.Layout != oneName {
			home = second
		}
		u := &user{
			id:      matrix.UserID("@" + name + ":" + home),
			binding: deactivation.Binding{Medium: "email", Address: name + "@example.org", IDServer: "id.example.org"},
			forgets: map[matrix.RoomID][]*span{}, writes: map[accountdata.Key][]*dataWrite{},
		}
		w.open(u)
		w.users = append(w.users, u)
	}
	w.outsider = &user{id: "@olga:" + server, binding: deactivation.Binding{Medium: "email", Address: "olga@example.org"}}
	w.open(w.outsider)
	w.furnish()
	return w
}

// open gives a user an account in good standing, and a new device.
func (w *world) open(u *user) {
	w.host.SetAccount(u.id, lethetest.Account{
		Password: password, DisplayName: "name", Bindings: []deactivation.Binding{u.binding}, Uploads: map[string]string{string(u.id): "a file"},
	})
	u.token, u.client, u.locked, u.unbound = w.host.Login(u.id), client{}, never, false
	u.replica.AutoForget = w.AutoForget
}

// furnish makes rooms that Alice created, Bob joined and Carol mostly joined, and
// a conversation, so that the first request already has something to act on.
func (w *world) furnish() {
	alice, bob, carol := w.users[0].id, w.users[1].id, w.users[2].id
	for i, version := range []string{"10", "12", "11"} {
		room := w.host.CreateRoom(alice, version)
		if w.rooms = append(w.rooms, room); i == 1 {
			w.host.Add(matrix.Event{
				Room: room, Sender: stranger, Type: "m.room.history_visibility", StateKey: new(""), Content: []byte(`{"history_visibility":"joined"}`),
			})
		}
		w.setMembership(room, bob, bob, matrix.Join)
		if i < 2 {
			w.host.SetMembership(room, carol, carol, matrix.Join)
		}
	}
	w.setMembership(w.rooms[0], stranger, stranger, matrix.Join)
	w.host.Add(matrix.Event{Room: w.rooms[0], Sender: bob, Type: "m.room.topic", StateKey: new(""), Content: []byte(`{"topic":"Bob's"}`)})
	root := w.say(w.rooms[0], bob, nil, relation{}, 0)
	other := w.say(w.rooms[1], alice, nil, relation{}, 0)
	reply := w.say(root.Room, carol, root, thread, 0)
	w.say(root.Room, bob, root, edit, 0)
	w.say(root.Room, stranger, root, reaction, 0)
	w.say(root.Room, carol, reply, edit, 0)
	w.say(other.Room, bob, other, thread, 0)
	for _, e := range w.events {
		e.delivered, e.offered = w.tick(), [processes]bool{true, true}
	}
	w.trace = nil
}

func (w *world) newProcess(n int) *process {
	s, names := seams{w}, []matrix.ServerName{server}
	switch {
	case w.Layout == twoNames:
		names = append(names, second)
	case w.Layout == twoInstances && n == 1:
		names[0] = second
	}
	rooms := membership.Config{Host: s, AutoForget: w.AutoForget}
	if w.purging() {
		rooms.Purge, rooms.PurgeAfter = s.Purge, purgeAfter
	}
	l, err := lethe.New(lethe.Config{
		ServerName: names[0], OtherServerNames: names[1:], Store: s.store(),
		AccountData: &accountdata.Config{Store: s},
		Redaction:   &redaction.Config{Host: s, Batch: 2, IndexLag: indexLag, Descendants: w.Descendants, Hide: w.Hide, Veto: s.Veto, EventsBy: s.EventsBy, RoomsOf: s.RoomsOf},
		Membership:  &rooms,
		Erasure:     &erasure.Config{Host: s},
		Deactivation: &deactivation.Config{
			Host: s, Accounts: s, Auth: deactivation.PasswordAuth(s), Unbinder: s, Batch: 2, Uploads: s.Uploads, DeleteUpload: s.DeleteUpload,
		},
		HTTP: clientapi.Config{Auth: w.host, Lookup: s.lookup()},
		// The shortest back-off has no jitter, so a schedule repeats exactly.
		Queue: queue.Config{MinBackoff: time.Nanosecond, MaxBackoff: time.Nanosecond},
	})
	if err != nil {
		panic(err)
	}
	return &process{Lethe: l, names: names, handler: l.Middleware(w)}
}

// home returns the number of a process that serves u: n, if that one does.
func (w *world) home(u *user, n int) int {
	if w.processes[n].serves(u.id) {
		return n
	}
	return 1 - n
}

func (w *world) processOf(u *user) *process { return w.processes[w.home(u, 0)] }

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
	if !strings.HasPrefix(path, "/v1/") {
		path = "/v3" + path
	}
	r, err := http.NewRequestWithContext(ctx, method, "/_matrix/client"+path, io.NopCloser(strings.NewReader(body)))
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
	a.Process = w.home(u, a.Process)
	w.start(a, func(ctx context.Context, t *task) {
		*s = span{began: t.began, ended: never}
		response := serve(ctx, t.process, u, method, path, body)
		w.await(t)
		if s.ended = w.tick(); !t.dead.Load() {
			s.status = response.Code
		}
		w.changes++
		w.logf("  %s gets %d for %s", u.id, s.status, path)
		w.require(s.status < 500 || t.struck, "%s %s failed, and no fault was injected", method, path)
		then(response.Body.Bytes())
	})
}
