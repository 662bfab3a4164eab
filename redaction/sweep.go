package redaction

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/lethe/lethe/matrix"
)

// Sweep redacts up to w.Limit of a sender's events in one room before it returns,
// as MSC4194's route does. To take them all, call it until the report's More is
// false.
//
// Unless the room's rules let the requester redact the sender's events, the
// request is 403 M_FORBIDDEN and nothing is listed. An event that the host vetoes
// or refuses to redact is passed over, and does not count towards the limit. A
// call that can redact nothing because of [Config.Veto] returns that refusal.
//
// A failure after some events were redacted is logged, and reported as More.
func (s *Service) Sweep(ctx context.Context, w Sweep) (SweepReport, error) {
	w.AsSender = false
	c, err := s.choiceOf(w)
	if err != nil {
		return SweepReport{}, err
	}
	if len(w.Rooms) != 1 {
		return SweepReport{}, matrix.Errorf(400, "M_INVALID_PARAM", "the request must name exactly one room")
	}
	run := sweepRun{s: s, choice: c, room: w.Rooms[0], report: SweepReport{Status: statusComplete, Failed: map[matrix.EventID]string{}}}
	for at := (cursor{}); err == nil && !at.End && !run.report.More; {
		err = run.page(ctx, &at)
	}
	if run.report.Redacted == 0 {
		if err = cmp.Or(err, run.veto); err != nil {
			return SweepReport{}, err
		}
	}
	if err != nil {
		s.cfg.Logger.WarnContext(ctx, "redaction: a sweep was cut short", "room", run.room, "error", err)
		run.report.More = true
	}
	if run.report.More {
		run.report.Status = statusActive
	}
	return run.report, nil
}

// A sweepRun is one call of Service.Sweep.
type sweepRun struct {
	choice
	s      *Service
	room   matrix.RoomID
	report SweepReport
	veto   error // the first refusal
}

// page redacts what it may of the next page. Once the limit is reached it only
// looks for one event more.
func (run *sweepRun) page(ctx context.Context, at *cursor) error {
	s := run.s
	r, err := s.redactor(ctx, run.room, run.Actors[0])
	if err != nil {
		return err
	}
	if skip := r.Check(matrix.Event{Sender: run.Sender}); skip != "" {
		return matrix.Errorf(403, "M_FORBIDDEN", "you may not redact this user's events: %s", skip)
	}
	ids, err := s.nextPage(ctx, run.room, run.choice, at, s.cfg.Batch)
	if err != nil {
		return err
	}
	unlock, err := s.rooms.Lock(ctx, run.room)
	if err != nil {
		return err
	}
	defer unlock()
	events, err := s.sentEvents(ctx, run.room, run.choice, ids)
	if err != nil {
		return err
	}
	if events, err = run.allowed(ctx, r, events); err != nil {
		return err
	}
	for len(events) > 0 && run.report.Redacted < run.Limit {
		n := min(len(events), run.Limit-run.report.Redacted)
		out, err := s.sweepAs(ctx, r, events[:n], run.Reason, &run.report)
		if err = cmp.Or(err, out.failure); err != nil {
			return err
		}
		events = events[n:]
	}
	run.report.More = len(events) > 0
	return nil
}

// allowed returns the events that the sweep takes and the host does not veto.
func (run *sweepRun) allowed(ctx context.Context, r redactor, events []matrix.Event) (allowed []matrix.Event, _ error) {
	for _, e := range events {
		if checkSwept(r.version, e) != "" {
			continue
		}
		switch err := run.s.veto(ctx, r.user, e); {
		case err == nil:
			allowed = append(allowed, e)
		case errors.Is(err, matrix.ErrPermanent):
			run.veto, run.report.Failed[e.ID] = cmp.Or(run.veto, forClient(err)), string(SkipVeto)
			run.s.observe(Decision{Room: run.room, Event: e.ID, Skip: SkipVeto})
		default:
			return nil, err
		}
	}
	return allowed, nil
}

// unsent is what is left of some events after an attempt to redact them.
type unsent struct {
	refused []matrix.Event   // for good, at least from this sender
	again   []matrix.EventID // worth another attempt
	failure error            // of the first of those
}

// sweepAs redacts events that r is permitted to, and enters the outcomes in
// report. The caller holds the room's lock.
func (s *Service) sweepAs(ctx context.Context, r redactor, events []matrix.Event, reason string, report *SweepReport) (left unsent, err error) {
	var p plan
	for _, e := range events {
		s.observe(Decision{Room: r.room, Event: e.ID})
		p.add(r, e, reason)
	}
	outcomes, err := s.carryOut(ctx, p)
	for i, sent := range outcomes {
		e := events[i]
		delete(report.Failed, e.ID)
		switch {
		case sent.Err == nil:
			report.count(e)
		case errors.Is(sent.Err, matrix.ErrPermanent):
			refusal, _ := errors.AsType[*matrix.Error](forClient(sent.Err))
			left.refused, report.Failed[e.ID] = append(left.refused, e), refusal.Error()
			s.cfg.Logger.WarnContext(ctx, "redaction: the host refused a redaction", "room", r.room, "event", e.ID, "error", sent.Err)
		default:
			left.again, left.failure = append(left.again, e.ID), cmp.Or(left.failure, fmt.Errorf("redacting %q: %w", e.ID, sent.Err))
		}
	}
	return left, err
}

func (r *SweepReport) count(e matrix.Event) {
	if r.Redacted++; e.SoftFailed {
		r.SoftFailed++
	}
}
