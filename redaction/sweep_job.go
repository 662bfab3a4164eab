package redaction

import (
	"cmp"
	"context"
	"crypto/rand"
	"strconv"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// StartSweep stores a sweep as durable background work, and returns the ID by
// which [Service.SweepStatus] finds it. The caller must have checked that the
// requester administers the server. The store must be a [ReportStore].
//
// The rooms are fixed now, and [Service.Pending] covers each from now on.
// Permission and veto count at the time of sending. An event that nobody may
// redact counts towards the limit, and is reported as failed.
//
// A malformed ID or a negative limit is 400 M_INVALID_PARAM.
func (s *Service) StartSweep(ctx context.Context, w Sweep) (string, error) {
	c, err := s.choiceOf(w)
	if err != nil {
		return "", err
	}
	rooms, err := s.roomsOf(ctx, w)
	if err != nil {
		return "", err
	}
	id, h := rand.Text(), header{Requester: w.Requester, Owner: c.Actors[0], Rooms: len(rooms)}
	if err := s.saveReport(ctx, id, map[string][]byte{partHeader: outbox.Encode(h)}, keepUnfinished); err != nil {
		return "", err
	}
	jobs, data := make([]queue.Job, len(rooms)), outbox.Encode(sweeping{choice: c})
	for i, room := range rooms {
		jobs[i] = queue.Job{ID: queue.ID{User: h.Owner, Room: room, Kind: kindSweep, Item: id}, Data: data}
	}
	if err := s.cfg.Queue.Put(ctx, append(outbox.Spread(jobs), h.job(id))...); err != nil {
		return "", err
	}
	return id, nil
}

// sweeping is the data of the job that carries out a sweep in one room.
type sweeping struct {
	choice
	cursor

	// Chosen is what the next attempt redacts. It is saved before any of it is
	// sent, so that a crash cannot make the sweep forget what it has counted and
	// go past its limit.
	Chosen []matrix.EventID `json:"chosen,omitempty"`

	Taken int `json:"taken,omitempty"` // how many were ever chosen
	Step  int `json:"step,omitempty"`  // names this attempt's part of the report
}

func (d sweeping) listed() bool { return d.End || d.Taken >= d.Limit }

// sweepRoom redacts one batch and chooses the next, and then gives way to other
// work. An attempt whose outcome is lost is repeated from the same data, and
// writes the same part of the report.
func (s *Service) sweepRoom(ctx context.Context, job *queue.Job) error {
	d, err := outbox.Decode[sweeping](job)
	if err != nil {
		return err
	}
	report := SweepReport{Failed: map[matrix.EventID]string{}}
	left, version, err := s.sweepChosen(ctx, job.Room, d, &report)
	if err != nil {
		return err
	}
	// A few events that keep failing must not hold up the older ones.
	d.Chosen = left.again
	goesOn := !d.listed() && len(d.Chosen) <= s.cfg.Batch/2
	if goesOn {
		if err := s.choose(ctx, job.Room, version, &d); err != nil {
			goesOn, left.failure = false, err // what was sent is still to be reported
		}
	}
	done, room := d.listed() && len(d.Chosen) == 0, digest.Of(job.Room)
	parts := map[string][]byte{
		partStep + room + strconv.Itoa(d.Step): outbox.Encode(step{report.Redacted, report.SoftFailed, report.Failed}),
	}
	if done {
		parts[partDone+room] = nil
	}
	if err := s.saveReport(ctx, job.Item, parts, keepUnfinished); err != nil {
		return err
	}
	if done {
		// The job that starts the report's expiry is gone if this one was given up
		// and then retried.
		return s.cfg.Queue.Add(ctx, header{Requester: d.Actors[len(d.Actors)-1], Owner: job.User}.job(job.Item))
	}
	d.Step++
	job.Data = outbox.Encode(d)
	if goesOn {
		return queue.Postpone(0, "more events follow")
	}
	return left.failure
}

// sweepChosen has each actor in turn redact what those before could not. It also
// returns the room's version.
func (s *Service) sweepChosen(ctx context.Context, room matrix.RoomID, d sweeping, report *SweepReport) (left unsent, _ matrix.RoomVersion, err error) {
	var none matrix.RoomVersion
	unlock, err := s.rooms.Lock(ctx, room)
	if err != nil {
		return left, none, err
	}
	defer unlock()
	chosen, err := s.sentEvents(ctx, room, d.choice, d.Chosen)
	if err != nil {
		return left, none, err
	}
	actors, err := s.redactors(ctx, room, d.Actors...)
	if err != nil {
		return left, none, err
	}
	for _, e := range chosen {
		if e.Redacted { // as after a crash
			report.count(e)
		} else {
			left.refused = append(left.refused, e)
		}
	}
	for _, r := range actors {
		if err := s.offer(ctx, r, d.Reason, &left, report); err != nil {
			return left, none, err
		}
	}
	return left, actors[0].version, nil
}

// offer has r redact what it may of the events that are refused so far.
func (s *Service) offer(ctx context.Context, r redactor, reason string, left *unsent, report *SweepReport) error {
	var permitted, refused []matrix.Event
	for _, e := range left.refused {
		switch skip, err := s.permit(ctx, r, e); {
		case err != nil:
			return err
		case skip != "":
			s.observe(Decision{Room: r.room, Event: e.ID, Skip: skip})
			refused, report.Failed[e.ID] = append(refused, e), string(skip)
		default:
			permitted = append(permitted, e)
		}
	}
	out, err := s.sweepAs(ctx, r, permitted, reason, report)
	*left = unsent{append(refused, out.refused...), append(left.again, out.again...), cmp.Or(left.failure, out.failure)}
	return err
}

// choose fills the next batch from the next page of the listing. It leaves d as
// it is if it fails.
func (s *Service) choose(ctx context.Context, room matrix.RoomID, version matrix.RoomVersion, d *sweeping) error {
	at := d.cursor
	ids, err := s.nextPage(ctx, room, d.choice, &at, s.cfg.Batch-len(d.Chosen))
	if err != nil {
		return err
	}
	events, err := s.sentEvents(ctx, room, d.choice, ids)
	if err != nil {
		return err
	}
	d.cursor = at
	for _, e := range events {
		if d.Taken < d.Limit && checkSwept(version, e) == "" {
			d.Chosen, d.Taken = append(d.Chosen, e.ID), d.Taken+1
		}
	}
	return nil
}
