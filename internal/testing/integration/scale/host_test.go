package scale

import (
	"context"
	"fmt"
	"iter"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

// A task is a host with many things that one request does away with. It makes
// them up when asked, so it neither grows nor slows down: the time and the heap
// that a run takes are lethe's.
type task interface {
	sqlrig.Host
	configure(*lethe.Config)
	request(context.Context, *lethe.Lethe) error
	progress() *tally
}

// A tally notes which of a task's things are gone.
type tally struct {
	gone     []atomic.Bool
	sent     atomic.Int64
	finished atomic.Pointer[time.Time] // when the last went
}

func (t *tally) progress() *tally { return t }

// configure is for the tasks that need no option.
func (*tally) configure(*lethe.Config) {}

func (t *tally) send(i int) matrix.Sent {
	if t.gone[i].Store(true); t.sent.Add(1) == int64(len(t.gone)) {
		t.finished.Store(new(time.Now()))
	}
	return matrix.Sent{ID: "$sent"}
}

// remaining yields each thing that is not gone.
func remaining[T any](t *tally, thing func(int) T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for i := range t.gone {
			if !t.gone[i].Load() && !yield(thing(i), nil) {
				return
			}
		}
	}
}

// IDs are as long as real ones, and end in their number.
func eventID(i int) matrix.EventID { return matrix.EventID(fmt.Sprintf("$%043d", i)) }
func roomID(i int) matrix.RoomID   { return matrix.RoomID(fmt.Sprintf("!%043d", i)) }

func number[ID ~string](id ID) (int, bool) {
	i, err := strconv.Atoi(string(id[1:]))
	return i, err == nil
}

// A thread is a root with many replies.
type thread struct {
	*lethetest.Host
	tally
	redact redaction.Request
	reply  matrix.Event
}

func newThread(replies int) task {
	h := &thread{Host: lethetest.NewHost(sqlrig.ServerName), tally: tally{gone: make([]atomic.Bool, replies)}}
	h.redact = sqlrig.Thread(h.Host, 0)
	h.reply = sqlrig.Reply(h.redact.Room, h.redact.Target)
	return h
}

func (h *thread) request(ctx context.Context, l *lethe.Lethe) error {
	_, err := l.Redaction.Redact(ctx, h.redact)
	return err
}

func (h *thread) Children(context.Context, matrix.RoomID, matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return remaining(&h.tally, eventID)
}

func (h *thread) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	events := make([]matrix.Event, len(ids))
	for n, id := range ids {
		i, ok := number(id)
		if !ok {
			return h.Host.Events(ctx, room, ids) // the root
		}
		events[n] = h.reply
		events[n].ID, events[n].Redacted = id, h.gone[i].Load()
	}
	return events, nil
}

func (h *thread) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	sent := make([]matrix.Sent, len(batch))
	for n, out := range batch {
		i, ok := number(gjson.GetBytes(out.Content, "redacts").Str)
		if !ok {
			return h.Host.Send(ctx, batch) // the root
		}
		sent[n] = h.send(i)
	}
	return sent, nil
}

// An account is Alice's, joined to many rooms.
type account struct {
	*lethetest.Host
	tally
	version matrix.RoomVersion
}

func newAccount(rooms int) task {
	version, _ := matrix.LookupRoomVersion("12")
	return &account{Host: lethetest.NewHost(sqlrig.ServerName), tally: tally{gone: make([]atomic.Bool, rooms)}, version: version}
}

func (h *account) request(ctx context.Context, l *lethe.Lethe) error {
	_, err := l.Deactivation.Deactivate(ctx, sqlrig.Alice, deactivation.Request{Erase: true})
	return err
}

func (h *account) Rooms(context.Context, matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return remaining(&h.tally, func(i int) deactivation.Room { return deactivation.Room{ID: roomID(i), Membership: matrix.Join} })
}

// members returns Alice's member events in a room, oldest first.
func (h *account) members(room matrix.RoomID) []matrix.Event {
	i, _ := number(room)
	return members(room, h.gone[i].Load())
}

func members(room matrix.RoomID, left bool) []matrix.Event {
	i, _ := number(room)
	join := matrix.Event{
		ID: eventID(2 * i), Room: room, Sender: sqlrig.Alice, Position: 1,
		Type: matrix.TypeMember, StateKey: new(string(sqlrig.Alice)), Content: []byte(`{"membership":"join"}`),
	}
	if !left {
		return []matrix.Event{join}
	}
	leave := join
	leave.ID, leave.Position, leave.Content = eventID(2*i+1), 2, []byte(`{"membership":"leave"}`)
	return []matrix.Event{join, leave}
}

func (h *account) State(_ context.Context, room matrix.RoomID, _ []matrix.StateKey) (matrix.State, error) {
	events := h.members(room)
	return matrix.State{Version: h.version, Events: events[len(events)-1:]}, nil
}

func (h *account) History(_ context.Context, room matrix.RoomID, _ matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) { return h.members(room), nil })
}

func (h *account) Send(_ context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	sent := make([]matrix.Sent, len(batch))
	for n, out := range batch {
		i, _ := number(out.Room)
		sent[n] = h.send(i)
	}
	return sent, nil
}
