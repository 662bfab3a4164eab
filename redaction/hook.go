package redaction

import (
	"context"
	"errors"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// OnEvent queues the redaction of an event that a standing order covers. Call
// it for every event once it is stored, whether local, federated, backfilled or
// soft-failed: at least once, in any order. An error means that the host should
// deliver the event again. A failure that another delivery cannot mend is
// logged, and is no error.
//
// An event without a relation costs no allocation and no store call.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	relation, ok := e.Relation()
	if !ok {
		return nil
	}
	if e.ID == "" || e.Room == "" {
		s.cfg.Logger.ErrorContext(ctx, "redaction: OnEvent needs the event's ID and Room", "event", e.ID, "room", e.Room)
		return nil
	}
	err := s.queueLate(ctx, e, relation.Parent)
	if errors.Is(err, matrix.ErrPermanent) {
		s.cfg.Logger.ErrorContext(ctx, "redaction: an event could not be checked against the orders", "event", e.ID, "room", e.Room, "error", err)
		return nil
	}
	return err
}

func (s *Service) queueLate(ctx context.Context, e matrix.Event, parent matrix.EventID) error {
	orders, err := s.orders(ctx, e.Room, parent)
	if err != nil {
		return err
	}
	var jobs []queue.Job
	for _, order := range orders {
		if !s.standing(order) {
			continue
		}
		if skip := s.check(order, e); skip != "" {
			s.observe(Decision{Room: e.Room, Event: e.ID, Skip: skip})
			continue
		}
		jobs = append(jobs, batch{Order: order.Key(), Children: []matrix.EventID{e.ID}, Late: true}.job(order.Requester, e.Room))
	}
	return s.cfg.Queue.Add(ctx, jobs...)
}
