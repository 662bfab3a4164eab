package scale

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// A trial returns how long some calls took, and how many they were.
type trial func() (time.Duration, int)

// compare runs two trials in turn, many times, so that a busy spell on the
// machine falls on both.
func compare(b *testing.B, small, large trial) {
	runtime.GC() // of what filling the stores left behind
	var times [2][]time.Duration
	for range 41 {
		for i, t := range []trial{small, large} {
			took, calls := t()
			times[i] = append(times[i], took/time.Duration(calls))
		}
	}
	b.ReportMetric(median(times[1]), "ns/op")
	b.ReportMetric(median(times[1])/median(times[0]), "large/small")
}

// BenchmarkHook sets the event hook on a relation with 1,000,000 standing orders
// against that with 1,000. The parents lie at random among the orders; one in ten
// has an order, for another type of relation.
func BenchmarkHook(b *testing.B) {
	b.Run("memory", func(b *testing.B) {
		compare(b, hookTrial(b, memstore.New(), 1_000), hookTrial(b, memstore.New(), 1_000_000))
	})
	for _, d := range sqlrig.Dialects {
		b.Run(string(d), func(b *testing.B) {
			compare(b, hookTrial(b, sqlrig.New(b, d).Store(b), 1_000), hookTrial(b, sqlrig.New(b, d).Store(b), 1_000_000))
		})
	}
}

func hookTrial(b *testing.B, store sqlrig.Store, orders int) trial {
	const perRoom, calls = 1000, 500
	for room := range orders / perRoom {
		batch := make([]redaction.Order, perRoom)
		for i := range batch {
			parent := redaction.Parent{ID: eventID(2 * (room*perRoom + i)), Sender: sqlrig.Alice, Type: "m.room.message"}
			batch[i] = redaction.Order{Room: roomID(room), Parent: parent, Requester: sqlrig.Alice, RelTypes: []string{"m.replace"}}
		}
		sqlrig.Check(b, store.SaveOrders(b.Context(), batch))
	}
	found := 0
	cfg := sqlrig.Config(store, lethetest.NewHost(sqlrig.ServerName))
	cfg.Redaction.Observe = func(redaction.Decision) { found++ }
	l, random := sqlrig.Lethe(b, cfg), rand.New(rand.NewPCG(1, 2))

	return func() (time.Duration, int) {
		events := make([]matrix.Event, calls)
		for n := range events {
			i, unordered := random.IntN(orders), min(n%10, 1)
			events[n] = sqlrig.Reply(roomID(i/perRoom), eventID(2*i+unordered))
			events[n].ID = "$reply"
		}
		found = 0
		start := time.Now()
		for _, e := range events {
			if err := l.OnEvent(context.Background(), e); err != nil {
				b.Fatal(err)
			}
		}
		took := time.Since(start)
		if found != calls/10 {
			b.Fatalf("the hook found %d orders, want %d", found, calls/10)
		}
		return took, calls
	}
}

// BenchmarkQueue sets a worker's calls with 100,000 jobs of one user against
// those with 1,000. A third each are early, not yet due, and given up.
func BenchmarkQueue(b *testing.B) {
	for _, d := range sqlrig.Dialects {
		b.Run(string(d), func(b *testing.B) {
			compare(b, queueTrial(b, sqlrig.New(b, d).Store(b), 1_000), queueTrial(b, sqlrig.New(b, d).Store(b), 100_000))
		})
	}
}

func queueTrial(b *testing.B, store queue.Store, size int) trial {
	const calls = 10
	ctx, now, kinds := b.Context(), time.Now(), []string{"early", "waiting", "failed"}
	jobs := make([]queue.Job, size)
	for i := range jobs {
		id := queue.ID{User: sqlrig.Alice, Room: roomID(0), Kind: kinds[i%3], Item: fmt.Sprint(i)}
		jobs[i] = queue.Job{ID: id, State: queue.Pending, Due: now.Add(time.Duration(i+1) * time.Hour), Early: id.Kind == "early"}
		if id.Kind == "failed" {
			jobs[i].State, jobs[i].Due = queue.GivenUp, now
		}
	}
	sqlrig.Check(b, store.PutJobs(ctx, jobs))
	first := func(f queue.Filter, want bool) {
		got := false
		for _, err := range store.Jobs(ctx, f) {
			sqlrig.Check(b, err)
			got = true
			break
		}
		if got != want {
			b.Fatalf("a job for %+v: got %v, want %v", f, got, want)
		}
	}

	return func() (time.Duration, int) {
		start := time.Now()
		for range calls {
			job, ok, err := store.ClaimJob(ctx, queue.Claim{Kinds: kinds, Now: now, Until: now.Add(time.Minute), Lease: "lease"})
			if !ok || job.Kind != "early" {
				b.Fatalf("claimed a job of the kind %q, with the error %v", job.Kind, err)
			}
			first(queue.Filter{User: sqlrig.Alice, Room: roomID(0), State: queue.Pending}, true)
			first(queue.Filter{User: sqlrig.Alice, Room: roomID(1), State: queue.Pending}, false)
			first(queue.Filter{User: sqlrig.Alice, Kind: "failed", State: queue.Pending}, false)
			job.Early = true
			sqlrig.Check(b, store.SaveJob(ctx, job))
		}
		return time.Since(start), calls
	}
}
