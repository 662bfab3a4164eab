package queue_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func (w worker) retry(id queue.ID) {
	w.t.Helper()
	if found, err := w.Retry(w.t.Context(), id); !found || err != nil {
		w.t.Fatalf("Retry gave %v, %v", found, err)
	}
}

func TestRetryLeavesARunningJobAlone(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		var attempts atomic.Int32
		slow := func(context.Context, *queue.Job) error {
			attempts.Add(1)
			time.Sleep(time.Minute)
			return nil
		}
		busy, operator := newWorker(t, queue.Config{Store: store}, slow), newWorker(t, queue.Config{Store: store}, slow)
		busy.add(1)
		defer busy.start()()
		synctest.Wait()
		defer operator.start()()
		for range 8 {
			operator.retry(id(0))
			after(7 * time.Second)
		}
		if after(time.Hour); attempts.Load() != 1 || len(busy.jobs()) != 0 {
			t.Errorf("%d attempts left %v, want one and nothing", attempts.Load(), busy.jobs())
		}
	})
}

func TestRetryMakesAnyOtherJobDue(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		outcomes := []error{errDown, matrix.ErrPermanent}
		w := newWorker(t, queue.Config{Store: store, MinBackoff: time.Hour}, func(context.Context, *queue.Job) error { return outcomes[0] })
		for i := range 2 {
			w.must(w.Put(t.Context(), queue.Job{ID: id(i), Data: []byte("kept")}))
			w.step()
			outcomes = outcomes[1:]
		}
		w.must(w.Put(t.Context(),
			queue.Job{ID: id(2), Data: []byte("kept"), State: queue.GivenUp},
			queue.Job{ID: id(3), Data: []byte("kept"), Due: time.Now().Add(time.Hour)}))
		for i := range 4 {
			w.retry(id(i))
		}
		for _, job := range w.jobs() {
			if job.State != queue.Pending || job.Due.After(time.Now()) || job.Failures != 0 || string(job.Data) != "kept" {
				t.Errorf("after Retry: %+v", job)
			}
		}
	})
}

// racingStore runs a function between a listing and whatever follows it.
type racingStore struct {
	*memstore.Store
	meanwhile func()
}

func (s *racingStore) SaveJob(ctx context.Context, job queue.Job) error {
	s.meanwhile()
	return s.Store.SaveJob(ctx, job)
}

func TestRetryDoesNotBringBackAJobThatEndsMeanwhile(t *testing.T) {
	store := memstore.New()
	w := newWorker(t, queue.Config{Store: store}, func(context.Context, *queue.Job) error { return nil })
	w.add(1)
	newWorker(t, queue.Config{Store: &racingStore{store, func() { w.step() }}}, nil).retry(id(0))
	if jobs := w.jobs(); len(jobs) != 0 {
		t.Errorf("the finished job is back: %+v", jobs)
	}
}

func TestRetryCutsAShortBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorker(t, queue.Config{}, func(context.Context, *queue.Job) error { return errDown })
		w.add(1)
		w.step()
		if w.retry(id(0)); !w.step() {
			t.Errorf("the job still waits: %+v", w.jobs())
		}
	})
}

func TestDiscardRemovesOneJobAndStopsItsAttempt(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		var stopped atomic.Int32
		w := newWorker(t, queue.Config{Store: store}, func(ctx context.Context, _ *queue.Job) error {
			<-ctx.Done()
			stopped.Add(1)
			return ctx.Err()
		})
		w.add(2)
		defer w.start()()
		synctest.Wait()
		for _, want := range []bool{true, false} {
			if found, err := w.Discard(t.Context(), id(0)); found != want || err != nil {
				t.Errorf("Discard gave %v, %v; want %v", found, err, want)
			}
		}
		after(5 * time.Second)
		if jobs := w.jobs(); stopped.Load() != 1 || len(jobs) != 1 || jobs[0].ID != id(1) {
			t.Errorf("%d attempts stopped, and %+v is left", stopped.Load(), jobs)
		}
	})
}

func TestPagesMissNoJobWhileOthersComeAndGo(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		w := newWorker(t, queue.Config{Store: store}, func(context.Context, *queue.Job) error { return errDown })
		w.add(9)
		var items []string
		for f := (queue.Filter{After: new(queue.ID)}); len(items) <= 9; w.step() { // a step changes a job's Due
			page, err := seq.Collect(w.Jobs(t.Context(), f))
			if w.must(err); len(page) == 0 {
				break
			}
			for _, job := range page[:min(2, len(page))] {
				items, f.After = append(items, job.Item), &job.ID
			}
			w.must(w.Put(t.Context(), queue.Job{ID: *f.After, State: queue.Done}))
		}
		if slices.Sort(items); !slices.Equal(items, []string{"0", "1", "2", "3", "4", "5", "6", "7", "8"}) {
			t.Errorf("the pages hold %q", items)
		}
	})
}

func TestStatsCountJobsAndEachAttemptOnce(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var w worker
		outcomes := []func(queue.ID) error{
			func(queue.ID) error { return nil },
			func(queue.ID) error { return errDown },
			func(queue.ID) error { return errDown },
			func(queue.ID) error { return matrix.ErrPermanent },
			func(queue.ID) error { return queue.Postpone(time.Hour, "later") },
			func(id queue.ID) error { return w.Put(ctx, queue.Job{ID: id, State: queue.Done}) },
			func(queue.ID) error { stop(); return ctx.Err() },
		}
		cfg := queue.Config{Store: store, ServerName: "hs", OtherServerNames: matrix.ServerNames{"alias"}}
		w = newWorker(t, cfg, func(_ context.Context, job *queue.Job) error { return outcomes[0](job.ID) })
		w.Handle("idle", nil)
		oldest := time.Now().Add(-time.Hour)
		w.must(w.Put(ctx,
			queue.Job{ID: queue.ID{User: "@a:alias", Kind: "test"}, Added: oldest, Due: time.Now().Add(time.Hour)},
			queue.Job{ID: queue.ID{Kind: "unknown"}, Added: oldest, State: queue.GivenUp}))
		for w.add(len(outcomes)); len(outcomes) > 0; outcomes = outcomes[1:] {
			_, err := w.Step(ctx)
			w.must(err)
		}
		want := []queue.Stats{{Kind: "idle"}, {Kind: "test", Pending: 5, GivenUp: 1, Oldest: oldest}, {Kind: "unknown", GivenUp: 1}}
		attempts := &want[1].Attempts
		attempts.Done, attempts.Failed, attempts.GivenUp, attempts.Postponed, attempts.Interrupted = 1, 2, 1, 1, 2
		got, err := w.Stats(t.Context())
		if diff := cmp.Diff(want, got); diff != "" || err != nil {
			t.Errorf("error: %v; stats (-want +got):\n%s", err, diff)
		}
	})
}
