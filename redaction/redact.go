package redaction

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// finishWithin bounds the part of a request that goes on after its client has
// hung up.
const finishWithin = time.Minute

// Redact redacts the target, stores the order for its children, and returns the
// ID of the target's redaction without waiting for them. A repeat with the same
// caller, room, target and transaction ID returns the same ID and sends nothing.
//
// Redact refuses what [Service.Prepare] refuses, and passes on the host's own
// refusal to send. After any other error the target may be redacted already, and
// a repeat of the request then stores the order.
func (s *Service) Redact(ctx context.Context, req Request) (matrix.EventID, error) {
	if req.TxnID == "" {
		return s.redact(ctx, req, "", rand.Text())
	}
	txn, key := req.keys()
	unlock, err := s.txns.Lock(ctx, txn)
	if err != nil {
		return "", err
	}
	defer unlock()
	switch id, err := s.cfg.Store.Transaction(ctx, txn); {
	case err != nil:
		return "", fmt.Errorf("redaction: reading the transaction: %w", err)
	case id != "":
		return id, nil
	}
	return s.redact(ctx, req, txn, key)
}

func (s *Service) redact(ctx context.Context, req Request, txn, key string) (matrix.EventID, error) {
	order, r, err := s.prepare(ctx, req)
	if err != nil {
		return "", err
	}
	// A client that sees the target go will not ask again for its children.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), finishWithin)
	defer cancel()

	out := r.redaction(key, req.Target, req.Reason, publishable(rawjson.Value(req.Extra)))
	out.Caller, out.TxnID, out.Timestamp = req.Caller, req.TxnID, req.Timestamp
	sent := outbox.Send(ctx, s.cfg.Host, []matrix.Outgoing{out})[0]
	if sent.Err != nil {
		return "", forClient(fmt.Errorf("redaction: sending: %w", sent.Err))
	}
	if err := s.Place(ctx, order); err != nil {
		return "", err
	}
	if txn != "" {
		if err := s.cfg.Store.SaveTransaction(ctx, txn, sent.ID, time.Now().Add(s.cfg.TxnTTL)); err != nil {
			return "", fmt.Errorf("redaction: saving the transaction: %w", err)
		}
	}
	return sent.ID, nil
}

// Prepare checks a request and returns its order, which has no effect until it
// is passed to [Service.Place]. Call Prepare before you redact the target, since
// the order needs the target's own relation.
//
// A target that is unknown or in another room is 404 M_NOT_FOUND, and a
// malformed ID is 400 M_INVALID_PARAM. A target that the caller may not redact
// is 403 M_FORBIDDEN, and so are the room's create event and its server ACL.
// Prepare also returns a refusal by [Config.Veto]. A target that an earlier
// request has redacted is no error.
func (s *Service) Prepare(ctx context.Context, req Request) (Order, error) {
	order, _, err := s.prepare(ctx, req)
	return order, err
}

func (s *Service) prepare(ctx context.Context, req Request) (Order, redactor, error) {
	order, r, err := s.draft(ctx, req)
	if err == nil && order.Parent.RelType != "" {
		err = s.record(ctx, []Order{{Room: order.Room, Parent: order.Parent}})
	}
	if err != nil {
		return Order{}, r, err
	}
	return order, r, nil
}

// record keeps the relations of events that are about to be redacted. Nothing
// else could tell a later request, or a repeat of this one, what they were.
func (s *Service) record(ctx context.Context, parents []Order) error {
	if len(parents) == 0 {
		return nil
	}
	if err := s.cfg.Store.SaveOrders(ctx, parents); err != nil {
		return fmt.Errorf("redaction: recording relations: %w", err)
	}
	return nil
}

// draft checks the target and writes nothing.
func (s *Service) draft(ctx context.Context, req Request) (Order, redactor, error) {
	if err := req.validate(); err != nil {
		return Order{}, redactor{}, err
	}
	events, err := s.events(ctx, req.Room, []matrix.EventID{req.Target})
	if err != nil {
		return Order{}, redactor{}, err
	}
	target, ok := events[req.Target]
	if !ok || target.Room != req.Room {
		return Order{}, redactor{}, matrix.Errorf(404, "M_NOT_FOUND", "there is no such event in this room")
	}
	r, err := s.redactor(ctx, req.Room, req.Caller.User)
	if err != nil {
		return Order{}, r, err
	}
	if skip := r.Check(target); skip != "" {
		return Order{}, r, matrix.Errorf(403, "M_FORBIDDEN", "you may not redact this event: %s", skip)
	}
	if protected(target) {
		return Order{}, r, matrix.Errorf(403, "M_FORBIDDEN", "redacting the %s event would damage the room", target.Type)
	}
	if err := s.veto(ctx, r.user, target); err != nil {
		return Order{}, r, forClient(err)
	}
	if req.RelTypes == nil {
		req.RelTypes = s.cfg.DefaultRelTypes
	}
	order := NewOrder(req, target)
	order.Depth = s.cfg.Descendants
	if target.Redacted && len(order.RelTypes) > 0 {
		earlier, err := s.orders(ctx, req.Room, req.Target)
		if err != nil {
			return Order{}, r, err
		}
		for _, o := range earlier {
			order.Parent.RelType = cmp.Or(order.Parent.RelType, o.Parent.RelType)
		}
	}
	return order, r, nil
}

// Place stores an order from [Service.Prepare] and queues its children. Call
// Place once the target is redacted, and answer the client only if Place
// succeeds. Placing an order again is harmless, and makes the service check the
// children again. Place does nothing for an order without relation types.
func (s *Service) Place(ctx context.Context, order Order) error {
	if len(order.RelTypes) == 0 {
		return nil
	}
	if err := cmp.Or(order.Requester.Validate(), order.Room.Validate(), order.Parent.ID.Validate()); err != nil {
		return err
	}
	var marks []Order
	if !s.ours(order.Requester) {
		s.cfg.Logger.ErrorContext(ctx, "redaction: the requester is not a user of Config.ServerName or Config.OtherServerNames, "+
			"so this server will not redact the children", "user", order.Requester)
	} else if s.cfg.Hide {
		marks = append(marks, placedAmong(nil, order).mark(order.Parent, markPlaced, rand.Text()))
	}
	return s.place(ctx, []Order{order}, marks)
}

// place takes orders that differ only in their parents, and their marks. They
// are stored before the scan is queued, so each child is seen by the scan or by
// OnEvent.
func (s *Service) place(ctx context.Context, orders, marks []Order) error {
	if len(orders) == 0 {
		return nil
	}
	jobs := []queue.Job{scanJob(orders, "")}
	first := placedAmong(nil, orders[0])
	if rounds := first.marks(marks, markPlaced); len(rounds) > 0 {
		// These orders hide as soon as they are stored. Should this call end before
		// it has queued the scan, a stand-in does the scan once the call must be over.
		standIn := scanJob(orders, first.mark(first.Parent, markPlaced, rounds[0]).Key())
		standIn.Item, standIn.Due = rand.Text(), time.Now().Add(2*finishWithin)
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, finishWithin)
		defer cancel()
		if err := s.cfg.Queue.Put(ctx, standIn); err != nil {
			return err
		}
		jobs = append(jobs, queue.Job{ID: standIn.ID, State: queue.Done})
	}
	if err := s.cfg.Store.SaveOrders(ctx, slices.Concat(orders, marks)); err != nil {
		return fmt.Errorf("redaction: saving the order: %w", err)
	}
	return s.cfg.Queue.Put(ctx, jobs...)
}

// DryRun returns what [Service.Redact] would decide now, for the target first
// and then for each event that the host lists below it. It refuses as Redact
// does, and changes nothing.
func (s *Service) DryRun(ctx context.Context, req Request) ([]Decision, error) {
	order, r, err := s.draft(ctx, req)
	if err != nil {
		return nil, err
	}
	decisions := []Decision{{Room: req.Room, Event: req.Target}}
	for orders := []Order{order}; len(orders) > 0; {
		order, orders = orders[0], orders[1:]
		ids, err := s.children(ctx, req.Room, order.Parent.ID)
		if err != nil {
			return nil, err
		}
		for chunk := range slices.Chunk(ids, s.cfg.Batch) {
			events, err := s.events(ctx, req.Room, chunk)
			if err != nil {
				return nil, err
			}
			for _, id := range chunk {
				child, ok := events[id]
				if !ok {
					continue
				}
				skip, err := s.decide(ctx, order, r, child)
				if err != nil {
					return nil, err
				}
				decisions = append(decisions, Decision{Room: req.Room, Event: id, Skip: skip})
				if skip == "" && order.Depth > 0 {
					orders = append(orders, order.below(child))
				}
			}
		}
	}
	return decisions, nil
}
