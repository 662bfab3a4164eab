package sqlrig

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// The server, and two of its users.
const (
	ServerName matrix.ServerName = "example.org"
	Alice      matrix.UserID     = "@alice:example.org"
	Bob        matrix.UserID     = "@bob:example.org"
)

// A Host is all that lethe asks of a homeserver.
type Host interface {
	redaction.Host
	membership.Host
	erasure.Host
	deactivation.Host
	deactivation.Accounts
	deactivation.Passwords
	clientapi.Authenticator
}

// Config turns every feature on, with short waits, and account data in store.
func Config(store Store, host Host) lethe.Config {
	return lethe.Config{
		ServerName:   ServerName,
		Store:        store,
		AccountData:  &accountdata.Config{Store: store},
		Redaction:    &redaction.Config{Host: host, IndexLag: time.Millisecond},
		Membership:   &membership.Config{Host: host},
		Erasure:      &erasure.Config{Host: host},
		Deactivation: &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host)},
		HTTP:         clientapi.Config{Auth: host},
		Queue:        queue.Config{Poll: 20 * time.Millisecond, MinBackoff: 10 * time.Millisecond, MaxBackoff: 200 * time.Millisecond},
	}
}

// Lethe is lethe.New for a configuration that is meant to be right.
func Lethe(tb testing.TB, cfg lethe.Config) *lethe.Lethe {
	tb.Helper()
	l, err := lethe.New(cfg)
	Check(tb, err)
	return l
}

// An Unbinder is a function as a [deactivation.Unbinder].
type Unbinder func(deactivation.Binding) error

// Unbind calls u.
func (u Unbinder) Unbind(_ context.Context, _ matrix.UserID, b deactivation.Binding) error {
	return u(b)
}

// Message adds a text message.
func Message(host *lethetest.Host, room matrix.RoomID, sender matrix.UserID, body string) matrix.EventID {
	content, _ := json.Marshal(map[string]string{"msgtype": "m.text", "body": body})
	return host.Add(matrix.Event{Room: room, Sender: sender, Type: "m.room.message", Content: content}).ID
}

// Reply returns a reply in the thread of root, not yet added to a host.
func Reply(room matrix.RoomID, root matrix.EventID) matrix.Event {
	content := fmt.Appendf(nil, `{"msgtype":"m.text","body":"a reply","m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, root)
	return matrix.Event{Room: room, Sender: Bob, Type: "m.room.message", Content: content}
}

// Thread makes a room of Alice's with one thread of n replies, and returns her
// request to redact all of that.
func Thread(host *lethetest.Host, n int) redaction.Request {
	room := host.CreateRoom(Alice, "11")
	host.SetMembership(room, Bob, Bob, matrix.Join)
	root := Message(host, room, Alice, "the root")
	for range n {
		host.Add(Reply(room, root))
	}
	return redaction.Request{Caller: matrix.Caller{User: Alice}, Room: room, Target: root, TxnID: "txn", RelTypes: []string{"m.thread"}}
}

// Rooms makes n rooms of Bob's in which Alice has a membership.
func Rooms(host *lethetest.Host, n int, m matrix.Membership) []matrix.RoomID {
	sender := Alice
	if m == matrix.Invite || m == matrix.Ban {
		sender = Bob
	}
	rooms := make([]matrix.RoomID, n)
	for i := range rooms {
		rooms[i] = host.CreateRoom(Bob, "11")
		host.SetMembership(rooms[i], sender, Alice, m)
	}
	return rooms
}

// Readable returns the messages in a room that are not redacted.
func Readable(host *lethetest.Host, room matrix.RoomID) (ids []matrix.EventID) {
	for _, e := range host.Timeline(room) {
		if e.Type == "m.room.message" && !e.Redacted {
			ids = append(ids, e.ID)
		}
	}
	return ids
}

// CheckLeft fails the test unless Alice left each room exactly once, as a
// deactivated user, and has forgotten it.
func CheckLeft(tb testing.TB, l *lethe.Lethe, host *lethetest.Host, rooms []matrix.RoomID) {
	tb.Helper()
	want := membership.DeactivatedLeave(matrix.Names(0))
	for _, room := range rooms {
		leaves := slices.DeleteFunc(host.Timeline(room), func(e matrix.Event) bool { return e.Membership() != matrix.Leave })
		if len(leaves) != 1 || leaves[0].Sender != Alice || !slices.Equal(leaves[0].Content, want) {
			tb.Fatalf("%s has %d leaves, want one of Alice's with the content %s", room, len(leaves), want)
		}
	}
	forgotten, err := l.Membership.Forgotten(tb.Context(), Alice, rooms...)
	if err != nil || len(forgotten) != len(rooms) {
		tb.Fatalf("%d of %d rooms are forgotten; error: %v", len(forgotten), len(rooms), err)
	}
}

// Jobs returns the jobs that f selects.
func Jobs(tb testing.TB, store queue.Store, f queue.Filter) []queue.Job {
	tb.Helper()
	jobs, err := seq.Collect(store.Jobs(tb.Context(), f))
	Check(tb, err)
	return jobs
}

// Idle reports whether the store is known to hold no pending job.
func Idle(ctx context.Context, store queue.Store) bool {
	idle := true
	store.Jobs(ctx, queue.Filter{State: queue.Pending})(func(queue.Job, error) bool {
		idle = false
		return false
	})
	return idle
}

// Finish runs l until its store holds no pending job.
func Finish(tb testing.TB, l *lethe.Lethe, store queue.Store) {
	tb.Helper()
	ctx, cancel := context.WithCancel(tb.Context())
	stopped := make(chan struct{})
	defer func() { cancel(); <-stopped }()
	go func() {
		defer close(stopped)
		l.Run(ctx)
	}()
	Await(tb, "the work to be finished", func() bool { return Idle(ctx, store) })
}

// Await polls until a condition holds, or fails the test after two minutes.
func Await(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting for %s", what)
		}
	}
}

// A Store holds account data too.
type Store interface {
	lethe.Store
	accountdata.Store
}
