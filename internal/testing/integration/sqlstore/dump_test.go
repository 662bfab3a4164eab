package sqlstore_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/tidwall/gjson"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

// What the dumps hold; see testdata/README.md. These values are as frozen as
// the files.
const (
	carol matrix.UserID = "@carol:example.org" // her request died half-way
	dave  matrix.UserID = "@dave:example.org"  // was erased, and came back

	bystander    = "not in a thread"
	dumpedReason = "spam \x00 é"
)

var (
	alicesBinding = deactivation.Binding{Medium: "email", Address: "alice@mail.example", IDServer: "id.example"}
	carolsBinding = deactivation.Binding{Medium: "msisdn", Address: "15550100", IDServer: "asked.example"}

	bobsData = []accountdata.Entry{
		{Key: accountdata.Key{User: sqlrig.Bob, Type: "global"}, Content: []byte(`{ "nul": "\u0000" }`)},
		{Key: accountdata.Key{User: sqlrig.Bob, Room: "!room1:example.org", Type: "m.tag"}, Content: []byte(`{"tags":{}}`)},
		{Key: accountdata.Key{User: sqlrig.Bob, Type: "deleted"}, Content: []byte(`{}`)},
	}
)

type dumpedEvent struct {
	ID       matrix.EventID  `json:"event_id"`
	Room     matrix.RoomID   `json:"room_id"`
	Sender   matrix.UserID   `json:"sender"`
	Type     string          `json:"type"`
	StateKey *string         `json:"state_key,omitempty"`
	Content  json.RawMessage `json:"content"`
}

func readFile(t *testing.T, name string) []byte {
	content, err := os.ReadFile(name)
	sqlrig.Check(t, err)
	return content
}

func TestTheWorkInEveryDumpIsFinished(t *testing.T) {
	t.Parallel()
	all, err := sqlstore.Migrations(sqlstore.SQLite, "")
	sqlrig.Check(t, err)
	for _, m := range all {
		t.Run(fmt.Sprint("v", m.Version), func(t *testing.T) {
			t.Parallel()
			sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
				dir := dumpDir(m.Version)
				if !bytes.HasPrefix(readFile(t, filepath.Join(dir, string(d.Dialect)+".sql")), dumpSchema(t, d, m.Version)) {
					t.Error("a migration differs from the dump: add a new one if it is released, or else run `make dumps`")
				}
				finishDump(t, d, dir, m.Version)
			})
		})
	}
}

func dumpDir(version int) string { return fmt.Sprint("testdata/v", version) }

// dumpSchema returns how the dump of a version begins.
func dumpSchema(t *testing.T, d sqlrig.Database, version int) (text []byte) {
	for _, m := range migrations(t, d, "")[:version] {
		text = fmt.Appendln(text, m.SQL)
	}
	return text
}

// A restored is a server that was started on a dump.
type restored struct {
	*lethe.Lethe
	t     *testing.T
	store *sqlstore.Store
	host  *lethetest.Host
	rooms []matrix.RoomID

	unbound sync.Map
}

func (r *restored) loadEvents(file string) {
	for line := range bytes.Lines(readFile(r.t, file)) {
		var e dumpedEvent
		sqlrig.Check(r.t, json.Unmarshal(line, &e))
		if e.Type == matrix.TypeCreate {
			r.rooms = append(r.rooms, r.host.CreateRoom(e.Sender, "11"))
		}
		// The host makes the first two events of a room by itself.
		if !slices.ContainsFunc(r.host.Timeline(e.Room), func(made matrix.Event) bool { return made.ID == e.ID }) {
			r.host.Add(matrix.Event{ID: e.ID, Room: e.Room, Sender: e.Sender, Type: e.Type, StateKey: e.StateKey, Content: e.Content})
		}
	}
}

func restore(t *testing.T, d sqlrig.Database, dir string, open func(*testing.T, sqlrig.Database) *sqlstore.Store) *restored {
	name := filepath.Join(dir, string(d.Dialect))
	sqlrig.Exec(t, d.Pool(t), string(readFile(t, name+".sql")))
	r := &restored{t: t, store: open(t, d), host: lethetest.NewHost(sqlrig.ServerName)}
	r.loadEvents(name + ".events.jsonl")
	// Only the dump knows Alice's 3PID, and the server that Carol named.
	r.host.SetAccount(sqlrig.Alice, lethetest.Account{DisplayName: "Alice"})
	r.host.SetAccount(carol, lethetest.Account{Bindings: []deactivation.Binding{{Medium: carolsBinding.Medium, Address: carolsBinding.Address}}})

	cfg := sqlrig.Config(r.store, r.host)
	cfg.Deactivation.Unbinder = sqlrig.Unbinder(func(b deactivation.Binding) error { r.unbound.Store(b, true); return nil })
	r.Lethe = sqlrig.Lethe(t, cfg)
	return r
}

const year = 365 * 24 * time.Hour

// later runs test some time after a dump was made, by a clock of its own.
func later(t *testing.T, by time.Duration, test func(*testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(by)
		test(t)
	})
}

// finishDump migrates a dump and finishes its work.
func finishDump(t *testing.T, d sqlrig.Database, dir string, version int) {
	age := 10 * year
	if version > 1 {
		age = year / 2 // the report of an unfinished sweep lasts a year
	}
	later(t, age, func(t *testing.T) {
		r := restore(t, d, dir, func(t *testing.T, d sqlrig.Database) *sqlstore.Store { return d.Store(t) })
		equal(t, "the counts", counted(t, r.store), counted(t, struct{ queue.Store }{r.store}))
		if r.finish(); version > 1 {
			finishSecondServer(r, filepath.Join(dir, string(d.Dialect)))
		}
	})
}

func (r *restored) jobs(f queue.Filter) []queue.Job {
	jobs, err := seq.Collect(r.Queue.Jobs(r.t.Context(), f))
	sqlrig.Check(r.t, err)
	return jobs
}

func (r *restored) pendingKinds() (kinds []string) {
	for _, job := range r.jobs(queue.Filter{State: queue.Pending}) {
		kinds = append(kinds, job.Kind)
	}
	slices.Sort(kinds)
	return slices.Compact(kinds)
}

// work runs the jobs as they fall due, until none is pending.
func (r *restored) work() {
	for start := time.Now(); r.pendingKinds() != nil; time.Sleep(10 * time.Second) {
		if time.Since(start) > time.Hour {
			r.t.Fatalf("still pending after an hour: %+v", r.jobs(queue.Filter{}))
		}
		sqlrig.Check(r.t, only(r.Queue.Step(r.t.Context())))
	}
}

func (r *restored) finish() {
	t := r.t
	equal(t, "the kinds of pending work", r.pendingKinds(), []string{
		"deactivation.account", "deactivation.leave", "deactivation.request", "deactivation.rooms", "deactivation.unbind",
		"redaction.scan", "redaction.send",
	})
	r.checkRows()

	r.work()
	jobs := r.jobs(queue.Filter{})
	if len(jobs) != 1 || !strings.Contains(jobs[0].Reason, "the room is frozen") {
		t.Fatalf("the jobs left are %+v, want the one that had been given up", jobs)
	}
	sqlrig.Check(t, only(r.Queue.Retry(t.Context(), jobs[0].ID)))
	sqlrig.Check(t, r.OnEvent(t.Context(), r.host.Add(sqlrig.Reply(r.rooms[0], "$refused")))) // the order still stands
	r.work()
	equal(t, "the jobs left", r.jobs(queue.Filter{}), nil)
	r.checkRooms()
	r.checkAccounts()
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// checkRows reads what is no job.
func (r *restored) checkRows() {
	t, ctx := r.t, r.t.Context()
	changes, err := r.store.AccountDataSince(ctx, sqlrig.Bob, 0)
	sqlrig.Check(t, err)
	equal(t, "Bob's account data", changes, accountdata.Changes{Entries: bobsData, Position: 4, Pruned: 1})

	erasures, err := r.store.Erasures(ctx, []matrix.UserID{dave})
	if len(erasures) != 1 || erasures[0].At <= 0 || erasures[0].Until <= erasures[0].At || erasures[0].Until == math.MaxInt64 {
		t.Errorf("Dave's erasures are %v, with the error %v; want one that has ended", erasures, err)
	}
	forgotten, err := r.Membership.Forgotten(ctx, sqlrig.Alice, r.rooms...)
	sqlrig.Check(t, err)
	equal(t, "the rooms that Alice has forgotten so far", len(forgotten), 2)

	before := r.host.Timeline(r.rooms[0])
	id, err := r.Redaction.Redact(ctx, dumpedRequest(sqlrig.Bob, r.rooms[0], "$refused"))
	sqlrig.Check(t, err)
	equal(t, "the answer to a repeated transaction", id, before[len(before)-1].ID)
}

func (r *restored) checkRooms() {
	t := r.t
	var alices []matrix.RoomID
	for _, room := range r.rooms {
		var targets []string
		for _, e := range r.host.Timeline(room) {
			switch content := gjson.ParseBytes(e.Content); {
			case e.Type == matrix.TypeRedaction:
				equal(t, "a redaction's reason", content.Get("reason").Str, dumpedReason)
				if target := content.Get("redacts").Str; slices.Contains(targets, target) {
					t.Errorf("%s was redacted twice", target)
				} else {
					targets = append(targets, target)
				}
			case e.StateKey == nil:
				if !e.Redacted && content.Get("body").Str != bystander {
					t.Errorf("%s can still be read: %s", e.ID, e.Content)
				}
			case *e.StateKey == string(sqlrig.Alice) && !slices.Contains(alices, room):
				alices = append(alices, room)
			}
		}
	}
	var bystanders int
	for _, room := range r.rooms {
		bystanders += len(sqlrig.Readable(r.host, room))
	}
	equal(t, "the messages that stay", bystanders, 5)
	equal(t, "Alice's rooms", len(alices), 8)
	sqlrig.CheckLeft(t, r.Lethe, r.host, alices)
}

func (r *restored) checkAccounts() {
	t, ctx := r.t, r.t.Context()
	for user, binding := range map[matrix.UserID]deactivation.Binding{sqlrig.Alice: alicesBinding, carol: carolsBinding} {
		account, _ := r.host.Account(user)
		equal(t, "the account of "+string(user), account, lethetest.Account{Locked: true})
		if _, ok := r.unbound.Load(binding); !ok {
			t.Errorf("the 3PID of %s is still bound", user)
		}
		for room, err := range r.host.Rooms(ctx, user) {
			t.Errorf("%s is still in %s; error: %v", user, room.ID, err)
		}
		snapshot, err := r.AccountData.Snapshot(ctx, user)
		sqlrig.Check(t, err)
		equal(t, "the account data of "+string(user), len(snapshot.Entries), 0)
		erasures, err := r.store.Erasures(ctx, []matrix.UserID{user})
		sqlrig.Check(t, err)
		equal(t, "the erasures of "+string(user), len(erasures), 1)
	}
}
