package scale

import (
	"os"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/internal/testing/pgtest"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// A cost is what one task took.
type cost struct {
	time   time.Duration // from the request until the last thing went
	heap   uint64        // the most bytes over those before, garbage included
	writes float64       // write transactions for each batch of things
}

// run takes a task from its request to an empty queue.
func run(tb testing.TB, d sqlrig.Database, task task) cost {
	var writes atomic.Int64
	store := d.StoreOn(tb, d.Counted(tb, &writes))
	cfg := sqlrig.Config(store, task)
	task.configure(&cfg)
	l := sqlrig.Lethe(tb, cfg)
	writes.Store(0)

	peak, start := watchHeap(), time.Now()
	defer peak()
	sqlrig.Check(tb, task.request(tb.Context(), l))
	sqlrig.Finish(tb, l, store)

	t := task.progress()
	for i := range t.gone {
		if !t.gone[i].Load() || t.sent.Load() != int64(len(t.gone)) {
			tb.Fatalf("%d events were sent for %d things, or thing %d is still there", t.sent.Load(), len(t.gone), i)
		}
	}
	return cost{t.finished.Load().Sub(start), peak(), float64(writes.Load()) * outbox.DefaultBatch / float64(len(t.gone))}
}

// watchHeap samples the heap until peak is called.
func watchHeap() (peak func() uint64) {
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	size := func() uint64 {
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	runtime.GC()
	base, stop, result := size(), make(chan struct{}), make(chan uint64)
	go func() {
		ticks := time.Tick(time.Millisecond)
		for most := base; ; {
			select {
			case <-ticks:
				most = max(most, size())
			case <-stop:
				result <- most - base
				return
			}
		}
	}()
	return sync.OnceValue(func() uint64 { close(stop); return <-result })
}

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2])
}

// tenfold sets a task against one of ten times its size.
func tenfold(b *testing.B, newTask func(int) task, size int) {
	const rounds = 3
	for _, dialect := range sqlrig.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			var small, large []time.Duration
			var worst cost
			for range rounds {
				small = append(small, run(b, sqlrig.New(b, dialect), newTask(size)).time)
				c := run(b, sqlrig.New(b, dialect), newTask(10*size))
				large, worst.heap, worst.writes = append(large, c.time), max(worst.heap, c.heap), max(worst.writes, c.writes)
			}
			b.ReportMetric(median(large), "ns/op")
			b.ReportMetric(median(large)/median(small), "large/small")
			b.ReportMetric(float64(worst.heap)/(1<<20), "peak-MiB")
			b.ReportMetric(worst.writes, "writes/batch")
		})
	}
}

// BenchmarkRelatedRedaction sets 100,000 children against 10,000.
func BenchmarkRelatedRedaction(b *testing.B) { tenfold(b, newThread, 10_000) }

// BenchmarkDeactivation sets 10,000 rooms against 1,000.
func BenchmarkDeactivation(b *testing.B) { tenfold(b, newAccount, 1_000) }

func TestTheStoreIsWrittenForEachBatchAndNotForEachThing(t *testing.T) {
	// A batch is claimed, has its relations or its forgets saved, and is removed.
	// The rest is for the request, and for the job that waits for the batches.
	const least, most = 3, 5
	for name, newTask := range map[string]func(int) task{"children": newThread, "rooms": newAccount} {
		t.Run(name, func(t *testing.T) {
			sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
				if got := run(t, d, newTask(30*outbox.DefaultBatch)).writes; got < least || got > most {
					t.Errorf("%.2f writes for each batch, want %v to %v", got, least, most)
				}
			})
		})
	}
}
