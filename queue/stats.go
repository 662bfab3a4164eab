package queue

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
)

// Stats describes the jobs of one kind.
type Stats struct {
	Kind string

	// Server is whose jobs a [FullStore] has counted. Queue.Stats adds up all of
	// its own servers, and leaves the field empty.
	Server matrix.ServerName

	Pending int64     // jobs that are running or waiting
	GivenUp int64     // jobs that need an operator
	Oldest  time.Time // when the oldest pending job was added; zero if there is none

	// Attempts counts this process's attempts since New, each under one outcome.
	Attempts struct {
		Done        int64
		Postponed   int64
		Failed      int64 // and will be tried again
		GivenUp     int64
		Interrupted int64 // by a shutdown, a lost lease or a store that failed
	}
}

// Stats returns the figures of each kind that has a handler or a job, sorted by
// kind. On a [FullStore] its cost does not depend on the number of jobs; on any
// other store it lists them all.
func (q *Queue) Stats(ctx context.Context) ([]Stats, error) {
	byKind := map[string]Stats{}
	q.mu.Lock()
	for kind, stats := range q.attempts {
		byKind[kind] = *stats
	}
	q.mu.Unlock()
	err := q.count(ctx, func(part Stats) {
		sum := byKind[part.Kind]
		sum.Kind, sum.Pending, sum.GivenUp = part.Kind, sum.Pending+part.Pending, sum.GivenUp+part.GivenUp
		if part.Pending > 0 && (sum.Oldest.IsZero() || part.Oldest.Before(sum.Oldest)) {
			sum.Oldest = part.Oldest
		}
		byKind[part.Kind] = sum
	})
	if err != nil {
		return nil, fmt.Errorf("queue: counting jobs: %w", err)
	}
	var all []Stats
	for _, kind := range slices.Sorted(maps.Keys(byKind)) {
		all = append(all, byKind[kind])
	}
	return all, nil
}

// count tells add of all this queue's jobs, some at a time.
func (q *Queue) count(ctx context.Context, add func(Stats)) error {
	if q.full != nil {
		parts, err := q.full.CountJobs(ctx)
		for _, part := range parts {
			if q.serves(part.Server) {
				add(part)
			}
		}
		return err
	}
	for job, err := range q.Jobs(ctx, Filter{}) {
		switch {
		case err != nil:
			return err
		case job.State == Pending:
			add(Stats{Kind: job.Kind, Pending: 1, Oldest: job.Added})
		default:
			add(Stats{Kind: job.Kind, GivenUp: 1})
		}
	}
	return nil
}

// tally counts an attempt. Its report has no State if the attempt was cut short.
func (q *Queue) tally(r Report) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch attempts := &q.attempts[r.Kind].Attempts; {
	case r.State == "":
		attempts.Interrupted++
	case r.State == Done:
		attempts.Done++
	case r.State == GivenUp:
		attempts.GivenUp++
	case r.Err != nil:
		attempts.Failed++
	default:
		attempts.Postponed++
	}
}
