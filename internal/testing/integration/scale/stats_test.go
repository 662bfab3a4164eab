package scale

import (
	"fmt"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// BenchmarkStats sets the counts behind a scrape against listing the 100,000 jobs
// that they count. The jobs are of 1,000 users, two servers and ten kinds, and
// hundreds have just ended, so that PostgreSQL has changes that it has not folded.
func BenchmarkStats(b *testing.B) {
	b.Run("memory", func(b *testing.B) { statsAgainstListing(b, memstore.New()) })
	for _, d := range sqlrig.Dialects {
		b.Run(string(d), func(b *testing.B) { statsAgainstListing(b, sqlrig.New(b, d).Store(b)) })
	}
}

func statsAgainstListing(b *testing.B, store queue.Store) {
	const size, ended = 100_000, 900
	ctx, servers := b.Context(), matrix.ServerNames{sqlrig.ServerName, "second.example"}
	q, err := queue.New(queue.Config{Store: store, ServerName: servers[0], OtherServerNames: servers[1:]})
	sqlrig.Check(b, err)
	jobs := make([]queue.Job, size+ended)
	for i := range jobs {
		user := matrix.UserID(fmt.Sprintf("@user%d:%s", i/10%1000, servers[i/10%2]))
		jobs[i] = queue.Job{ID: queue.ID{User: user, Room: roomID(i / 100), Kind: fmt.Sprint("kind", i%10), Item: fmt.Sprint(i)}}
		if i%7 == 0 {
			jobs[i].State = queue.GivenUp
		}
	}
	sqlrig.Check(b, q.Put(ctx, jobs...))
	for _, job := range jobs[:ended] {
		sqlrig.Check(b, q.Put(ctx, queue.Job{ID: job.ID, State: queue.Done}))
	}

	var counting, listing []time.Duration
	for range 5 {
		start := time.Now()
		stats, err := q.Stats(ctx)
		counting = append(counting, time.Since(start))
		sqlrig.Check(b, err)
		var counted, listed int64
		for _, s := range stats {
			counted += s.Pending + s.GivenUp
		}
		start = time.Now()
		for _, err := range q.Jobs(ctx, queue.Filter{}) {
			if listed++; err != nil {
				b.Fatal(err)
			}
		}
		if listing = append(listing, time.Since(start)); counted != size || listed != size {
			b.Fatalf("counted %d jobs and listed %d, want %d", counted, listed, size)
		}
	}
	b.ReportMetric(median(counting), "ns/op")
	b.ReportMetric(median(listing)/median(counting), "listing/stats")
}
