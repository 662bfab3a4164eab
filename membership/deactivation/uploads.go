package deactivation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// mostRounds ends the work for a host that deletes an upload and lists it again.
const mostRounds = 5

// rounds is the data of the job that lists a user's uploads.
type rounds struct {
	Rounds int `json:"rounds"` // how often uploads have been queued
	Total  int `json:"total"`  // the most that a listing found
}

// uploads is the data of a job that deletes uploads. The IDs are stored before
// any is deleted, so that a crash cannot lose one that the host no longer lists.
type uploads struct {
	IDs []string `json:"ids"`
}

// listUploads queues the deletions, waits for them, and lists again, since an
// upload may have been under way when the account was locked.
func (s *Service) listUploads(ctx context.Context, job *queue.Job, r Record) error {
	const waiting = "waiting for uploads to be deleted"
	if !r.Erase {
		return nil
	}
	// A job may be older than the record if a reactivation raced with it.
	if wait := s.cfg.DeleteUploadsAfter - min(time.Since(job.Added), time.Since(r.Since)); s.cfg.DeleteUploadsAfter > 0 && wait > 0 {
		return queue.Postpone(wait, "waiting for the delay to pass")
	}
	var data rounds
	if len(job.Data) > 0 {
		var err error
		if data, err = outbox.Decode[rounds](job); err != nil {
			return err
		}
	}
	switch busy, err := outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: job.User}, kindDelete); {
	case err != nil:
		return err
	case busy:
		return outbox.Wait(job, waiting)
	}
	ids, err := s.uploadsToQueue(ctx, job.User)
	if err != nil || len(ids) == 0 {
		return err
	}
	if data.Rounds >= mostRounds {
		job.Data = nil // an operator's retry starts afresh
		return fmt.Errorf("%w: the host still lists %d uploads that it has deleted", matrix.ErrPermanent, len(ids))
	}
	if err := s.keepTotal(ctx, r, kindUploads, len(ids)); err != nil {
		return err
	}
	var jobs []queue.Job
	for chunk := range slices.Chunk(ids, s.cfg.Batch) {
		id := queue.ID{User: job.User, Kind: kindDelete, Item: digest.Of(chunk...)}
		jobs = append(jobs, queue.Job{ID: id, Data: outbox.Encode(uploads{chunk})})
	}
	if err := s.cfg.Queue.Add(ctx, outbox.Spread(jobs)...); err != nil {
		return err
	}
	job.Data = outbox.Encode(rounds{Rounds: data.Rounds + 1, Total: max(data.Total, len(ids))})
	return outbox.Wait(job, waiting)
}

// uploadsToQueue leaves out the uploads that were given up.
func (s *Service) uploadsToQueue(ctx context.Context, user matrix.UserID) ([]string, error) {
	jobs, err := s.jobs(ctx, queue.Filter{User: user, Kind: kindDelete, State: queue.GivenUp})
	if err != nil {
		return nil, err
	}
	givenUp := map[string]bool{}
	for _, job := range jobs {
		data, _ := outbox.Decode[uploads](&job) // the uploads of an unreadable job are queued again
		for _, id := range data.IDs {
			givenUp[id] = true
		}
	}
	ids, err := s.uploads(ctx, user)
	return slices.DeleteFunc(ids, func(id string) bool { return givenUp[id] }), err
}

func (s *Service) uploads(ctx context.Context, user matrix.UserID) ([]string, error) {
	ids, err := seq.Collect(s.cfg.Uploads(ctx, user))
	if err != nil {
		return nil, fmt.Errorf("listing uploads: %w", err)
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// deleteUploads keeps in its job only the uploads that failed.
func (s *Service) deleteUploads(ctx context.Context, job *queue.Job, _ Record) error {
	data, err := outbox.Decode[uploads](job)
	if err != nil {
		return err
	}
	data.IDs, err = tryEach(data.IDs, func(id string) error {
		// Another process may have reactivated the account since the last upload.
		if r, _, err := s.record(ctx, job.User); err != nil || !r.Erase {
			return err
		}
		if err := s.cfg.DeleteUpload(ctx, job.User, id); err != nil {
			return fmt.Errorf("deleting an upload: %w", err)
		}
		return nil
	})
	job.Data = outbox.Encode(data)
	return err
}
