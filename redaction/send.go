package redaction

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// A batch is the data of a job that decides on some children and redacts them.
// Each child's own relation leads to its parent, and the key to the order there.
type batch struct {
	Order    string           `json:"order"`
	Children []matrix.EventID `json:"children"`
	Late     bool             `json:"late,omitempty"` // from OnEvent, so known to exist
}

func (b batch) job(user matrix.UserID, room matrix.RoomID) queue.Job {
	return queue.Job{
		ID:   queue.ID{User: user, Room: room, Kind: kindSend, Item: item(b.Order, b.Children)},
		Data: outbox.Encode(b),
	}
}

func (s *Service) send(ctx context.Context, job *queue.Job) error {
	b, err := outbox.Decode[batch](job)
	if err != nil {
		return err
	}
	// One batch at a time in a room: a child that two jobs hold is then seen as
	// redacted by the second, even on a host that ignores idempotency keys.
	unlock, err := s.rooms.Lock(ctx, job.Room)
	if err != nil {
		return err
	}
	defer unlock()

	p, err := s.plan(ctx, job.ID, b)
	if err != nil {
		return err
	}
	outcomes, err := s.carryOut(ctx, p)
	if err != nil {
		return err
	}
	var again []matrix.EventID
	var refused []queue.Job
	var failure error
	for i, sent := range outcomes {
		if sent.Err == nil {
			continue
		}
		err := fmt.Errorf("redacting %q: %w", p.children[i], sent.Err)
		if !errors.Is(err, matrix.ErrPermanent) {
			again, failure = append(again, p.children[i]), cmp.Or(failure, err)
			continue
		}
		report := batch{Order: b.Order, Children: p.children[i : i+1]}.job(job.User, job.Room)
		if report.ID == job.ID {
			return err // the job holds this child alone, and is its own report
		}
		report.State, report.Reason = queue.GivenUp, err.Error()
		refused = append(refused, report)
	}
	// A job that is pending for the child may be newer than this attempt.
	if err := s.cfg.Queue.Add(ctx, refused...); err != nil {
		return err
	}
	b.Children = again
	job.Data = outbox.Encode(b)
	return failure
}

// A plan is what a batch comes to, however its events were chosen.
type plan struct {
	children   []matrix.EventID
	redactions []matrix.Outgoing // one for each child
	records    []Order           // of relations, and of children that were passed over
	below      []Order           // on the children whose own children follow
	marks      []Order           // of those orders
}

// add plans the redaction of e.
func (p *plan) add(r redactor, e matrix.Event, reason string) {
	// The key leaves out the requester: one redaction serves every order.
	key := digest.Of("child", string(r.room), string(e.ID))
	p.children, p.redactions = append(p.children, e.ID), append(p.redactions, r.redaction(key, e.ID, reason, nil))
	if parent := parentOf(e); parent.RelType != "" && wellFormed(r.room, e.ID) {
		p.records = append(p.records, Order{Room: r.room, Parent: parent})
	}
}

// carryOut returns one outcome for each of the plan's children.
func (s *Service) carryOut(ctx context.Context, p plan) ([]matrix.Sent, error) {
	// A redacted child no longer shows what it was, so these come first.
	if err := cmp.Or(s.record(ctx, p.records), s.place(ctx, p.below, p.marks)); err != nil {
		return nil, err
	}
	return outbox.Send(ctx, s.cfg.Host, p.redactions), nil
}

func (s *Service) plan(ctx context.Context, id queue.ID, b batch) (p plan, err error) {
	events, err := s.events(ctx, id.Room, b.Children)
	switch {
	case err != nil:
		return p, err
	case len(events) == 0 && b.Late:
		return p, fmt.Errorf("the host does not return the events %q that it announced", b.Children)
	case len(events) == 0:
		return p, nil
	}
	// The orders are read before the permission. A child is then never marked as
	// passed over in the round of a request that came after the decision.
	orders, err := s.ordersFor(ctx, id.Room, b.Order, events)
	if err != nil {
		return p, err
	}
	r, err := s.redactor(ctx, id.Room, id.User)
	if err != nil {
		return p, err
	}
	for _, childID := range b.Children {
		child, ok := events[childID]
		if !ok {
			continue
		}
		order := orders[childID]
		skip, err := s.decide(ctx, order.Order, r, child)
		if err != nil {
			return p, err
		}
		s.observe(Decision{Room: id.Room, Event: childID, Skip: skip})
		if skip == "" {
			p.add(r, child, order.Reason)
		}
		switch {
		case !wellFormed(id.Room, childID): // nothing can be stored on it
		case skip == "" && order.Depth > 0:
			below := order.below(child)
			p.below, p.marks = append(p.below, below), append(p.marks, order.marksBelow(below)...)
		case skip.passing() && order.round != "":
			p.records = append(p.records, order.mark(parentOf(child), markPassed, order.round))
		}
	}
	return p, nil
}

// ordersFor returns for each child the order with this key on its parent, or
// else one that covers nothing.
func (s *Service) ordersFor(ctx context.Context, room matrix.RoomID, key string, children map[matrix.EventID]matrix.Event) (map[matrix.EventID]placed, error) {
	byParent, byChild := map[matrix.EventID]placed{}, make(map[matrix.EventID]placed, len(children))
	for _, id := range slices.Sorted(maps.Keys(children)) {
		relation, _ := children[id].Relation()
		order, ok := byParent[relation.Parent]
		if !ok {
			rows, err := s.orders(ctx, room, relation.Parent)
			if err != nil {
				return nil, err
			}
			order.Room = room
			if i := slices.IndexFunc(rows, func(o Order) bool { return o.Key() == key }); i >= 0 {
				order = placedAmong(rows, rows[i])
			}
			byParent[relation.Parent] = order
		}
		byChild[id] = order
	}
	return byChild, nil
}
