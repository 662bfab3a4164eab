package model

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync/atomic"
	"testing/synctest"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/matrix"
)

const processes = 2

// A process is one instance of the library. Once it is dead, its goroutines run
// on, but none of their calls has an effect and nobody hears their answers.
type process struct {
	*lethe.Lethe
	names   []matrix.ServerName
	handler http.Handler
	dead    atomic.Bool
}

func (p *process) serves(user matrix.UserID) bool { return slices.Contains(p.names, user.Server()) }

// A task is a request, a delivery or a worker. Tasks are goroutines, but only the
// current one gets past a call of the host or the store, so a schedule decides
// how they interleave.
type task struct {
	action
	*process
	began   moment
	calls   int
	struck  bool // by a fault
	ordered bool // it has stored an order that covers something
	lapsed  bool // by a stall, so its leases may have run out

	cause   cause            // what a delivery is passing to the hook
	claim   claim            // what a worker is working on
	sending *matrix.Outgoing // while it is in the host's Send

	turn    chan struct{}
	waiting atomic.Bool // for a turn
	paused  bool        // until the schedule resumes it
	done    bool
}

type taskKey struct{}

func taskOf(ctx context.Context) *task { return ctx.Value(taskKey{}).(*task) }

var errInjected = errors.New("injected failure")

// start runs do as a task, until it ends or has to wait.
func (w *world) start(a action, do func(ctx context.Context, t *task)) {
	t := &task{action: a, process: w.processes[a.Process], began: w.tick(), turn: make(chan struct{})}
	w.tasks = append(w.tasks, t)
	w.current.Store(t)
	go func() {
		growStack(0)
		do(context.WithValue(context.Background(), taskKey{}, t), t)
		w.await(t)
		t.done = true
	}()
	w.catchUp()
}

// growStack spares a new goroutine from copying its stack again and again as it
// grows, which would take a tenth of the model's time.
//
//go:noinline
func growStack(i int) byte {
	var frame [12 << 10]byte
	return frame[i]
}

// catchUp gives turns to the tasks that something has woken, until none wants one.
func (w *world) catchUp() {
	for {
		synctest.Wait()
		w.current.Store(nil)
		w.tasks = slices.DeleteFunc(w.tasks, func(t *task) bool { return t.done })
		i := slices.IndexFunc(w.tasks, func(t *task) bool { return t.waiting.Load() && !t.paused })
		if i < 0 {
			return
		}
		w.current.Store(w.tasks[i])
		w.tasks[i].turn <- struct{}{}
	}
}

// await returns once it is t's turn.
func (w *world) await(t *task) {
	if w.current.Load() != t {
		t.yield()
	}
}

func (t *task) yield() {
	t.waiting.Store(true)
	<-t.turn
	t.waiting.Store(false)
}

// resume lets one of the paused tasks go on, and reports whether there was any. The
// action's fault then awaits that task.
func (w *world) resume(a action) bool {
	paused := slices.DeleteFunc(slices.Clone(w.tasks), func(t *task) bool { return !t.paused })
	if len(paused) > 0 {
		t := choose(paused, a.Pick)
		t.paused, t.Fault, t.At = false, a.Fault, t.calls+a.At%3
		w.catchUp()
	}
	return len(paused) > 0
}

func (w *world) restart(n int) {
	w.processes[n].dead.Store(true)
	w.processes[n] = w.newProcess(n)
	w.changes++
}

// These aim a fault at a task's first call of one method, whichever number it has.
const (
	atLateSend = -1 - iota // a Send for a job that the hook queued
	atUnbind
	atSaveOrders
	atPutAfterOrders // a PutJobs once an order is stored
)

func (t *task) aimsAt(method string) bool {
	switch t.At {
	case atLateSend:
		return !t.struck && method == "Send" && t.claim.cause.event != nil
	case atUnbind:
		return !t.struck && method == "Unbind"
	case atSaveOrders:
		return !t.struck && method == "SaveOrders"
	case atPutAfterOrders:
		return !t.struck && method == "PutJobs" && t.ordered
	}
	return t.At == t.calls-1
}

// call is the one way from the library to the host and the store.
func call[T any](ctx context.Context, w *world, name string, do func(context.Context) (T, error)) (result T, err error) {
	t, ok := ctx.Value(taskKey{}).(*task)
	if !ok {
		return do(ctx) // the oracle is asking
	}
	if name == "SaveJob" && w.current.Load() != t {
		// The queue is renewing a lease, behind the back of a task that waits.
		if t.dead.Load() || t.Fault == stall && t.paused {
			return result, errInjected
		}
		return do(ctx)
	}
	w.await(t)
	strike := none
	if t.calls++; t.aimsAt(name) && t.Fault != none && !t.dead.Load() {
		strike, t.struck = t.Fault, true
		if t.At >= 0 {
			w.seen["a fault"]++ // at a numbered call
		}
		w.seen[name+" "+string(strike)]++
		w.logf("  %s at %s", strike, name)
	}
	switch strike {
	case stall:
		ctx, t.lapsed = context.WithoutCancel(ctx), true
		fallthrough
	case slow:
		t.paused = true
		t.yield()
		w.logf("  %s goes on", name)
	case crashBefore:
		w.restart(t.Process)
	}
	if t.dead.Load() || strike == failBefore {
		return result, errInjected
	}
	if err := ctx.Err(); err != nil {
		return result, err
	}
	if result, err = do(ctx); strike == crashAfter {
		w.restart(t.Process)
	}
	if strike == failAfter || strike == crashAfter {
		return *new(T), errInjected
	}
	return result, err
}
