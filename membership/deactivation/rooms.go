package deactivation

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// listing is the data of the job that lists a user's rooms.
type listing struct {
	Again bool `json:"again"`           // the rooms have been queued before
	Total int  `json:"total,omitempty"` // how many the first listing found
}

// listRooms queues the user's leaves, waits for them, and lists again until no
// room is left but those that were given up.
func (s *Service) listRooms(ctx context.Context, job *queue.Job, r Record) error {
	const waiting = "waiting for rooms to be left"
	var data listing
	if len(job.Data) > 0 {
		var err error
		if data, err = outbox.Decode[listing](job); err != nil {
			return err
		}
		switch busy, err := outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: job.User}, kindLeave); {
		case err != nil:
			return err
		case busy:
			return outbox.Wait(job, waiting)
		}
	}
	rooms, left, err := s.rooms(ctx, job.User)
	if err != nil {
		return err
	}
	if data.Again {
		if err := s.dropSettled(ctx, job.User, rooms); err != nil || len(rooms) == 0 {
			return err
		}
	} else if err := s.queueReviews(ctx, job.User, rooms, left); err != nil {
		return err
	}
	total := max(data.Total, len(rooms))
	if err := s.keepTotal(ctx, r, kindRooms, total); err != nil {
		return err
	}
	if err := s.dropQueued(ctx, job.User, rooms); err != nil {
		return err
	}
	if err := s.cfg.Queue.Add(ctx, s.leaveJobs(job.User, rooms, !data.Again)...); err != nil {
		return err
	}
	job.Data = outbox.Encode(listing{Again: true, Total: total})
	return outbox.Wait(job, waiting)
}

// rooms returns the rooms that the user is in, and those that the user has left.
func (s *Service) rooms(ctx context.Context, user matrix.UserID) (in map[matrix.RoomID]matrix.Membership, left []matrix.RoomID, err error) {
	in = map[matrix.RoomID]matrix.Membership{}
	for room, err := range s.cfg.Host.Rooms(ctx, user) {
		if err != nil {
			return nil, nil, fmt.Errorf("listing rooms: %w", err)
		}
		if room.Membership.Active() {
			in[room.ID] = room.Membership
		} else {
			left = append(left, room.ID)
		}
	}
	return in, left, nil
}

// everyRoomLister has the optional method that [Host] describes.
type everyRoomLister interface {
	RoomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error]
}

// queueReviews has the rooms that the user left earlier checked for being
// abandoned. They are not forgotten, so a user who is reactivated in time still
// has them.
func (s *Service) queueReviews(ctx context.Context, user matrix.UserID, in map[matrix.RoomID]matrix.Membership, left []matrix.RoomID) error {
	if s.cfg.Review == nil {
		return nil
	}
	if host, ok := s.cfg.Host.(everyRoomLister); ok {
		for room, err := range host.RoomsOf(ctx, user) {
			if err != nil {
				return fmt.Errorf("listing rooms that were left: %w", err)
			}
			if in[room] == "" {
				left = append(left, room)
			}
		}
	}
	slices.Sort(left)
	var jobs []queue.Job
	for chunk := range slices.Chunk(slices.Compact(left), s.cfg.Batch) {
		id := queue.ID{User: user, Kind: kindReview, Item: digest.Of(chunk...)}
		jobs = append(jobs, whenIdle(queue.Job{ID: id, Data: outbox.Encode(leaves{chunk})}))
	}
	return s.cfg.Queue.Add(ctx, jobs...)
}

func (s *Service) review(ctx context.Context, job *queue.Job, _ Record) error {
	data, err := outbox.Decode[leaves](job)
	if err != nil {
		return err
	}
	data.Rooms, err = tryEach(data.Rooms, func(room matrix.RoomID) error { return s.cfg.Review(ctx, room) })
	job.Data = outbox.Encode(data)
	return err
}

// tryEach returns the items for which try failed, and one of the errors. That
// error is permanent only if all are, so that no item is given up for another.
func tryEach[T any](items []T, try func(T) error) (failed []T, failure error) {
	for _, item := range items {
		if err := try(item); err != nil {
			if failed = append(failed, item); failure == nil || errors.Is(failure, matrix.ErrPermanent) {
				failure = err
			}
		}
	}
	return failed, failure
}

// dropQueued takes out the rooms that a pending job is leaving, for an earlier
// request or for the hook.
func (s *Service) dropQueued(ctx context.Context, user matrix.UserID, rooms map[matrix.RoomID]matrix.Membership) error {
	queued, err := s.jobs(ctx, queue.Filter{User: user, Kind: kindLeave, State: queue.Pending})
	for _, job := range queued {
		data, _ := outbox.Decode[leaves](&job) // an unreadable job leaves no room
		for _, room := range data.Rooms {
			delete(rooms, room)
		}
	}
	return err
}

// dropSettled takes out the rooms that were given up, and those that only a
// lagging listing still shows.
func (s *Service) dropSettled(ctx context.Context, user matrix.UserID, rooms map[matrix.RoomID]matrix.Membership) error {
	givenUp, err := s.jobs(ctx, queue.Filter{User: user, Kind: kindLeave, State: queue.GivenUp})
	if err != nil {
		return err
	}
	for _, job := range givenUp {
		delete(rooms, job.Room)
	}
	for _, room := range slices.Sorted(maps.Keys(rooms)) {
		// A room whose state cannot be read stays in, to fail in its own job.
		if s.gone(ctx, user, room) {
			delete(rooms, room)
		}
	}
	return nil
}

// leaveJobs batches the joined rooms, if batch is set. An invite or a knock may
// need an answer from a dead server, so each has a job to itself, after those.
func (s *Service) leaveJobs(user matrix.UserID, rooms map[matrix.RoomID]matrix.Membership, batch bool) []queue.Job {
	var joined []matrix.RoomID
	var batches, singles []queue.Job
	for _, room := range slices.Sorted(maps.Keys(rooms)) {
		if batch && rooms[room] == matrix.Join {
			joined = append(joined, room)
		} else {
			singles = append(singles, leaveJob(user, room))
		}
	}
	for chunk := range slices.Chunk(joined, s.cfg.Batch) {
		batches = append(batches, leaveJob(user, chunk...))
	}
	return outbox.Spread(append(batches, singles...))
}
