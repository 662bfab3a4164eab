package queue_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func jobOf(user matrix.UserID, item int) queue.Job {
	return queue.Job{ID: queue.ID{User: user, Kind: "test", Item: fmt.Sprint(item)}}
}

func (w worker) step() bool {
	w.t.Helper()
	worked, err := w.Step(w.t.Context())
	w.must(err)
	return worked
}

func TestAQueueRunsOnlyTheJobsOfItsServers(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		ran := map[matrix.ServerName][]matrix.UserID{}
		instance := func(name matrix.ServerName, others ...matrix.ServerName) worker {
			return newWorker(t, queue.Config{Store: store, ServerName: name, OtherServerNames: others}, func(_ context.Context, job *queue.Job) error {
				ran[name] = append(ran[name], job.User)
				return nil
			})
		}
		one, two := instance("one", "alias"), instance("two")
		for i := range 5 {
			two.must(two.Put(t.Context(), jobOf("@b:two", i)))
		}
		time.Sleep(time.Second) // the other's jobs are first in line
		early := jobOf("@:one", 0)
		early.Due, early.Early = time.Now().Add(time.Hour), true
		one.must(one.Put(t.Context(), early, jobOf("@a:alias", 0), jobOf("", 0)))
		for one.step() {
		}
		if slices.Sort(ran["one"]); !slices.Equal(ran["one"], []matrix.UserID{"", "@:one", "@a:alias"}) {
			t.Errorf("the first instance ran the jobs of %q", ran["one"])
		}
		// The second looks just after the first each time, and still finds work.
		for i := range 5 {
			if time.Sleep(time.Second); one.step() || !two.step() {
				t.Fatalf("round %d: the instances ran %q", i, ran)
			}
		}
		if len(ran["two"]) != 5 || len(two.jobs()) != 0 {
			t.Errorf("the second instance ran %q and left %v", ran["two"], two.jobs())
		}
	})
}

func TestAnotherServersJobCanOnlyBeAdded(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		ctx, job := t.Context(), jobOf("@b:two", 0)
		one, two := newWorker(t, queue.Config{Store: store, ServerName: "one"}, nil), newWorker(t, queue.Config{Store: store, ServerName: "two"}, nil)
		for _, data := range []string{"first", "second"} {
			job.Data = []byte(data)
			one.must(one.Put(ctx, job))
		}
		for _, job.State = range []queue.State{queue.Done, queue.GivenUp} {
			if err := one.Put(ctx, jobOf("@a:one", 0), job); !errors.Is(err, matrix.ErrPermanent) || !strings.Contains(err.Error(), `"two"`) {
				t.Errorf("putting it as %s gave %v, want an error that names its server", job.State, err)
			}
		}
		retried, retryErr := one.Retry(ctx, job.ID)
		discarded, discardErr := one.Discard(ctx, job.ID)
		stats, err := one.Stats(ctx)
		if one.must(errors.Join(retryErr, discardErr, err)); retried || discarded || len(one.jobs()) != 0 || stats[0].Pending != 0 {
			t.Errorf("the other instance retried it: %v, discarded it: %v, lists %v and counts %v", retried, discarded, one.jobs(), stats)
		}
		if jobs := two.jobs(); len(jobs) != 1 || string(jobs[0].Data) != "first" {
			t.Errorf("its owner has %+v", jobs)
		}
	})
}

func TestRunWarnsOnceOfAnotherServersJobs(t *testing.T) {
	eachStore(t, func(t *testing.T, store queue.Store) {
		var log strings.Builder
		cfg := queue.Config{Store: store, ServerName: "one", Logger: slog.New(slog.NewTextHandler(&log, nil))}
		newWorker(t, queue.Config{Store: store}, nil).add(2)
		stop := newWorker(t, cfg, nil).start()
		after(time.Minute)
		stop()
		synctest.Wait()
		if got := log.String(); strings.Count(got, "\n") != 1 || !strings.Contains(got, "OtherServerNames") || !strings.Contains(got, "server=hs") {
			t.Errorf("the log is %q, want one warning that names the server", got)
		}
	})
}

func TestOtherServerNamesNeedAServerName(t *testing.T) {
	_, err := queue.New(queue.Config{Store: memstore.New(), OtherServerNames: matrix.ServerNames{"two"}})
	if err == nil || !strings.Contains(err.Error(), "Config.ServerName") {
		t.Errorf("got %v, want an error that names the field", err)
	}
}
