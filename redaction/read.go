package redaction

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/strip"
	"github.com/lethe/lethe/matrix"
)

type hook = reading.Hook[Order]

func hookOf(s *Service) hook {
	if !s.cfg.Hide {
		return hook{}
	}
	return reading.HookOf[Order](rule{s})
}

// rule marks in a response the children that are about to be redacted.
type rule struct{ *Service }

func (s rule) Load(ctx context.Context, q reading.Query) ([]Order, error) {
	return s.ordersOn(ctx, q.Parents)
}

// A spot is where a response shows a child: as an event, or as an event's
// prev_content. If event is nil, the child's content is the whole response.
type spot struct {
	event    *reading.Event
	previous bool
}

func (s rule) Ask(ctx context.Context, r *reading.Response, q *reading.Query) (func([]Order) error, error) {
	events, err := s.stateOf(ctx, r)
	if err != nil {
		return nil, err
	}
	spots := make([]spot, len(events))
	for i := range r.Events {
		content, previous := r.Events[i].Relates()
		if content {
			spots = append(spots, spot{&r.Events[i], false})
		}
		if previous {
			spots = append(spots, spot{&r.Events[i], true})
		}
	}
	events = slices.Grow(events, len(spots))
	for _, at := range spots[len(events):] {
		if at.previous {
			events = append(events, at.event.Previous())
		} else {
			events = append(events, at.event.Parse())
		}
	}
	if err := s.findSenders(ctx, events, spots); err != nil {
		return nil, err
	}
	var judge func([]Order) ([]hiddenAs, error)
	q.Parents, judge, err = s.hiding(ctx, events)
	return func(orders []Order) error {
		verdicts, err := judge(orders)
		for i, v := range verdicts {
			if v.hidden && err == nil {
				err = spots[i].hide(r, events[i], v.version)
			}
		}
		return err
	}, err
}

// findSenders says who wrote each prev_content that has no prev_sender. It asks the
// host about the event that replaces_state names, and otherwise assumes the sender
// of the event that carries it.
func (s rule) findSenders(ctx context.Context, events []matrix.Event, spots []spot) error {
	named := map[matrix.RoomID][]*matrix.Event{}
	for i, at := range spots {
		if e := &events[i]; at.previous && e.Sender == "" {
			if e.Sender = matrix.UserID(at.event.Sender()); wellFormed(e.Room, e.ID) {
				named[e.Room] = append(named[e.Room], e)
			}
		}
	}
	for room, all := range named {
		ids := make([]matrix.EventID, len(all))
		for i, e := range all {
			ids[i] = e.ID
		}
		senders, err := s.senders.Facts(ctx, room, ids)
		if err != nil {
			return fmt.Errorf("redaction: %w", err)
		}
		for _, e := range all {
			e.Sender = cmp.Or(senders[e.ID], e.Sender)
		}
	}
	return nil
}

func senderOf(e matrix.Event) (_ matrix.UserID, lasting bool) { return e.Sender, true }

// stateOf returns the state events that a bare content with a relation may be from.
func (s rule) stateOf(ctx context.Context, r *reading.Response) (events []matrix.Event, _ error) {
	served, ok := matrix.Event{Content: []byte(r.Content)}.Relation()
	if !ok || !wellFormed(r.Room(), served.Parent) {
		return nil, nil
	}
	state, err := s.cfg.Host.State(ctx, r.Room(), r.State)
	if err != nil {
		return nil, fmt.Errorf("redaction: reading room state: %w", err)
	}
	for _, key := range r.State {
		e, _ := state.Event(key)
		if now, _ := e.Relation(); now == served || e.Redacted {
			e.Content, e.Redacted = []byte(r.Content), false
			events = append(events, e)
		}
	}
	return events, nil
}

func (p spot) hide(r *reading.Response, e matrix.Event, version matrix.RoomVersion) error {
	if p.event != nil && !p.previous {
		stripped, err := strip.ForClient(version, e.Type, p.event.Raw())
		p.event.Withhold(stripped)
		return err
	}
	content, err := strip.Content(version, e)
	if p.previous {
		p.event.SetPrevious(content)
	} else {
		r.Content = content
	}
	return err
}
