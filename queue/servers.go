package queue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lethe/lethe/matrix"
)

// owns reports whether a job is this queue's to run.
func (q *Queue) owns(id ID) bool { return q.serves(id.User.Server()) }

func (q *Queue) serves(server matrix.ServerName) bool {
	return len(q.servers) == 0 || q.servers.Has(server)
}

// claimOwn makes up for a store that ignores Claim.Servers, by handing back what
// is another's.
func (q *Queue) claimOwn(ctx context.Context, kinds []string) (Job, bool, error) {
	now := time.Now()
	job, ok, err := q.claimAt(ctx, kinds, now)
	for ok && !q.owns(job.ID) {
		foreign := job
		q.warnOfStranger(ctx, foreign.User.Server())
		job, ok, err = q.claimAt(ctx, kinds, now)
		// Each goes back just out of this search's reach. The last need not, so
		// its owner finds work even if it always looks right after this queue.
		foreign.Due, foreign.Release = now, true
		if ok && !q.owns(job.ID) {
			foreign.Due = now.Add(time.Millisecond)
		}
		if err := q.save(context.WithoutCancel(ctx), foreign); err != nil && !errors.Is(err, ErrLeaseLost) {
			q.logStoreError(ctx, fmt.Errorf("queue: handing back a job: %w", err)) // its lease will expire
		}
	}
	return job, ok, err
}

// lookForStrangers warns of jobs that this queue's claims will pass over unseen.
func (q *Queue) lookForStrangers(ctx context.Context) {
	if q.full == nil || len(q.servers) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, q.cfg.Lease)
	defer cancel()
	counts, _ := q.full.CountJobs(ctx) // the queue works without counts
	for _, c := range counts {
		if !q.serves(c.Server) {
			q.warnOfStranger(ctx, c.Server)
		}
	}
}

// warnOfStranger logs the first job of another server that the queue meets. If
// no other instance serves that name, the job will wait for ever.
func (q *Queue) warnOfStranger(ctx context.Context, server matrix.ServerName) {
	if q.warned.CompareAndSwap(false, true) {
		q.cfg.Logger.WarnContext(ctx, "the store holds jobs of another server, which this instance leaves alone; "+
			"if the server is this one, add it to OtherServerNames", "server", server)
	}
}
