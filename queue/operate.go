package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/seq"
)

// Jobs yields those of this queue's pending and given-up jobs that f selects.
// They come in any order, unless f.After is set.
func (q *Queue) Jobs(ctx context.Context, f Filter) iter.Seq2[Job, error] {
	if f.After != nil && q.full == nil {
		return seq.Load(func() ([]Job, error) { return q.sorted(ctx, f) })
	}
	return func(yield func(Job, error) bool) {
		for job, err := range q.cfg.Store.Jobs(ctx, f) {
			if (err != nil || f.Matches(job) && q.owns(job.ID)) && !yield(job, err) {
				return
			}
		}
	}
}

// sorted makes up for a store that ignores Filter.After.
func (q *Queue) sorted(ctx context.Context, f Filter) ([]Job, error) {
	after := *f.After
	f.After = nil
	jobs, err := seq.Collect(q.Jobs(ctx, f))
	jobs = slices.DeleteFunc(jobs, func(job Job) bool { return compareIDs(job.ID, after) <= 0 })
	slices.SortFunc(jobs, func(a, b Job) int { return compareIDs(a.ID, b.ID) })
	return jobs, err
}

func compareIDs(a, b ID) int {
	return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Room, b.Room), cmp.Compare(a.Item, b.Item))
}

func (q *Queue) find(ctx context.Context, id ID) (Job, bool, error) {
	for job, err := range q.Jobs(ctx, Filter{User: id.User, Room: id.Room, Kind: id.Kind, Item: id.Item}) {
		if err != nil {
			return Job{}, false, fmt.Errorf("queue: finding the job: %w", err)
		}
		if job.ID == id {
			return job, true, nil
		}
	}
	return Job{}, false, nil
}

// Retry makes a job due now with its failures forgotten, whether it was given
// up or is waiting, and reports whether the job exists. It leaves alone a job
// that is running, unless its worker's [Config.Lease] is over twice this queue's.
//
// In a store that ignores [Job.Release], a job that has been tried and is due
// again within twice [Config.Lease] cannot be told from one that is running.
func (q *Queue) Retry(ctx context.Context, id ID) (bool, error) {
	job, ok, err := q.find(ctx, id)
	if !ok {
		return false, err
	}
	now := time.Now()
	// The margin is for another process's clock.
	if job.State == Pending && job.Lease != "" && job.Due.After(now) && job.Due.Before(now.Add(2*q.cfg.Lease)) {
		return true, nil
	}
	fresh := Job{ID: id, State: Pending, Added: job.Added, Due: now, Data: job.Data, Lease: job.Lease, Release: true}
	switch err := q.save(ctx, fresh); {
	case err == nil:
		q.expect(fresh)
		return true, nil
	case !errors.Is(err, ErrLeaseLost):
		return true, fmt.Errorf("queue: saving a job: %w", err)
	case q.full != nil || job.Lease != "":
		return true, nil // the job has been claimed, replaced or removed meanwhile
	case job.State == GivenUp:
		return true, q.Add(ctx, fresh)
	case job.Due.After(now):
		return true, q.Put(ctx, fresh)
	}
	return true, nil
}

// Discard removes a job, whose work then stays undone, and reports whether the
// job existed. An attempt under way is interrupted within a third of
// [Config.Lease].
func (q *Queue) Discard(ctx context.Context, id ID) (bool, error) {
	if _, ok, err := q.find(ctx, id); !ok {
		return false, err
	}
	return true, q.Put(ctx, Job{ID: id, State: Done})
}
