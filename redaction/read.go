package redaction

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/matrix"
)

type hook = reading.Hook[Order]

func hookOf(s *Service) hook {
	if !s.cfg.Hide {
		return hook{}
	}
	return reading.HookOf[Order](rule{s})
}

// rule is the say that hiding has on a response.
type rule struct{ *Service }

func (s rule) Load(ctx context.Context, q reading.Query) ([]Order, error) {
	return s.ordersOn(ctx, q.Parents)
}

// A spot is where a response shows a child: as an event, as an event's
// prev_content, or with a nil event as the whole response.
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
		stripped, err := Strip(version, p.event.Raw())
		p.event.Withhold(stripped)
		return err
	}
	stripped, err := Strip(version, rawjson.Set(rawjson.Set(nil, "type", rawjson.AppendString(nil, e.Type)), "content", []byte(e.Content)))
	if content := rawjson.Value(stripped).Get("content"); p.previous {
		p.event.SetPrevious(content)
	} else {
		r.Content = content
	}
	return err
}
