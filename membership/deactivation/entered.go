package deactivation

import (
	"context"
	"errors"
	"time"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// OnEvent makes a deactivated user leave a room that they are invited to, or
// turn up in, afterwards. Call it for every event once it is stored, invites
// from other servers included: at least once, in any order. A repeated event
// causes no second leave. OnEvent reads only the event's room, type, state key
// and content.
//
// An error means that the event must be delivered again. A failure that matches
// [matrix.ErrPermanent] is logged instead, since a second delivery cannot help.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	if entering := e.Membership().Active() && e.Room.Validate() == nil; !entering {
		return nil
	}
	user := matrix.UserID(*e.StateKey)
	_, deactivated, err := s.record(ctx, user)
	if deactivated {
		// The job sends nothing, so it may be replaced while it runs. A leave may
		// not be, and one that is finishing has not seen this event.
		err = s.cfg.Queue.Put(ctx, whenIdle(queue.Job{ID: queue.ID{User: user, Room: e.Room, Kind: kindEntered}}))
	}
	if errors.Is(err, matrix.ErrPermanent) {
		s.cfg.Logger.ErrorContext(ctx, "a deactivated user may stay in a room", "user", user, "room", e.Room, "error", err)
		return nil
	}
	return err
}

// whenIdle makes a job give way to other work. It is for jobs of which other
// people choose how many there are.
func whenIdle(job queue.Job) queue.Job {
	job.Due, job.Early = time.Now().Add(time.Hour), true
	return job
}

// queueLeave adds a leave for a room that the user has entered, once no other
// job may be leaving that room.
func (s *Service) queueLeave(ctx context.Context, job *queue.Job, _ Record) error {
	busy, err := outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: job.User, Room: job.Room}, kindLeave)
	if err == nil && !busy {
		busy, err = s.mayBeBatched(ctx, job.User, job.Room)
	}
	switch {
	case err != nil:
		return err
	case busy:
		return outbox.Wait(job, "waiting for an earlier leave")
	}
	return s.cfg.Queue.Add(ctx, whenIdle(leaveJob(job.User, job.Room)))
}

// mayBeBatched reports whether a batch of leaves may hold the room, or is about
// to. Only the first listing makes batches, and only of joined rooms.
func (s *Service) mayBeBatched(ctx context.Context, user matrix.UserID, room matrix.RoomID) (bool, error) {
	// A room whose state cannot be read is to fail in its leave, which says why.
	if member, err := s.member(ctx, user, room); err == nil && member.Membership() != matrix.Join {
		return false, nil
	}
	// Each of these kinds adds the next, so in this order none slips past.
	for _, kind := range []string{kindRequest, kindRooms, kindLeave} {
		for job, err := range s.cfg.Queue.Jobs(ctx, queue.Filter{User: user, Kind: kind, State: queue.Pending}) {
			if err != nil {
				return false, err
			}
			if kind == kindRequest || kind == kindRooms && len(job.Data) == 0 || kind == kindLeave && job.Room == "" {
				return true, nil
			}
		}
	}
	return false, nil
}
