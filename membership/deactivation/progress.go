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

	// Phase names the first of these kinds of work that is still pending:
	// "locking", "leaving", "deleting-uploads", "unbinding", and "finishing",
	// which is the call of [Config.OnFinished]. After those it is "done".
	Phase string

	Done    bool // nothing is pending, though something may have been given up
	Rooms   int  // rooms queued to be left
	Uploads int  // uploads queued to be deleted
	Unbinds int  // unbinds still being retried

	// RoomsTotal and UploadsTotal say how many there were when that work began.
	// Each is zero until then. In a [Store] that cannot keep reports, each is
	// zero again once its work is over.
	RoomsTotal, UploadsTotal int

	// GivenUp holds the jobs that need an operator, without their Data.
	GivenUp []queue.Job
}

var phases = map[string]string{
	kindRequest: "locking", kindAccount: "locking",
	kindRooms: "leaving", kindEntered: "leaving", kindLeave: "leaving", kindReview: "leaving",
	kindUploads: "deleting-uploads", kindDelete: "deleting-uploads",
	kindUnbind: "unbinding", kindFinish: "finishing",
}

// Progress reports whether a user is deactivated, and if so how far the work
// has come.
func (s *Service) Progress(ctx context.Context, user matrix.UserID) (Progress, bool, error) {
	record, ok, err := s.record(ctx, user)
	if !ok {
		return Progress{}, false, err
	}
	p, err := s.progress(ctx, record, "")
	return p, err == nil, err
}

// progress takes in the user's jobs of one state, or all if state is empty.
func (s *Service) progress(ctx context.Context, record Record, state queue.State) (Progress, error) {
	jobs, err := s.jobs(ctx, queue.Filter{User: record.User, State: state})
	if err != nil {
		return Progress{}, err
	}
	kept, err := s.totals(ctx, record)
	if err != nil {
		return Progress{}, err
	}
	p := progressOf(record, jobs)
	p.RoomsTotal, p.UploadsTotal = max(p.RoomsTotal, kept[kindRooms]), max(p.UploadsTotal, kept[kindUploads])
	return p, nil
}

// progressOf counts nothing for data that it cannot read, whose job is about to
// be given up.
func progressOf(record Record, jobs []queue.Job) Progress {
	p := Progress{Record: record, Phase: "done", Done: true}
	rooms, pending := map[matrix.RoomID]bool{}, map[string]bool{}
	for _, job := range jobs {
		if job.State == queue.GivenUp {
			job.Data = nil
			p.GivenUp = append(p.GivenUp, job)
			continue
		}
		pending[job.Kind] = true
		switch job.Kind {
		case kindUnbind:
			p.Unbinds++
		case kindEntered:
			rooms[job.Room] = true
		case kindLeave:
			data, _ := outbox.Decode[leaves](&job)
			for _, room := range data.Rooms {
				rooms[room] = true
			}
		case kindRooms:
			data, _ := outbox.Decode[listing](&job)
			p.RoomsTotal = data.Total
		case kindDelete:
			data, _ := outbox.Decode[uploads](&job)
			p.Uploads += len(data.IDs)
		case kindUploads:
			data, _ := outbox.Decode[rounds](&job)
			p.UploadsTotal = data.Total
		}
	}
	p.Rooms = len(rooms)
	p.RoomsTotal, p.UploadsTotal = max(p.RoomsTotal, p.Rooms), max(p.UploadsTotal, p.Uploads)
	if i := slices.IndexFunc(kinds, func(kind string) bool { return pending[kind] }); i >= 0 {
		p.Phase, p.Done = phases[kinds[i]], false
	}
	return p
}

// finish tells the host once no other job is pending. It does not hold the
// user's lock, so that the host may cancel from its callback.
func (s *Service) finish(ctx context.Context, job *queue.Job) error {
	const waiting = "waiting for the rest of the deactivation"
	// One listing could miss both a job that ends and the job that it has added.
	for _, kind := range kinds[:slices.Index(kinds, kindFinish)] {
		switch busy, err := outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: job.User}, kind); {
		case err != nil:
			return err
		case busy:
			return outbox.Wait(job, waiting)
		}
	}
	record, ok, err := s.record(ctx, job.User)
	if !ok {
		return err
	}
	p, err := s.progress(ctx, record, queue.GivenUp)
	if err != nil {
		return err
	}
	if err := s.cfg.OnFinished(ctx, p); err != nil {
		return fmt.Errorf("telling the host: %w", err)
	}
	return nil
}

// jobs returns those of this package's jobs that f selects.
func (s *Service) jobs(ctx context.Context, f queue.Filter) ([]queue.Job, error) {
	jobs, err := seq.Collect(s.cfg.Queue.Jobs(ctx, f))
	if err != nil {
		return nil, fmt.Errorf("deactivation: listing jobs: %w", err)
	}
	return slices.DeleteFunc(jobs, func(job queue.Job) bool { return !slices.Contains(kinds, job.Kind) }), nil
}
