package redaction_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// drainElsewhere has a second process on the same store do all that is due.
func drainElsewhere(r *memrig.Rig) {
	other, err := lethe.New(r.Config)
	r.Must(err)
	for more := true; more; {
		more, err = other.Queue.Step(context.Background())
		r.Must(err)
	}
}

// duringTheNextSend runs f once, after a worker has decided and before it sends.
func duringTheNextSend(host *poorHost, f func()) {
	host.refuse = func(matrix.Outgoing) error {
		host.refuse = nil
		f()
		return nil
	}
}

func TestARepeatedEventStartsNoSecondSend(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, root := useHost(r), thread(r, 0)[0]
		redact(r, memrig.Alice, root, withAll).OK()
		r.Settle()
		late := r.Relate(root, memrig.Remote, "m.thread")
		duringTheNextSend(host, func() {
			r.Must(r.OnEvent(t.Context(), late))
			drainElsewhere(r)
		})
		r.Settle()
		r.WantRedacted(root.Room, root, late)
	})
}

func TestARepeatedRequestStartsNoSecondSend(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, events := useHost(r), thread(r, 2)
		order, err := r.Redaction.Prepare(t.Context(), request(memrig.Alice, events[0], "*"))
		r.Must(err)
		r.Must(r.Redaction.Place(t.Context(), order))
		duringTheNextSend(host, func() {
			r.Must(r.Redaction.Place(t.Context(), order))
			drainElsewhere(r)
		})
		r.Settle()
		r.WantRedacted(events[0].Room, events[1:]...)
	})
}

func TestARequestIsNotLostToABatchThatHasAlreadyDecided(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		reply := r.Relate(root, memrig.Remote, "m.thread")
		var order redaction.Order
		r.Config.Redaction.Observe = func(d redaction.Decision) {
			if d.Skip == redaction.SkipRedactLevel {
				promote(r, root.Room, memrig.Bob)
				r.Must(r.Redaction.Place(t.Context(), order))
				drainElsewhere(r)
			}
		}
		r.Restart()
		order, err := r.Redaction.Prepare(t.Context(), request(memrig.Bob, root, "*"))
		r.Must(err)
		r.Must(r.Redaction.Place(t.Context(), order))
		r.Settle()
		r.WantRedacted(root.Room, reply)
	})
}

func promote(r *memrig.Rig, room matrix.RoomID, user matrix.UserID) {
	r.SetState(room, memrig.Alice, matrix.TypePowerLevels, "", fmt.Sprintf(`{"users":{%q:100,%q:50}}`, memrig.Alice, user))
}

func TestAReportOfARefusalLeavesANewerJobStanding(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, events := useHost(r), thread(r, 2)
		redact(r, memrig.Alice, events[0], withAll).OK()
		host.refuse = func(matrix.Outgoing) error {
			host.refuse = nil
			r.Must(r.OnEvent(t.Context(), events[1]))
			r.Must(r.OnEvent(t.Context(), events[2]))
			return matrix.ErrPermanent
		}
		r.Step() // the scan
		r.Step() // the batch
		if jobs := r.Jobs(queue.Filter{State: queue.GivenUp}); len(jobs) != 0 {
			t.Errorf("a pending job was replaced by %+v", jobs)
		}
		r.Settle()
		r.WantRedacted(events[0].Room, events...)
	})
}

func TestALateChildThatIsRefusedIsReportedOnce(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		reports := 0
		r.Config.Queue.Observe = func(report queue.Report) {
			if report.State == queue.GivenUp {
				reports++
			}
		}
		host, root := useHost(r), thread(r, 0)[0]
		redact(r, memrig.Alice, root, withAll).OK()
		r.Settle()
		host.refuse = func(matrix.Outgoing) error { return matrix.ErrPermanent }
		late := r.Relate(root, memrig.Remote, "m.thread")
		r.Settle()
		jobs := r.Jobs(queue.Filter{State: queue.GivenUp})
		if len(jobs) != 1 || reports != 1 || !strings.Contains(jobs[0].Reason, string(late.ID)) {
			t.Fatalf("%d reports of %+v", reports, jobs)
		}
		host.refuse = nil
		_, err := r.Queue.Retry(t.Context(), jobs[0].ID)
		r.Must(err)
		r.Settle()
		r.WantRedacted(root.Room, root, late)
	})
}

func TestASlowWorkerDoesNotReportWhatAnotherHasRedacted(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, root := useHost(r), thread(r, 0)[0]
		redact(r, memrig.Alice, root, withAll).OK()
		r.Settle()
		late := r.Relate(root, memrig.Remote, "m.thread")
		host.refuse = func(matrix.Outgoing) error {
			host.refuse = nil
			job := r.Jobs(queue.Filter{})[0]
			job.Due = time.Now() // as if its lease had run out
			r.Must(r.Queue.Put(t.Context(), job))
			drainElsewhere(r)
			return matrix.ErrPermanent
		}
		r.Settle()
		r.WantRedacted(root.Room, root, late)
		if jobs := r.Jobs(queue.Filter{}); len(jobs) != 0 {
			t.Errorf("the operator sees %+v", jobs)
		}
	})
}

// unreadable is a store whose orders cannot be read.
type unreadable struct {
	redaction.Store
	err error
}

func (s *unreadable) Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]redaction.Order, error) {
	if s.err != nil {
		return nil, s.err
	}
	return s.Store.Orders(ctx, room, parent)
}

func TestTheHookFailsOnlyIfRedeliveryCanHelp(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var logged bytes.Buffer
		store := &unreadable{Store: r.Store}
		r.Config.Redaction.Store, r.Config.Logger = store, slog.New(slog.NewTextHandler(&logged, nil))
		r.Restart()
		reply := thread(r, 1)[1]
		for name, tc := range map[string]struct {
			event       matrix.Event
			store, want error
		}{
			"no ID":                       {event: matrix.Event{Room: reply.Room, Content: reply.Content}},
			"no room":                     {event: matrix.Event{ID: reply.ID, Content: reply.Content}},
			"a store that always refuses": {event: reply, store: matrix.ErrPermanent},
			"a store that is down":        {event: reply, store: errDown, want: errDown},
		} {
			logged.Reset()
			store.err = tc.store
			err := r.OnEvent(t.Context(), tc.event)
			if !errors.Is(err, tc.want) || (logged.Len() > 0) != (tc.want == nil) || strings.Contains(logged.String(), "secret") {
				t.Errorf("%s: got %v, and logged %q", name, err, &logged)
			}
		}
	})
}

func TestAnotherServersOrderIsLeftToIt(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.OtherServerNames = matrix.ServerNames{"second.example"}
		r.Restart()
		root := thread(r, 0)[0]
		for _, user := range []matrix.UserID{"@mod:second.example", "@mod:elsewhere.example"} {
			r.Must(r.Store.SaveOrders(t.Context(), []redaction.Order{redaction.NewOrder(request(user, root, "*"), root)}))
		}
		r.Relate(root, memrig.Remote, "m.thread")
		var users []matrix.UserID
		for job, err := range r.Store.Jobs(t.Context(), queue.Filter{}) {
			r.Must(err)
			users = append(users, job.User)
		}
		if len(users) != 1 || users[0] != "@mod:second.example" {
			t.Errorf("there are jobs for %v", users)
		}
	})
}
