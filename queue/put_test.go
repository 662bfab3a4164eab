package queue_test

import (
	"context"
	"iter"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/queue"
)

// plainStore is a host's own store, which knows of no hint.
type plainStore struct{ queue.Store }

func (s plainStore) PutJobs(ctx context.Context, jobs []queue.Job) error {
	var plain []queue.Job
	for _, job := range jobs {
		job.Yield = false
		plain = append(plain, job)
	}
	return s.Store.PutJobs(ctx, plain)
}

func (s plainStore) ClaimJob(ctx context.Context, c queue.Claim) (queue.Job, bool, error) {
	c.Servers = nil
	return s.Store.ClaimJob(ctx, c)
}

func (s plainStore) SaveJob(ctx context.Context, job queue.Job) error {
	job.Release = false
	return s.Store.SaveJob(ctx, job)
}

func (s plainStore) Jobs(ctx context.Context, f queue.Filter) iter.Seq2[queue.Job, error] {
	f.Item, f.After = "", nil
	return s.Store.Jobs(ctx, f)
}

// eachStore runs test on a store that follows hints and on one that does not.
func eachStore(t *testing.T, test func(*testing.T, queue.Store)) {
	for name, store := range map[string]queue.Store{"memstore": memstore.New(), "plain": plainStore{memstore.New()}} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, store) }) })
	}
}

func (w worker) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func TestAddStartsNoSecondAttempt(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		var attempts atomic.Int32
		slow := func(context.Context, *queue.Job) error {
			attempts.Add(1)
			time.Sleep(time.Minute)
			return nil
		}
		first, second := newWorker(t, queue.Config{Store: store}, slow), newWorker(t, queue.Config{Store: store}, slow)
		defer first.start()()
		defer second.start()()
		for _, w := range []worker{first, second, first} {
			w.must(w.Add(t.Context(), queue.Job{ID: id(0)}))
			after(10 * time.Second)
		}
		if after(time.Hour); attempts.Load() != 1 || len(first.jobs()) != 0 {
			t.Errorf("%d attempts left %v, want one and nothing", attempts.Load(), first.jobs())
		}
	})
}

func TestAddReplacesOnlyAJobThatWasGivenUp(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		w := newWorker(t, queue.Config{Store: store}, nil)
		for _, stored := range []queue.State{queue.Pending, queue.GivenUp, queue.Done} {
			for _, added := range []queue.State{queue.Pending, queue.GivenUp} {
				w.must(w.Put(t.Context(), queue.Job{ID: id(0), State: stored, Data: []byte("old")}))
				w.must(w.Add(t.Context(), queue.Job{ID: id(0), State: added, Data: []byte("new")}))
				state, data := added, "new"
				if stored == queue.Pending {
					state, data = stored, "old"
				}
				if jobs := w.jobs(); len(jobs) != 1 || jobs[0].State != state || string(jobs[0].Data) != data {
					t.Errorf("adding a %s job over a %s one left %+v, want the %s job", added, stored, jobs, data)
				}
			}
		}
	})
}

func TestAReplacedJobWaitsForTheAttemptInThisProcess(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		var running, attempts atomic.Int32
		w := newWorker(t, queue.Config{Store: store}, func(context.Context, *queue.Job) error {
			if attempts.Add(1); running.Add(1) > 1 {
				t.Error("a second attempt began beside the first")
			}
			time.Sleep(time.Second)
			running.Add(-1)
			return nil
		})
		defer w.start()()
		for range 2 {
			w.add(1)
			synctest.Wait()
		}
		if after(3 * time.Second); attempts.Load() != 2 || len(w.jobs()) != 0 {
			t.Errorf("%d attempts left %v, want two and nothing", attempts.Load(), w.jobs())
		}
	})
}

func TestAnAttemptThatNeverEndsDoesNotHoldItsJobForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var attempts atomic.Int32
		stuck := make(chan struct{})
		w := newWorker(t, queue.Config{Timeout: time.Minute}, func(context.Context, *queue.Job) error {
			if attempts.Add(1) == 1 {
				<-stuck
			}
			return nil
		})
		defer w.start()()
		defer close(stuck)
		w.add(1)
		if after(2 * time.Minute); len(w.jobs()) != 0 {
			t.Errorf("%d attempts left %v", attempts.Load(), w.jobs())
		}
	})
}
