package lethetest_test

import (
	"context"
	"iter"
	"slices"
	"testing"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/queue"
)

// A boastingStore says that it is a queue.FullStore, and has one mistake.
type boastingStore struct {
	queue.FullStore
	mistake string
}

func TestQueueStoreSuiteCatchesAStoreThatIsNotFull(t *testing.T) {
	suite := func(t testing.TB, mistake string) {
		lethetest.TestQueueStore(t, boastingStore{memstore.New(), mistake})
	}
	catches(t, "queue.Store", suite,
		flaw{"ignores Yield", "a job with Yield"},
		flaw{"ignores Release", "SaveJob with Release"},
		flaw{"ignores Servers", "a claim with Servers"},
		flaw{"ignores Item", "Jobs follows Item"},
		flaw{"ignores After", "Jobs with After"},
		flaw{"counts given-up jobs as pending", "CountJobs agrees"},
	)
}

func (s boastingStore) PutJobs(ctx context.Context, jobs []queue.Job) error {
	jobs = slices.Clone(jobs)
	for i := range jobs {
		jobs[i].Yield = jobs[i].Yield && s.mistake != "ignores Yield"
	}
	return s.FullStore.PutJobs(ctx, jobs)
}

func (s boastingStore) SaveJob(ctx context.Context, job queue.Job) error {
	job.Release = job.Release && s.mistake != "ignores Release"
	return s.FullStore.SaveJob(ctx, job)
}

func (s boastingStore) ClaimJob(ctx context.Context, c queue.Claim) (queue.Job, bool, error) {
	if s.mistake == "ignores Servers" {
		c.Servers = nil
	}
	return s.FullStore.ClaimJob(ctx, c)
}

func (s boastingStore) Jobs(ctx context.Context, f queue.Filter) iter.Seq2[queue.Job, error] {
	switch s.mistake {
	case "ignores Item":
		f.Item = ""
	case "ignores After":
		f.After = nil
	}
	return s.FullStore.Jobs(ctx, f)
}

func (s boastingStore) CountJobs(ctx context.Context) ([]queue.Stats, error) {
	counts, err := s.FullStore.CountJobs(ctx)
	if s.mistake == "counts given-up jobs as pending" {
		for i := range counts {
			counts[i].Pending += counts[i].GivenUp
		}
	}
	return counts, err
}
