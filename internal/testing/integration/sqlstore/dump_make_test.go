package sqlstore_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

var keepDumps = flag.Bool("dump", false, "write the dumps of today's schema to testdata")

// released is the last schema version of a release. Its dumps are never remade.
const released = 2

// TestADumpOfTodaysSchemaCanBeFinished is how the dumps in testdata were made.
func TestADumpOfTodaysSchemaCanBeFinished(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		dir, version := t.TempDir(), len(migrations(t, d, ""))
		if *keepDumps {
			if version <= released {
				t.Fatalf("schema version %d is released, so its dumps must stay as they are", version)
			}
			dir = dumpDir(version)
			sqlrig.Check(t, os.MkdirAll(dir, 0o755))
		}
		// The clock of a bubble starts in the year 2000, whatever the date is.
		synctest.Test(t, func(t *testing.T) {
			s := newStage(t, d.Store(t))
			s.leaveWorkHalfDone()
			second := interruptSecondServer(t, s.store)
			for ending, content := range map[string][]byte{
				".sql": dumpTables(t, d, version), ".events.jsonl": s.dumpEvents(), ".second.events.jsonl": second.dumpEvents(),
			} {
				sqlrig.Check(t, os.WriteFile(filepath.Join(dir, string(d.Dialect)+ending), content, 0o644))
			}
		})
		finishDump(t, sqlrig.New(t, d.Dialect), dir, version)
	})
}

func dumpTables(t *testing.T, d sqlrig.Database, version int) []byte {
	out := bytes.NewBuffer(dumpSchema(t, d, version))
	db := d.Pool(t)
	for _, table := range d.Tables(t, db) {
		if table == "lethe_migrations" || table == "lethe_job_counts" {
			continue // the migrations fill the one, and their triggers the other
		}
		var inserts []string
		for _, row := range sqlrig.Rows[any](t, db, `SELECT * FROM `+table) {
			var values []string
			for _, value := range row {
				values = append(values, literal(d.Dialect, value))
			}
			inserts = append(inserts, fmt.Sprintf("INSERT INTO %s VALUES (%s);\n", table, strings.Join(values, ", ")))
		}
		if slices.Sort(inserts); len(inserts) == 0 {
			t.Errorf("the dump has no row of %s", table)
		}
		fmt.Fprint(out, strings.Join(inserts, ""))
	}
	return out.Bytes()
}

// A stage is a host and a store that fail on cue, and run only the job named.
type stage struct {
	*lethetest.Host
	t     *testing.T
	store *cuedStore
	lethe *lethe.Lethe
	rooms []matrix.RoomID

	refusal error // of every Send
}

type cuedStore struct {
	*sqlstore.Store
	kind string // the one that may be claimed
	dead bool   // the process died once it had stored the deactivation
}

func (s *cuedStore) ClaimJob(ctx context.Context, c queue.Claim) (queue.Job, bool, error) {
	c.Kinds = []string{s.kind}
	return s.Store.ClaimJob(ctx, c)
}

func (s *cuedStore) SaveDeactivation(ctx context.Context, r deactivation.Record) error {
	if err := s.Store.SaveDeactivation(ctx, r); err != nil || !s.dead {
		return err
	}
	return errors.New("killed")
}

func (s *stage) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	if s.refusal != nil {
		return nil, s.refusal
	}
	return s.Host.Send(ctx, batch)
}

func newStage(t *testing.T, store *sqlstore.Store) *stage {
	s := &stage{Host: lethetest.NewHost(sqlrig.ServerName), t: t, store: &cuedStore{Store: store}}
	cfg := sqlrig.Config(s.store, s)
	cfg.Redaction.Batch, cfg.Deactivation.Batch, cfg.Redaction.Descendants = 2, 2, 1
	cfg.Redaction.TxnTTL = 100 * 365 * 24 * time.Hour
	cfg.Deactivation.Unbinder = sqlrig.Unbinder(func(deactivation.Binding) error { return errors.New("no answer") })
	s.lethe = sqlrig.Lethe(t, cfg)
	return s
}

// step makes one attempt at a job of a kind, a second after the last.
func (s *stage) step(kind string) {
	s.t.Helper()
	time.Sleep(time.Second)
	s.store.kind = kind
	if ran, err := s.lethe.Queue.Step(s.t.Context()); !ran || err != nil {
		s.t.Fatalf("no job of the kind %s ran; error: %v", kind, err)
	}
}

// finish steps until no job of a kind is left.
func (s *stage) finish(kind string) {
	s.t.Helper()
	for len(sqlrig.Jobs(s.t, s.store, queue.Filter{Kind: kind})) > 0 {
		s.step(kind)
	}
}

func (s *stage) room(creator matrix.UserID) matrix.RoomID {
	s.rooms = append(s.rooms, s.CreateRoom(creator, "11"))
	return s.rooms[len(s.rooms)-1]
}

// redactThread makes a room with a thread, and asks for its redaction. The last
// reply has a reaction, which goes only if the order keeps its depth.
func (s *stage) redactThread(user matrix.UserID, root matrix.EventID, replies int) matrix.RoomID {
	room := s.room(user)
	sqlrig.Message(s.Host, room, user, bystander)
	s.Add(matrix.Event{ID: root, Room: room, Sender: user, Type: "m.room.message", Content: []byte(`{"body":"the root"}`)})
	var last matrix.EventID
	for range replies {
		last = s.Add(sqlrig.Reply(room, root)).ID
	}
	if replies > 1 {
		reaction := fmt.Appendf(nil, `{"m.relates_to":{"rel_type":"m.annotation","event_id":%q,"key":"+1"}}`, last)
		s.Add(matrix.Event{Room: room, Sender: sqlrig.Bob, Type: "m.reaction", Content: reaction})
	}
	sqlrig.Check(s.t, only(s.lethe.Redaction.Redact(s.t.Context(), dumpedRequest(user, room, root))))
	return room
}

func (s *stage) leaveWorkHalfDone() {
	s.storeAccountData()
	s.interruptRedactions()
	s.interruptDeactivations()
}

func (s *stage) storeAccountData() {
	ctx, data := s.t.Context(), s.lethe.AccountData
	sqlrig.Check(s.t, errors.Join(
		data.Delete(ctx, accountdata.Key{User: sqlrig.Bob, Type: "pruned"}),
		data.Prune(ctx, time.Now().Add(time.Second)),
		data.Set(ctx, accountdata.Key{User: sqlrig.Alice, Type: "m.direct"}, []byte(`{"a":1}`)),
	))
	for _, entry := range bobsData {
		sqlrig.Check(s.t, data.Set(ctx, entry.Key, entry.Content))
	}
}

func (s *stage) interruptRedactions() {
	// Given up, and no scan is left to find the child again.
	s.redactThread(sqlrig.Bob, "$refused", 1)
	s.step("redaction.scan")
	s.refusal = matrix.Errorf(403, "M_FORBIDDEN", "the room is frozen")
	s.step("redaction.send")
	s.refusal = nil
	s.finish("redaction.scan")

	// Finished, but for a child that came late.
	room := s.redactThread(sqlrig.Bob, "$late", 0)
	s.finish("redaction.scan")
	late := s.Add(sqlrig.Reply(room, "$late"))

	// Scanned once. One batch is sent, one has failed, and one is early.
	s.redactThread(sqlrig.Alice, "$begun", 6)
	s.step("redaction.scan")
	s.step("redaction.send")
	s.refusal = errors.New("the host is busy")
	s.step("redaction.send")
	s.refusal = nil

	s.redactThread(sqlrig.Alice, "$unscanned", 3)
	sqlrig.Check(s.t, s.lethe.OnEvent(s.t.Context(), late))
}

func (s *stage) interruptDeactivations() {
	ctx := s.t.Context()
	sqlrig.Message(s.Host, s.room(dave), dave, bystander)
	sqlrig.Check(s.t, s.lethe.Erasure.Erase(ctx, dave))
	for _, m := range []matrix.Membership{matrix.Join, matrix.Join, matrix.Join, matrix.Join, matrix.Invite, matrix.Knock} {
		s.rooms = append(s.rooms, sqlrig.Rooms(s.Host, 1, m)...)
	}
	sqlrig.Check(s.t, s.lethe.Erasure.Resume(ctx, dave))

	// Of Alice's rooms, two wait for her redactions, two are left, two were in
	// the hands of a worker that died, and two are not begun.
	s.SetAccount(sqlrig.Alice, lethetest.Account{Bindings: []deactivation.Binding{alicesBinding}})
	sqlrig.Check(s.t, only(s.lethe.Deactivation.Deactivate(ctx, sqlrig.Alice, deactivation.Request{Erase: true})))
	s.step("deactivation.rooms")
	s.step("deactivation.leave")
	for range 3 { // the two that wait, and the next batch
		sqlrig.Check(s.t, only(s.lethe.Queue.Step(ctx)))
	}
	if _, ok, err := claim(ctx, s.store, s.store.kind); !ok {
		s.t.Fatalf("no leave to claim; error: %v", err)
	}

	s.room(carol)
	s.store.dead = true
	if only(s.lethe.Deactivation.Deactivate(ctx, carol, deactivation.Request{Erase: true, IDServer: carolsBinding.IDServer})) == nil {
		s.t.Fatal("the request was meant to die")
	}
}

// dumpEvents returns the host's events, one a line, in the order of storing.
func (s *stage) dumpEvents() []byte {
	var events []matrix.Event
	for _, room := range s.rooms {
		events = append(events, s.Timeline(room)...)
	}
	slices.SortFunc(events, func(a, b matrix.Event) int { return cmp.Compare(a.Position, b.Position) })
	var out bytes.Buffer
	for _, e := range events {
		sqlrig.Check(s.t, json.NewEncoder(&out).Encode(dumpedEvent{e.ID, e.Room, e.Sender, e.Type, e.StateKey, e.Content}))
	}
	return out.Bytes()
}

func dumpedRequest(user matrix.UserID, room matrix.RoomID, root matrix.EventID) redaction.Request {
	return redaction.Request{
		Caller: matrix.Caller{User: user, Device: "PHONE"}, Room: room, Target: root, TxnID: "txn",
		Reason: dumpedReason, RelTypes: []string{"m.replace", "m.thread"},
	}
}
