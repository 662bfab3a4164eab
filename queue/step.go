package queue

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/lethe/lethe/matrix"
)

// Step makes one attempt at one job, and reports whether any was due. The error
// is the store's: a job that fails is rescheduled, and is no error here. Step
// may be called concurrently, also beside [Queue.Run].
func (q *Queue) Step(ctx context.Context) (bool, error) {
	job, ok, err := q.claim(ctx)
	if !ok {
		return false, err
	}
	return true, q.attempt(ctx, job)
}

func (q *Queue) claim(ctx context.Context) (Job, bool, error) {
	kinds := q.kinds()
	if len(kinds) == 0 {
		return Job{}, false, nil
	}
	return q.claimOwn(ctx, kinds)
}

// claimAt claims a job that was due at now.
func (q *Queue) claimAt(ctx context.Context, kinds []string, now time.Time) (Job, bool, error) {
	ctx, cancel := context.WithTimeout(ctx, q.cfg.Lease)
	defer cancel()
	c := Claim{Kinds: kinds, Now: now, Until: time.Now().Add(q.cfg.Lease), Lease: rand.Text(), Servers: q.servers}
	job, ok, err := q.cfg.Store.ClaimJob(ctx, c)
	if err != nil {
		return Job{}, false, fmt.Errorf("queue: claiming a job: %w", err)
	}
	return job, ok, nil
}

func (q *Queue) attempt(ctx context.Context, job Job) error {
	start := time.Now()
	end, ok := q.begin(job.ID)
	if !ok {
		job.Due = start.Add(100 * time.Millisecond)
		_, err := q.release(ctx, job)
		return err
	}
	failure := q.handle(ctx, &job)
	end()
	report, interrupted := Report{ID: job.ID, Duration: time.Since(start)}, false

	wait, isPostponed := errors.AsType[*postponed](failure)
	switch {
	case failure == nil:
		job.State = Done
	case isPostponed:
		job.Due, job.Failures, job.Reason = time.Now().Add(wait.delay), 0, clip(wait.reason)
	case ctx.Err() != nil:
		job.Due, interrupted = time.Now(), true // shutting down is not the job's fault
	default:
		report.Err = failure
		job.Failures++
		job.Due, job.Reason = time.Now().Add(q.backoff(job.Failures, failure)), clip(failure.Error())
		if errors.Is(failure, matrix.ErrPermanent) || job.Failures >= q.cfg.MaxFailures {
			job.State = GivenUp
		}
	}

	saved, err := q.release(ctx, job)
	if report.State = job.State; saved && !interrupted {
		q.tally(report)
	} else {
		q.tally(Report{ID: job.ID})
	}
	if saved {
		q.report(ctx, report)
	}
	return err
}

// begin refuses an attempt at a job that was replaced while this process works
// on it, until the earlier attempt has ended or overrun its time.
func (q *Queue) begin(id ID) (end func(), ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	if q.running[id].After(now) {
		return nil, false
	}
	deadline := now.Add(q.cfg.Timeout)
	q.running[id] = deadline
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.running[id].Equal(deadline) {
			delete(q.running, id)
		}
	}, true
}

// release saves a claimed job for the last time, unless its fate is in other
// hands by now.
func (q *Queue) release(ctx context.Context, job Job) (saved bool, err error) {
	job.Release = true
	switch err := q.save(context.WithoutCancel(ctx), job); {
	case errors.Is(err, ErrLeaseLost):
		return false, nil
	case err != nil:
		return false, fmt.Errorf("queue: saving a job: %w", err)
	}
	if job.State == Pending {
		q.expect(job)
	}
	return true, nil
}

func (q *Queue) save(ctx context.Context, job Job) error {
	ctx, cancel := context.WithTimeout(ctx, q.cfg.Lease)
	defer cancel()
	return q.cfg.Store.SaveJob(ctx, job)
}

// handle runs the job's handler, and stops it if the lease is lost.
func (q *Queue) handle(ctx context.Context, job *Job) (err error) {
	q.mu.Lock()
	handler := q.handlers[job.Kind]
	q.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, q.cfg.Timeout)
	var renewer sync.WaitGroup
	defer renewer.Wait()
	defer cancel()
	claimed := *job
	claimed.Release = false // a store that ignores the hint may have kept it
	renewer.Go(func() {
		defer cancel()
		q.renew(ctx, claimed)
	})

	// A durable job that crashed the server would do so at every restart.
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("panic: %v", v)
		}
	}()
	return handler(ctx, job)
}

// renew keeps the lease until ctx ends, and returns early if it cannot.
func (q *Queue) renew(ctx context.Context, job Job) {
	ticker := time.NewTicker(q.cfg.Lease / 3)
	defer ticker.Stop()
	for expires := job.Due; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		job.Due = time.Now().Add(q.cfg.Lease)
		// A renewal that was merely abandoned could land after the outcome.
		switch err := q.save(context.WithoutCancel(ctx), job); {
		case err == nil:
			expires = job.Due
		case errors.Is(err, ErrLeaseLost) || !time.Now().Before(expires):
			return
		}
	}
}

func (q *Queue) backoff(failures int, cause error) time.Duration {
	d := min(q.cfg.MinBackoff, q.cfg.MaxBackoff)
	for ; failures > 1 && d < q.cfg.MaxBackoff; failures-- {
		d += min(d, q.cfg.MaxBackoff-d)
	}
	d -= mathrand.N(d/2 + 1)
	if refusal, ok := errors.AsType[*matrix.Error](cause); ok {
		d = max(d, refusal.RetryAfter)
	}
	return d
}

func (q *Queue) report(ctx context.Context, r Report) {
	if r.Err != nil {
		q.cfg.Logger.WarnContext(ctx, "a job failed",
			"kind", r.Kind, "user", r.User, "room", r.Room, "state", r.State, "error", r.Err)
	}
	if q.cfg.Observe != nil {
		q.cfg.Observe(r)
	}
}

// permanent is the error of a job that was added as given up.
type permanent string

func (p permanent) Error() string { return string(p) }
func (permanent) Unwrap() error   { return matrix.ErrPermanent }

// clip makes a host's error text fit any database's text column.
func clip(reason string) string {
	const longest = 1024
	return strings.ToValidUTF8(strings.ReplaceAll(reason[:min(len(reason), longest)], "\x00", ""), "")
}
