package redaction

import (
	"context"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
)

// rootsBytes bounds the memory of Service.roots.
const rootsBytes = 4 << 20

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
//
// Only that is cached, because an event without a relation never gains one. A
// relation may not be: once somebody else has redacted the parent, no order
// reaches its children through it.
func (s *Service) loadParents(ctx context.Context, children []child, known map[eventKey]*matrix.Event) error {
	missing := map[matrix.RoomID][]matrix.EventID{}
	for _, c := range children {
		if _, ok := known[c.parent]; ok {
			continue
		}
		known[c.parent] = nil
		if _, root := s.roots.Get(c.parent); !root {
			missing[c.parent.room] = append(missing[c.parent.room], c.parent.id)
		}
	}
	for room, ids := range missing {
		for chunk := range slices.Chunk(ids, s.cfg.Batch) {
			events, err := s.events(ctx, room, chunk)
			if err != nil {
				return err
			}
			for _, id := range chunk {
				e, ok := events[id]
				if !ok { // it may yet arrive
					continue
				}
				if _, ok := asChild(&e); ok && e.Room == room {
					known[eventKey{room, id}] = &e
					continue
				}
				const overhead = 96
				s.roots.Put(eventKey{matrix.RoomID(strings.Clone(string(room))), id}, struct{}{}, overhead+len(room)+len(id))
			}
		}
	}
	return nil
}
