package deactivation

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// Progress says how far a deactivation has come.
type Progress struct {
	Record

	Done    bool // nothing is pending, though something may have been given up
	Rooms   int  // rooms queued to be left
	Unbinds int  // unbinds still being retried

	// GivenUp holds the jobs that need an operator, without their Data.
	GivenUp []queue.Job
}

// Progress reports whether a user is deactivated, and if so how far the work
// has come.
func (s *Service) Progress(ctx context.Context, user matrix.UserID) (Progress, bool, error) {
	record, ok, err := s.record(ctx, user)
	if !ok {
		return Progress{}, false, err
	}
	jobs, err := s.jobs(ctx, queue.Filter{User: user})
	if err != nil {
		return Progress{}, false, err
	}
	p := Progress{Record: record}
	rooms := map[matrix.RoomID]bool{}
	for _, job := range jobs {
		switch {
		case job.State == queue.GivenUp:
			job.Data = nil
			p.GivenUp = append(p.GivenUp, job)
		case job.Kind == kindUnbind:
			p.Unbinds++
		case job.Kind == kindLeave:
			data, _ := outbox.Decode[leaves](&job) // an unreadable job is about to be given up
			for _, room := range data.Rooms {
				rooms[room] = true
			}
		case job.Kind == kindEntered:
			rooms[job.Room] = true
		}
	}
	p.Rooms, p.Done = len(rooms), len(p.GivenUp) == len(jobs)
	return p, true, nil
}

// jobs returns those of this package's jobs that f selects.
func (s *Service) jobs(ctx context.Context, f queue.Filter) ([]queue.Job, error) {
	jobs, err := seq.Collect(s.cfg.Queue.Jobs(ctx, f))
	if err != nil {
		return nil, fmt.Errorf("deactivation: listing jobs: %w", err)
	}
	return slices.DeleteFunc(jobs, func(job queue.Job) bool { return !slices.Contains(kinds, job.Kind) }), nil
}
