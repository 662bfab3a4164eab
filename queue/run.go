package queue

import (
	"context"
	"sync"
	"time"
)

// Run works on jobs until ctx ends. It then interrupts the attempts under way,
// hands their jobs back, and returns once every goroutine has stopped. Run logs
// a failure of the store, and keeps trying.
func (q *Queue) Run(ctx context.Context) {
	q.lookForStrangers(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	slots := make(chan struct{}, q.cfg.Workers)
	for ctx.Err() == nil {
		select {
		case slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		looked := time.Now()
		job, ok, err := q.claim(ctx)
		if !ok {
			<-slots
			q.logStoreError(ctx, err)
			q.idle(ctx, looked)
			continue
		}
		workers.Go(func() {
			defer func() { <-slots }()
			q.logStoreError(ctx, q.attempt(ctx, job))
		})
	}
}

func (q *Queue) logStoreError(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		q.cfg.Logger.ErrorContext(ctx, "the job store failed", "error", err)
	}
}

// expect tells Run when a job that this process wrote can be claimed, so that
// it need not wait for the next poll.
func (q *Queue) expect(job Job) {
	at := time.Now()
	if !job.Early && job.Due.After(at) {
		at = job.Due
	}
	q.mu.Lock()
	if q.soonest.IsZero() || at.Before(q.soonest) {
		q.soonest = at
	}
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// idle waits until there may be a job that a claim begun at looked did not see.
func (q *Queue) idle(ctx context.Context, looked time.Time) {
	wait := q.cfg.Poll
	q.mu.Lock()
	if q.soonest.After(looked) {
		wait = min(wait, time.Until(q.soonest))
	} else {
		q.soonest = time.Time{}
	}
	q.mu.Unlock()
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-q.wake:
	case <-ctx.Done():
	}
}
