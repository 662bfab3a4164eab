package redaction_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

var errDown = errors.New("down")

// poorHost is as poor as the contract allows. It ignores idempotency keys, and
// lists children backwards and twice.
type poorHost struct {
	redaction.Host
	refuse   func(matrix.Outgoing) error
	unlisted func(matrix.EventID) bool
	stale    []matrix.EventID // listed whatever became of them
	sent     []matrix.Outgoing
	batches  []int
}

func useHost(r *memrig.Rig) *poorHost {
	h := &poorHost{Host: r.Host, unlisted: func(matrix.EventID) bool { return false }}
	r.Config.Redaction.Host = h
	r.Restart()
	return h
}

func (h *poorHost) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return seq.Load(func() ([]matrix.EventID, error) {
		ids, err := seq.Collect(h.Host.Children(ctx, room, parent))
		slices.Reverse(ids)
		return slices.DeleteFunc(slices.Concat(ids, ids, h.stale), h.unlisted), err
	})
}

func (h *poorHost) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	h.batches = append(h.batches, len(batch))
	results := make([]matrix.Sent, len(batch))
	for i, out := range batch {
		if h.refuse != nil {
			if results[i].Err = h.refuse(out); results[i].Err != nil {
				continue
			}
		}
		h.sent, out.Key = append(h.sent, out), ""
		sent, err := h.Host.Send(ctx, []matrix.Outgoing{out})
		if err != nil {
			return nil, err
		}
		results[i] = sent[0]
	}
	return results, nil
}

func thread(r *memrig.Rig, replies int) []matrix.Event {
	events := []matrix.Event{r.Say(r.Room(memrig.Alice), memrig.Remote, "root")}
	for range replies {
		events = append(events, r.Relate(events[0], memrig.Remote, "m.thread"))
	}
	return events
}

func TestChildrenGoInBatches(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, events := useHost(r), thread(r, 250)
		redact(r, memrig.Alice, events[0], withAll).OK()
		r.Drain()
		r.WantRedacted(events[0].Room, events...)
		if want := []int{1, 100, 100, 50}; !slices.Equal(host.batches, want) {
			t.Errorf("batches of %v, want %v", host.batches, want)
		}
	})
}

func TestALongThreadHoldsUpNobody(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.Batch = 5
		r.Restart()
		long, short := thread(r, 500), thread(r, 15)
		redact(r, memrig.Alice, long[0], withAll).OK()
		for range 10 {
			r.Step()
		}
		redact(r, memrig.Alice, short[0], withAll).OK()
		for range 4 { // its scan and three batches
			r.Step()
		}
		r.WantRedacted(short[0].Room, short...)
		if n := len(r.Redactions(long[0].Room)); n != 1+9*5 {
			t.Errorf("the long thread has had %d redactions", n)
		}
	})
}

func TestLateChildrenAreRedactedAfterARestart(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		useHost(r)
		message := r.Say(r.Room(memrig.Alice), memrig.Remote, "hello")
		redact(r, memrig.Alice, message, withEdits).OK()
		r.Settle()
		time.Sleep(365 * 24 * time.Hour)
		r.Restart()

		edit := r.Relate(message, memrig.Remote, "m.replace")
		r.Relate(message, memrig.Remote, "m.thread")
		r.Relate(message, memrig.Bob, "m.replace")
		r.Relate(matrix.Event{ID: message.ID, Room: r.Room(memrig.Alice)}, memrig.Remote, "m.replace")
		for range 2 { // and again, with the content that it had
			r.Must(r.OnEvent(t.Context(), edit))
			r.Settle()
		}
		r.WantRedacted(message.Room, message, edit)
	})
}

func TestASoftFailedChildIsRedactedThoughNoIndexHasIt(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		useHost(r).unlisted = func(matrix.EventID) bool { return true }
		message := r.Say(r.Room(memrig.Alice), memrig.Remote, "hello")
		redact(r, memrig.Alice, message, withEdits).OK()
		edit := r.Relate(message, memrig.Remote, "m.replace")
		r.Settle()
		r.WantRedacted(message.Room, message, edit)
	})
}

func TestALaggingIndexLosesNothing(t *testing.T) {
	for _, downtime := range []time.Duration{0, time.Hour} {
		memrig.Case(t, fmt.Sprint("down for ", downtime), func(_ *testing.T, r *memrig.Rig) {
			host, events := useHost(r), thread(r, 3)
			redact(r, memrig.Alice, events[0], withAll).OK()
			time.Sleep(downtime)
			caughtUp := time.Now().Add(5 * time.Second)
			host.unlisted = func(matrix.EventID) bool { return time.Now().Before(caughtUp) }
			r.Settle()
			r.WantRedacted(events[0].Room, events...)
		})
	}
}

func TestRedactedAndPurgedChildrenAreSkipped(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		host, events := useHost(r), thread(r, 3)
		host.stale = []matrix.EventID{events[1].ID, events[2].ID, "$purged"}
		redact(r, memrig.Alice, events[1], `{}`).OK()
		redact(r, memrig.Alice, events[0], withAll).OK()
		r.Settle()
		r.WantRedacted(events[0].Room, events...)
	})
}

func TestPermissionCountsAtTheTimeOfSending(t *testing.T) {
	for name, change := range map[string]func(*memrig.Rig, matrix.RoomID){
		"demoted": func(r *memrig.Rig, room matrix.RoomID) {
			r.SetState(room, memrig.Alice, matrix.TypePowerLevels, "", `{}`)
		},
		"left": func(r *memrig.Rig, room matrix.RoomID) { r.Leave(room, memrig.Alice) },
	} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			events := thread(r, 2)
			redact(r, memrig.Alice, events[0], withAll).OK()
			change(r, events[0].Room)
			r.Settle()
			r.WantRedacted(events[0].Room, events[0])
			if jobs := r.Jobs(queue.Filter{}); len(jobs) != 0 {
				t.Errorf("a skip is no failure: %v", jobs)
			}
		})
	}
}

func TestPassingFailuresAreRetriedAndPermanentOnesReported(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, events := useHost(r), thread(r, 3)
		flaky, refused, failures := events[1], events[2], 0
		host.refuse = func(out matrix.Outgoing) error {
			switch content := string(out.Content); {
			case strings.Contains(content, string(refused.ID)):
				return fmt.Errorf("%w: by policy", matrix.ErrPermanent)
			case strings.Contains(content, string(flaky.ID)) && failures < 5:
				failures++
				return errDown
			}
			return nil
		}
		redact(r, memrig.Alice, events[0], withAll).OK()
		r.Settle()
		r.WantRedacted(events[0].Room, events[0], flaky, events[3])

		jobs := r.Jobs(queue.Filter{})
		if len(jobs) != 1 || jobs[0].State != queue.GivenUp || !strings.Contains(jobs[0].Reason, string(refused.ID)+`": refused for good: by policy`) {
			t.Fatalf("the operator sees %+v", jobs)
		}
		host.refuse = nil
		_, err := r.Queue.Retry(t.Context(), jobs[0].ID)
		r.Must(err)
		r.Settle()
		r.WantRedacted(events[0].Room, events...)
	})
}

// failingOrders cannot save an order with relation types while it is down.
type failingOrders struct {
	redaction.Store
	down bool
}

func (s *failingOrders) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	if s.down && len(orders[0].RelTypes) > 0 {
		return errDown
	}
	return s.Store.SaveOrders(ctx, orders)
}

func TestARepeatedRequestStillKnowsThatItsTargetWasAnEdit(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		store := &failingOrders{Store: r.Store, down: true}
		r.Config.Redaction.Store = store
		r.Restart()
		edit := r.Relate(r.Say(r.Room(memrig.Alice), memrig.Alice, "hello"), memrig.Alice, "m.replace")
		r.Relate(edit, memrig.Alice, "m.replace")
		reference := r.Relate(edit, memrig.Alice, "m.reference")

		redact(r, memrig.Alice, edit, withAll).Want(500, "M_UNKNOWN")
		store.down = false
		redact(r, memrig.Alice, edit, withAll).OK()
		r.Settle()
		r.WantRedacted(edit.Room, edit, reference)
	})
}

func TestAClientThatHangsUpMidwayStillGetsItsOrder(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, events := useHost(r), thread(r, 2)
		ctx, hangUp := context.WithCancel(t.Context())
		host.refuse = func(matrix.Outgoing) error { hangUp(); return nil }
		_, err := r.Redaction.Redact(ctx, request(memrig.Alice, events[0], "*"))
		r.Must(err)
		r.Settle()
		r.WantRedacted(events[0].Room, events...)
	})
}
