package redaction

import (
	"cmp"
	"context"
	"errors"
	"fmt"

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
	// A redacted child no longer shows what it was, so these come first.
	if err := cmp.Or(s.record(ctx, p.records), s.place(ctx, p.below)); err != nil {
		return err
	}
	var again []matrix.EventID
	var refused []queue.Job
	var failure error
	for i, sent := range outbox.Send(ctx, s.cfg.Host, p.redactions) {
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

// A plan is what a batch comes to.
type plan struct {
	children   []matrix.EventID
	redactions []matrix.Outgoing // one for each child
	below      []Order           // on the children whose own children follow
	records    []Order           // of the other children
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
	r, err := s.redactor(ctx, id.Room, id.User)
	if err != nil {
		return p, err
	}
	orders := map[matrix.EventID]Order{}
	for _, childID := range b.Children {
		child, ok := events[childID]
		if !ok {
			continue
		}
		relation, _ := child.Relation()
		order, ok := orders[relation.Parent]
		if !ok {
			if order, err = s.order(ctx, id.Room, relation.Parent, b.Order); err != nil {
				return p, err
			}
			orders[relation.Parent] = order
		}
		skip, err := s.decide(ctx, order, r, child)
		if err != nil {
			return p, err
		}
		s.observe(Decision{Room: id.Room, Event: childID, Skip: skip})
		if skip != "" {
			continue
		}
		// The key leaves out the requester: one redaction serves every order.
		key := digest.Of("child", string(id.Room), string(childID))
		p.children = append(p.children, childID)
		p.redactions = append(p.redactions, r.redaction(key, childID, order.Reason, nil))
		switch {
		case childID.Validate() != nil: // no order can be on it
		case order.Depth > 0:
			p.below = append(p.below, order.below(child))
		default:
			p.records = append(p.records, Order{Room: id.Room, Parent: parentOf(child)})
		}
	}
	return p, nil
}

// order returns the order with this key on parent, or one that covers nothing.
func (s *Service) order(ctx context.Context, room matrix.RoomID, parent matrix.EventID, key string) (Order, error) {
	orders, err := s.orders(ctx, room, parent)
	for _, order := range orders {
		if order.Key() == key {
			return order, nil
		}
	}
	return Order{Room: room}, err
}
