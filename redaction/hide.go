package redaction

import (
	"context"
	"slices"

	"github.com/lethe/lethe/matrix"
)

// Hidden reports for each event whether a standing order would redact it now,
// by the same rules of validity, permission and veto as the sending. A host
// with its own handlers calls Hidden on the events that it is about to serve to
// a client, and serves a copy from [Strip] in place of each that is hidden.
// After an error the host must serve none of them.
//
// Each event needs its ID, Room, Sender, Type, StateKey, Content and Redacted.
// Nothing is hidden unless [Config.Hide] is set. Events without a relation cost
// no call to the store or the host.
func (s *Service) Hidden(ctx context.Context, events []matrix.Event) ([]bool, error) {
	ask, judge, err := s.hiding(ctx, events)
	if err != nil {
		return nil, err
	}
	orders, err := s.ordersOn(ctx, ask)
	if err != nil {
		return nil, err
	}
	verdicts, err := judge(orders)
	if err != nil {
		return nil, err
	}
	hidden := make([]bool, len(events))
	for i, v := range verdicts {
		hidden[i] = v.hidden
	}
	return hidden, nil
}

// hiddenAs says whether an event is hidden, and if so by which room version's
// rules its copy is made.
type hiddenAs struct {
	hidden  bool
	version matrix.RoomVersion
}

type eventKey struct {
	room matrix.RoomID
	id   matrix.EventID
}

// A child is an event that an order on its parent could take.
type child struct {
	event  *matrix.Event
	parent eventKey
}

func asChild(e *matrix.Event) (child, bool) {
	if e.Redacted {
		return child{}, false
	}
	relation, ok := e.Relation()
	return child{e, eventKey{e.Room, relation.Parent}}, ok && wellFormed(e.Room, relation.Parent)
}

// hiding is [Service.Hidden] for a caller that reads the store itself. The
// caller fetches every stored order, records included, on the events that ask
// names, and passes them to judge, which returns one verdict for each event.
func (s *Service) hiding(ctx context.Context, events []matrix.Event) (
	ask map[matrix.RoomID][]matrix.EventID, judge func(orders []Order) ([]hiddenAs, error), err error,
) {
	var children []child
	var places []int // of each child among the events
	for i := 0; s.cfg.Hide && i < len(events); i++ {
		if c, ok := asChild(&events[i]); ok {
			children, places = append(children, c), append(places, i)
		}
	}
	ancestors, err := s.ancestors(ctx, events, children)
	if err != nil {
		return nil, nil, err
	}
	return toAsk(children, ancestors), func(orders []Order) ([]hiddenAs, error) {
		verdicts := make([]hiddenAs, len(events))
		if len(children) == 0 || !slices.ContainsFunc(orders, s.standing) {
			return verdicts, nil
		}
		j := s.newJudge(orders, ancestors)
		for i, c := range children {
			takers, err := j.takers(ctx, c, s.cfg.Descendants, true)
			if err != nil {
				return nil, err
			}
			if len(takers) > 0 {
				verdicts[places[i]] = hiddenAs{true, j.redactors[c.parent.room][0].version}
			}
		}
		return verdicts, nil
	}, nil
}

// toAsk names each parent, for its orders, and each child, for its marks.
func toAsk(children []child, ancestors map[eventKey]child) map[matrix.RoomID][]matrix.EventID {
	if len(children) == 0 {
		return nil
	}
	ask := map[matrix.RoomID][]matrix.EventID{}
	for _, c := range children {
		room := c.parent.room
		if ask[room] = append(ask[room], c.parent.id); c.event.ID.Validate() == nil {
			ask[room] = append(ask[room], c.event.ID)
		}
	}
	for _, c := range ancestors { // each is named already, as a parent
		ask[c.parent.room] = append(ask[c.parent.room], c.parent.id)
	}
	for room, ids := range ask {
		ask[room] = distinct(ids)
	}
	return ask
}

// A judge decides on the children in one response.
type judge struct {
	s         *Service
	ancestors map[eventKey]child
	standing  map[eventKey][]Order
	marks     map[markKey][]Order
	users     map[matrix.RoomID][]matrix.UserID // who holds orders there; sorted
	redactors map[matrix.RoomID][]redactor      // the same users, once loaded
	above     map[reach][]placed
}

// A markKey is an event, and the key of the order that some marks on it are about.
type markKey struct {
	eventKey
	order string
}

// A reach is a parent, and how many generations above it orders are looked for.
type reach struct {
	eventKey
	generations int
}

func (s *Service) newJudge(orders []Order, ancestors map[eventKey]child) *judge {
	j := &judge{
		s: s, ancestors: ancestors, standing: map[eventKey][]Order{}, marks: map[markKey][]Order{},
		users: map[matrix.RoomID][]matrix.UserID{}, redactors: map[matrix.RoomID][]redactor{}, above: map[reach][]placed{},
	}
	for _, o := range orders {
		key := eventKey{o.Room, o.Parent.ID}
		if s.standing(o) {
			j.standing[key], j.users[o.Room] = append(j.standing[key], o), append(j.users[o.Room], o.Requester)
		} else if about := (markKey{key, markedOrder(o)}); about.order != "" {
			j.marks[about] = append(j.marks[about], o)
		}
	}
	for room, users := range j.users {
		j.users[room] = distinct(users)
	}
	return j
}

// takers returns the orders that would redact c now, or only the first of them.
func (j *judge) takers(ctx context.Context, c child, generations int, onlyFirst bool) (takers []placed, err error) {
	orders, err := j.ordersOver(ctx, reach{c.parent, generations})
	if err != nil {
		return nil, err
	}
	var refused []matrix.UserID // whatever else they have ordered
	for _, order := range orders {
		marks := j.marks[markKey{eventKey{c.event.Room, c.event.ID}, order.key}]
		// The room's state is read only for a child that an order covers.
		if slices.Contains(refused, order.Requester) || slices.Contains(order.marks(marks, markPassed), order.round) ||
			j.s.check(order.Order, *c.event) != "" {
			continue
		}
		r, err := j.redactor(ctx, order.Room, order.Requester)
		if err != nil {
			return nil, err
		}
		skip, err := j.s.decide(ctx, order.Order, r, *c.event)
		if err != nil {
			return nil, err
		}
		if skip != "" {
			refused = append(refused, order.Requester)
		} else if takers = append(takers, order); onlyFirst {
			break
		}
	}
	return takers, nil
}

// ordersOver returns the orders that hide the children of a parent: those that
// are stored on it, and those that its own redaction is going to place there.
func (j *judge) ordersOver(ctx context.Context, at reach) ([]placed, error) {
	orders, ok := j.above[at]
	if ok {
		return orders, nil
	}
	marksOf := func(o Order) []Order { return j.marks[markKey{at.eventKey, o.Key()}] }
	for _, o := range j.standing[at.eventKey] {
		if p := placedAmong(marksOf(o), o); p.round != "" {
			orders = append(orders, p)
		}
	}
	if parent, ok := j.ancestors[at.eventKey]; ok && at.generations > 0 {
		takers, err := j.takers(ctx, parent, at.generations-1, false)
		if err != nil {
			return nil, err
		}
		for _, p := range takers {
			if p.Depth > 0 {
				below := p.below(*parent.event)
				orders = append(orders, placedAmong(marksOf(below), below, p.round))
			}
		}
	}
	j.above[at] = orders
	return orders, nil
}

func (j *judge) redactor(ctx context.Context, room matrix.RoomID, user matrix.UserID) (r redactor, err error) {
	if j.redactors[room] == nil {
		if j.redactors[room], err = j.s.redactors(ctx, room, j.users[room]...); err != nil {
			return r, err
		}
	}
	i, _ := slices.BinarySearch(j.users[room], user)
	return j.redactors[room][i], nil
}
