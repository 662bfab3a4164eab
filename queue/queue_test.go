package queue_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

var errDown = errors.New("down")

type worker struct {
	*queue.Queue
	t *testing.T
}

func newWorker(t *testing.T, cfg queue.Config, h queue.Handler) worker {
	t.Helper()
	if cfg.Store == nil {
		cfg.Store = memstore.New()
	}
	q, err := queue.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	q.Handle("test", h)
	return worker{q, t}
}

func id(item int) queue.ID { return queue.ID{User: "@a:hs", Kind: "test", Item: fmt.Sprint(item)} }

func (w worker) add(n int) {
	for i := range n {
		if err := w.Put(w.t.Context(), queue.Job{ID: id(i)}); err != nil {
			w.t.Fatal(err)
		}
	}
}

// start calls Run, and returns a function that stops it and waits.
func (w worker) start() func() {
	ctx, cancel := context.WithCancel(w.t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.Run(ctx)
	}()
	return func() { cancel(); <-done }
}

func (w worker) jobs() []queue.Job {
	jobs, err := seq.Collect(w.Jobs(w.t.Context(), queue.Filter{}))
	if err != nil {
		w.t.Fatal(err)
	}
	return jobs
}

func after(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestFailuresBackOffWithJitterAndAreGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var at []time.Time
		var last queue.Report
		cfg := queue.Config{MinBackoff: time.Second, MaxBackoff: 8 * time.Second, MaxFailures: 8, Observe: func(r queue.Report) { last = r }}
		w := newWorker(t, cfg, func(context.Context, *queue.Job) error {
			at = append(at, time.Now())
			return errDown
		})
		w.add(1)
		stop := w.start()
		after(time.Hour)
		stop()
		if len(at) != 8 {
			t.Fatalf("%d attempts, want 8", len(at))
		}
		jittered := false
		for i, seconds := range []time.Duration{1, 2, 4, 8, 8, 8, 8} {
			wait, full := at[i+1].Sub(at[i]), seconds*time.Second
			if wait < full/2 || wait > full {
				t.Errorf("wait %d was %v, want half to all of %v", i, wait, full)
			}
			jittered = jittered || wait != full
		}
		job := w.jobs()[0]
		if !jittered || job.State != queue.GivenUp || job.Reason != "down" || last.State != queue.GivenUp || !errors.Is(last.Err, errDown) {
			t.Errorf("jittered %v, job %+v, report %+v", jittered, job, last)
		}
	})
}

func TestOutcomeOfOneAttempt(t *testing.T) {
	for name, tc := range map[string]struct {
		handle   func() error
		state    queue.State
		failures int
		wait     time.Duration
		reason   string
	}{
		"a permanent failure is given up at once": {func() error { return matrix.ErrPermanent }, queue.GivenUp, 1, 0, "refused for good"},
		"postponing is no failure":                {func() error { return queue.Postpone(time.Hour, "later") }, queue.Pending, 0, time.Hour, "later"},
		"a panic is a failure":                    {func() error { panic("boom") }, queue.Pending, 1, 0, "panic: boom"},
		"a reason fits any database":              {func() error { return errors.New("a\x00\xffb" + strings.Repeat("\x00", 2000) + "c") }, queue.Pending, 1, 0, "ab"},
		"Retry-After is honoured": {
			func() error {
				return &matrix.Error{Status: 429, Code: "M_LIMIT_EXCEEDED", Message: "no", RetryAfter: time.Minute}
			},
			queue.Pending, 1, time.Minute, "M_LIMIT_EXCEEDED: no",
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorker(t, queue.Config{}, func(_ context.Context, job *queue.Job) error {
				job.Data = []byte("progress")
				return tc.handle()
			})
			w.add(1)
			if worked, err := w.Step(t.Context()); !worked || err != nil {
				t.Fatalf("%s: Step gave %v, %v", name, worked, err)
			}
			job := w.jobs()[0]
			if job.State != tc.state || job.Failures != tc.failures || job.Reason != tc.reason || time.Until(job.Due) < tc.wait || string(job.Data) != "progress" {
				t.Errorf("%s: got %+v", name, job)
			}
		})
	}
}

func TestRetryRunsAGivenUpJobWithItsData(t *testing.T) {
	var got string
	w := newWorker(t, queue.Config{}, func(_ context.Context, job *queue.Job) error {
		got = string(job.Data)
		return nil
	})
	if err := w.Put(t.Context(), queue.Job{ID: id(0), State: queue.GivenUp, Data: []byte("kept")}); err != nil {
		t.Fatal(err)
	}
	if worked, _ := w.Step(t.Context()); worked {
		t.Error("a given-up job ran")
	}
	if found, err := w.Retry(t.Context(), id(1)); found || err != nil {
		t.Errorf("retrying an unknown job gave %v, %v", found, err)
	}
	if found, err := w.Retry(t.Context(), id(0)); !found || err != nil {
		t.Fatalf("Retry gave %v, %v", found, err)
	}
	if _, err := w.Step(t.Context()); err != nil || got != "kept" || len(w.jobs()) != 0 {
		t.Errorf("the handler got %q, %v; left %v", got, err, w.jobs())
	}
}

func TestRunBoundsConcurrencyAndShutsDownCleanly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running atomic.Int32
		w := newWorker(t, queue.Config{Workers: 3}, func(ctx context.Context, _ *queue.Job) error {
			running.Add(1)
			defer running.Add(-1)
			<-ctx.Done()
			return ctx.Err()
		})
		stop := w.start()
		synctest.Wait()
		w.add(10)
		synctest.Wait()
		if n := running.Load(); n != 3 {
			t.Errorf("%d jobs run, without waiting for a poll; want 3", n)
		}
		stop()
		jobs := w.jobs()
		if running.Load() != 0 || len(jobs) != 10 {
			t.Errorf("%d still run and %d are stored", running.Load(), len(jobs))
		}
		for _, job := range jobs {
			if job.Failures != 0 || job.Due.After(time.Now()) {
				t.Errorf("not handed back: %+v", job)
			}
		}
	})
}

// cutOff is a store that one process can no longer reach.
type cutOff struct {
	queue.Store
	down atomic.Bool
}

func (s *cutOff) SaveJob(ctx context.Context, job queue.Job) error {
	if s.down.Load() {
		return errDown
	}
	return s.Store.SaveJob(ctx, job)
}

func (s *cutOff) ClaimJob(ctx context.Context, c queue.Claim) (queue.Job, bool, error) {
	if s.down.Load() {
		return queue.Job{}, false, errDown
	}
	return s.Store.ClaimJob(ctx, c)
}

func TestALeaseIsRenewedThenTakenOverAndCannotBeUsedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, stuck := memstore.New(), make(chan struct{})
		link := &cutOff{Store: store}
		var told, takeovers atomic.Int32
		first := newWorker(t, queue.Config{Store: link, Workers: 1}, func(ctx context.Context, _ *queue.Job) error {
			<-ctx.Done()
			told.Add(1)
			<-stuck
			return nil
		})
		second := newWorker(t, queue.Config{Store: store}, func(_ context.Context, job *queue.Job) error {
			takeovers.Add(1)
			job.Data = []byte("second")
			return queue.Postpone(time.Hour, "more to do")
		})
		first.add(1)
		defer first.start()()
		synctest.Wait()
		defer second.start()()

		if after(2 * time.Minute); takeovers.Load() != 0 {
			t.Error("a live worker lost its job")
		}
		link.down.Store(true)
		if after(20 * time.Second); takeovers.Load() != 1 || told.Load() != 1 {
			t.Errorf("%d takeovers and %d cancellations, want one each", takeovers.Load(), told.Load())
		}
		link.down.Store(false)
		close(stuck)
		synctest.Wait()
		if jobs := second.jobs(); len(jobs) != 1 || string(jobs[0].Data) != "second" {
			t.Errorf("the old worker overwrote progress: %+v", jobs)
		}
	})
}

func TestRunOutlastsItsStoreAndAHungAttempt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, attempts := &cutOff{Store: memstore.New()}, 0
		link.down.Store(true)
		w := newWorker(t, queue.Config{Store: link, Timeout: time.Minute}, func(ctx context.Context, _ *queue.Job) error {
			if attempts++; attempts == 1 {
				<-ctx.Done()
			}
			return ctx.Err()
		})
		w.add(1)
		if _, err := w.Step(t.Context()); !errors.Is(err, errDown) {
			t.Errorf("Step hid the store's failure: %v", err)
		}
		defer w.start()()
		after(time.Minute)
		link.down.Store(false)
		if after(2 * time.Minute); attempts != 2 || len(w.jobs()) != 0 {
			t.Errorf("%d attempts left %v", attempts, w.jobs())
		}
	})
}

func TestOnlyKindsWithAHandlerAreClaimed(t *testing.T) {
	w := newWorker(t, queue.Config{}, func(context.Context, *queue.Job) error { return nil })
	if err := w.Put(t.Context(), queue.Job{ID: queue.ID{Kind: "other"}}); err != nil {
		t.Fatal(err)
	}
	if worked, err := w.Step(t.Context()); worked || err != nil {
		t.Errorf("Step gave %v, %v", worked, err)
	}
}
