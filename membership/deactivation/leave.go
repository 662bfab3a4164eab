package deactivation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/queue"
)

// leaves is the data of a job that leaves rooms and forgets them, or reviews
// rooms that were left earlier.
type leaves struct {
	Rooms []matrix.RoomID `json:"rooms"`
}

func leaveJob(user matrix.UserID, rooms ...matrix.RoomID) queue.Job {
	job := queue.Job{ID: queue.ID{User: user, Kind: kindLeave}, Data: outbox.Encode(leaves{rooms})}
	if len(rooms) == 1 {
		job.Room = rooms[0]
	} else {
		job.Item = digest.Of(rooms...)
	}
	return job
}

// leave works on a batch. A room that fails, or has to wait, moves to a job of
// its own, where it holds up no other.
func (s *Service) leave(ctx context.Context, job *queue.Job, _ Record) error {
	data, err := outbox.Decode[leaves](job)
	if err != nil {
		return err
	}
	unfinished := s.leaveRooms(ctx, job, data.Rooms)
	if job.Room != "" {
		return unfinished[job.Room]
	}
	var singles []queue.Job
	for _, room := range data.Rooms {
		if unfinished[room] != nil {
			singles = append(singles, leaveJob(job.User, room))
		}
	}
	return s.cfg.Queue.Add(ctx, outbox.Spread(singles)...)
}

// leaveRooms returns why each room that is not left and forgotten is not.
func (s *Service) leaveRooms(ctx context.Context, job *queue.Job, rooms []matrix.RoomID) map[matrix.RoomID]error {
	unfinished := map[matrix.RoomID]error{}
	var batch []matrix.Outgoing
	var left []matrix.RoomID
	send := outbox.Send
	for _, room := range rooms {
		member, err := s.member(ctx, job.User, room)
		if err == nil && member.Membership() == matrix.Join {
			err = s.awaitRedactions(ctx, job, room)
		}
		switch {
		case err != nil:
			unfinished[room] = err
		case member.Membership().Active():
			batch = append(batch, s.leaveEvent(job.User, room, member.ID))
			if job.Room != "" && member.Membership() != matrix.Join {
				send = s.sendWarily(job)
			}
		default:
			left = append(left, room)
		}
	}
	// Another process may have reactivated the account while the rooms were read.
	if _, deactivated, err := s.record(ctx, job.User); !deactivated {
		for _, room := range rooms {
			unfinished[room] = err
		}
		return unfinished
	}
	for i, sent := range send(ctx, s.cfg.Host, batch) {
		room := batch[i].Room
		if err := s.stillIn(ctx, job.User, room, sent.Err); err != nil {
			unfinished[room] = err
		} else {
			left = append(left, room)
		}
	}
	if len(left) == 0 {
		return unfinished
	}
	if err := s.cfg.Forgetter.Forget(ctx, job.User, left...); err != nil {
		for _, room := range left {
			// Not %w: "still in the room" would pass for permanent, when it only
			// means that an invite has just come in.
			unfinished[room] = fmt.Errorf("forgetting: %s", err.Error())
		}
	}
	return unfinished
}

// sendWarily sends the rejection of an invite or a knock, for which the host may
// wait on a server that hangs. Anyone can send a deactivated user such invites,
// so they must not take up the workers: a first attempt is short, and of the
// longer ones only one runs at a time.
func (s *Service) sendWarily(job *queue.Job) func(context.Context, outbox.Sender, []matrix.Outgoing) []matrix.Sent {
	return func(ctx context.Context, host outbox.Sender, one []matrix.Outgoing) []matrix.Sent {
		patience := 5 * time.Second
		if job.Failures > 0 {
			if !s.retrying.CompareAndSwap(false, true) {
				return []matrix.Sent{{Err: errors.New("another rejection is waiting for a slow server")}}
			}
			defer s.retrying.Store(false)
			patience = time.Minute
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return outbox.Send(ctx, host, one)
	}
}

// stillIn returns why a leave has failed, or nil if the user is out of the room by
// that leave or in some other way.
func (s *Service) stillIn(ctx context.Context, user matrix.UserID, room matrix.RoomID, failure error) error {
	if failure == nil {
		return nil
	}
	switch member, err := s.member(ctx, user, room); {
	case err == nil && !member.Membership().Active():
		return nil
	case err != nil && errors.Is(failure, matrix.ErrPermanent):
		return err // the refusal may only mean that the user is out already
	}
	return fmt.Errorf("leaving: %w", failure)
}

// member returns the user's member event, or the zero Event.
func (s *Service) member(ctx context.Context, user matrix.UserID, room matrix.RoomID) (matrix.Event, error) {
	state, err := s.cfg.Host.State(ctx, room, []matrix.StateKey{matrix.MemberKey(user)})
	if err != nil {
		return matrix.Event{}, fmt.Errorf("reading room state: %w", err)
	}
	member, _ := state.Event(matrix.MemberKey(user))
	return member, nil
}

// gone reports whether the user is known to be out of a room, by a leave of
// ours or by someone's kick.
func (s *Service) gone(ctx context.Context, user matrix.UserID, room matrix.RoomID) bool {
	member, err := s.member(ctx, user, room)
	return err == nil && !member.Membership().Active()
}

// awaitRedactions holds a leave back, since nobody can send the user's
// redactions after it.
func (s *Service) awaitRedactions(ctx context.Context, job *queue.Job, room matrix.RoomID) error {
	if s.cfg.Redactions == nil {
		return nil
	}
	if pending, err := s.cfg.Redactions.Pending(ctx, job.User, room); err != nil || !pending {
		return err
	}
	return outbox.Wait(job, "waiting for the user's redactions")
}

// leaveEvent keys the leave to the member event that it ends, so that a second
// invite gets a second rejection.
func (s *Service) leaveEvent(user matrix.UserID, room matrix.RoomID, ends matrix.EventID) matrix.Outgoing {
	content := membership.DeactivatedLeave(s.cfg.MarkerNames)
	if s.cfg.NoMarker {
		content = json.RawMessage(`{"membership":"leave"}`)
	}
	return matrix.Outgoing{
		Key:  digest.Of("leave", string(user), string(room), string(ends)),
		Room: room, Sender: user, Type: matrix.TypeMember, StateKey: new(string(user)), Content: content,
	}
}
