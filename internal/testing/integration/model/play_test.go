package model

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// run plays the schedule, lets things become quiet, and judges them.
func (w *world) run() {
	for i, a := range w.Actions {
		w.play(a)
		w.glance(i)
	}
	w.logf("no more faults")
	for w.resume(action{}) {
	}
	if len(w.tasks) > 0 {
		panic("deadlock:\n" + strings.Join(w.trace, "\n"))
	}
	for _, u := range w.users {
		if u.reopening != nil {
			w.reopen(action{}, u)
		}
	}
	if w.settle(); w.repeatForgets() {
		w.settle()
	}
	w.quiet = true
	for i := range w.users {
		w.look(i, w.users[i])
	}
	w.judgeRedactions()
	w.judgeSweeps()
	var fates []fate
	for _, u := range w.users {
		fate := w.judgeDeactivation(u)
		fates = append(fates, fate)
		w.judgeAccountData(u, fate)
		w.judgeClient(u)
		w.judgeForgets(u, fate)
	}
	w.judgePurges(fates)
}

// settle does the work, and then makes the deliveries, until neither is left.
// In that order, the hook cannot make up for what a scan should have found.
func (w *world) settle() {
	ctx := context.Background()
	for round := range 100 {
		// The processes take turns at going first: on a plain store, an instance delays
		// the other's jobs a little by claiming them.
		if w.work(action{Process: round % processes}, 100); w.Layout == twoInstances {
			w.work(action{Process: 1 - round%processes}, 100)
		}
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
	if w.purged[room] && slices.Contains([]verb{promote, move, abandon}, a.Verb) {
		return
	}
	switch a.Verb {
	case work:
		w.work(a, 1+a.Kind%6)
	case deliver:
		if owed := w.owed(); len(owed) > 0 {
			w.deliver(a, owed[len(owed)-1-a.Pick%len(owed)])
		}
	case redeliver:
		w.deliver(a, w.events[len(w.events)-1-a.Pick%len(w.events)])
	case echo:
		w.echo(a, u, room)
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
	case suspend:
		w.suspend(u)
	case move:
		w.move(u, room, a.Kind)
	case redact:
		w.redact(a, u)
	case retry:
		if len(w.requests) > 0 {
			w.attempt(a, choose(w.requests, a.Pick))
		}
	case sweep:
		w.sweep(a, room)
	case leave:
		w.request(a, u, new(span), http.MethodPost, "/rooms/"+string(room)+"/leave", "", func([]byte) {})
	case forget:
		w.forget(a, u, room)
	case abandon:
		w.abandon(a, room)
	case deactivate:
		w.deactivate(a, u)
	case reactivate:
		w.reactivate(a)
	case read:
		w.read(a, u, room)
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
			ran, _ := t.Queue.Step(ctx)
			if w.await(t); !ran {
				return
			}
			t.claim = claim{}
		}
	})
}

// deliver passes events to the hook as they were when the host stored them. Two
// instances each need them.
func (w *world) deliver(a action, events ...*event) {
	if w.deliverTo(a, events); w.Layout == twoInstances {
		w.deliverTo(action{Verb: a.Verb, Process: 1 - a.Process}, events)
	}
}

func (w *world) deliverTo(a action, events []*event) {
	w.start(a, func(ctx context.Context, t *task) {
		for _, e := range events {
			w.logf("%s reaches the hook of process %d", e.ID, a.Process)
			t.cause = cause{e, e.offered[a.Process] || w.Layout != twoInstances && e.offered[1-a.Process]}
			e.offered[a.Process] = true
			err := t.OnEvent(ctx, e.Event)
			w.await(t)
			w.require(err == nil || t.struck || t.dead.Load(), "the hook refuses %s, and no fault was injected: %v", e.ID, err)
			if err != nil || t.dead.Load() {
				continue
			}
			if e.taken[a.Process] = true; w.Layout != twoInstances || e.taken[1-a.Process] {
				e.delivered = min(e.delivered, w.tick())
			}
		}
	})
}

// noteSent records what the library asked the host to send.
func (w *world) noteSent(t *task, out matrix.Outgoing, sent matrix.Sent) {
	w.logf("  %s sends %s %s%s in %s: %s %v", out.Sender, out.Type, out.Content, out.Redacts, out.Room, sent.ID, sent.Err)
	w.require(t.serves(out.Sender), "process %d sends for %s, who is another instance's", t.Process, out.Sender)
	if out.Type == "m.room.member" {
		w.noteClosing(out.Sender, "made to leave")
	}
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
