package redaction

import (
	"context"
	"fmt"

	"github.com/lethe/lethe/matrix"
)

// ancestors returns the events above the children that are children themselves,
// as far up as Config.Descendants reaches. It asks the host only for those that
// are not among the events at hand.
//
// The store must be read afterwards. A batch stores its order on an ancestor
// before it redacts that ancestor, so either the relation is seen here or the
// order is seen there.
func (s *Service) ancestors(ctx context.Context, atHand []matrix.Event, children []child) (map[eventKey]child, error) {
	if s.cfg.Descendants == 0 || len(children) == 0 {
		return nil, nil
	}
	known := make(map[eventKey]*matrix.Event, len(atHand))
	for i, e := range atHand {
		if len(e.Content) > 0 { // some servers bundle no more than an event's ID and sender
			known[eventKey{e.Room, e.ID}] = &atHand[i]
		}
	}
	ancestors := map[eventKey]child{}
	for range s.cfg.Descendants {
		if err := s.loadParents(ctx, children, known); err != nil {
			return nil, err
		}
		var next []child
		for _, c := range children {
			if _, seen := ancestors[c.parent]; seen || known[c.parent] == nil {
				continue
			}
			if parent, ok := asChild(known[c.parent]); ok {
				ancestors[c.parent], next = parent, append(next, parent)
			}
		}
		children = next
	}
	return ancestors, nil
}

// loadParents adds the children's parents to known, with nil for one that leads
// no further up.
func (s *Service) loadParents(ctx context.Context, children []child, known map[eventKey]*matrix.Event) error {
	missing := map[matrix.RoomID][]matrix.EventID{}
	for _, c := range children {
		if _, ok := known[c.parent]; !ok {
			known[c.parent], missing[c.parent.room] = nil, append(missing[c.parent.room], c.parent.id)
		}
	}
	for room, ids := range missing {
		parents, err := s.parents.Facts(ctx, room, ids)
		if err != nil {
			return fmt.Errorf("redaction: %w", err)
		}
		for id, e := range parents {
			known[eventKey{room, id}] = e
		}
	}
	return nil
}

// ifChild returns an event if it has a relation. Only the lack of one lasts: once
// somebody else has redacted the event, no order reaches its children through it.
func ifChild(e matrix.Event) (_ *matrix.Event, lasting bool) {
	if _, ok := asChild(&e); ok {
		return &e, false
	}
	return nil, true
}
