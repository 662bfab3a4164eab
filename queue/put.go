package queue

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
)

// Put stores jobs, all or none, each in place of any with its ID; a job whose
// state is Done removes that one. Unless set, a job is Pending, and added and
// due now. An attempt at a replaced job cannot save its outcome.
//
// For a job that belongs to another server, Put acts as [Queue.Add] does.
func (q *Queue) Put(ctx context.Context, jobs ...Job) error {
	return q.put(ctx, jobs, false)
}

// Add stores jobs as [Queue.Put] does, but is for work that may be queued
// already. Add leaves a pending job with the same ID as it is, whether that job
// is waiting or running, and replaces only one that was given up.
//
// A running job may have read its inputs before the call. Work that such a job
// could miss therefore needs an ID of its own.
func (q *Queue) Add(ctx context.Context, jobs ...Job) error {
	return q.put(ctx, jobs, true)
}

// complete returns a copy of jobs as a store is to get them.
func (q *Queue) complete(ctx context.Context, jobs []Job, yield bool) ([]Job, error) {
	now := time.Now()
	jobs = slices.Clone(jobs)
	for i := range jobs {
		job := &jobs[i]
		job.State = cmp.Or(job.State, Pending)
		job.Added, job.Due = cmp.Or(job.Added, now), cmp.Or(job.Due, now)
		job.Reason, job.Lease, job.Yield, job.Release = clip(job.Reason), "", yield, false
		if q.owns(job.ID) {
			continue
		}
		if job.State != Pending {
			return nil, fmt.Errorf("queue: only the server %q may end its jobs: %w", job.User.Server(), matrix.ErrPermanent)
		}
		q.warnOfStranger(ctx, job.User.Server())
		job.Yield = true
	}
	if q.full != nil {
		return jobs, nil
	}
	return q.withoutPending(ctx, jobs)
}

// withoutPending makes up for a store that ignores Job.Yield.
func (q *Queue) withoutPending(ctx context.Context, jobs []Job) ([]Job, error) {
	listed, pending := map[Filter]bool{}, map[ID]bool{}
	for _, job := range jobs {
		f := Filter{User: job.User, Room: job.Room, Kind: job.Kind, State: Pending}
		if len(jobs) == 1 {
			f.Item = job.Item
		}
		if !job.Yield || listed[f] {
			continue
		}
		listed[f] = true
		for stored, err := range q.cfg.Store.Jobs(ctx, f) {
			if err != nil {
				return nil, fmt.Errorf("queue: looking for pending jobs: %w", err)
			}
			pending[stored.ID] = true
		}
	}
	return slices.DeleteFunc(jobs, func(job Job) bool { return job.Yield && pending[job.ID] }), nil
}

func (q *Queue) put(ctx context.Context, jobs []Job, yield bool) error {
	jobs, err := q.complete(ctx, jobs, yield)
	if len(jobs) == 0 {
		return err
	}
	if err := q.cfg.Store.PutJobs(ctx, jobs); err != nil {
		return fmt.Errorf("queue: storing jobs: %w", err)
	}
	for _, job := range jobs {
		switch job.State {
		case Pending:
			q.expect(job)
		case GivenUp:
			q.report(ctx, Report{ID: job.ID, State: GivenUp, Err: permanent(job.Reason)})
		}
	}
	return nil
}
