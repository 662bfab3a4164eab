package syncdelta

import (
	"bytes"
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// Filter returns a host's sync response as the client should see it. Several
// changes to a key collapse to the last. An initial sync loses its tombstones
// and its forgotten rooms. In an incremental one, a forgotten room keeps the
// user's own member events and no other history or data, so that the device
// learns of the leave.
//
// Everything else stays byte for byte, and if nothing changes the result is
// response itself. Filter fails if response is not a JSON object, or with the
// error of req.Forgotten.
func Filter(response []byte, req Request) ([]byte, error) {
	o, err := read(response, req.Sliding)
	if err != nil {
		return nil, err
	}
	var edits rawjson.Edits
	initialRooms := o.initialRooms()
	for _, l := range o.lists {
		l.filter(&edits, req.Initial || initialRooms[l.room])
	}
	forgotten, err := o.forgotten(req)
	if err != nil {
		return nil, err
	}
	for _, r := range o.rooms {
		switch {
		case !forgotten[r.id]:
		case !req.Initial && (r.left || req.Sliding && !r.extended && !r.initial):
			r.keepOnlyMembership(&edits, response, req)
		default:
			edits.Remove(r.item)
		}
	}
	return edits.Apply(response), nil
}

func (l list) filter(edits *rawjson.Edits, initial bool) {
	compare := func(a, b event) int {
		if !a.typ.IsString() || !b.typ.IsString() {
			return bytes.Compare(a.typ, b.typ) // no type is not the type ""
		}
		return bytes.Compare(a.typ.TextBytes(), b.typ.TextBytes())
	}
	slices.SortStableFunc(l.events, compare)
	for i, e := range l.events {
		superseded := e.typ.IsString() && i+1 < len(l.events) && compare(e, l.events[i+1]) == 0
		if superseded || initial && e.content.IsEmptyObject() {
			edits.Remove(e.item)
		}
	}
}

func (o outline) forgotten(req Request) (map[matrix.RoomID]bool, error) {
	set := map[matrix.RoomID]bool{}
	if req.Forgotten == nil {
		return set, nil
	}
	var ask []matrix.RoomID
	for _, r := range o.rooms {
		// New events in a joined room are what nearly every sync is made of,
		// and they show that the user has not left.
		if req.Initial || r.left || !r.timeline {
			ask = append(ask, r.id)
		}
	}
	if ask == nil {
		return set, nil
	}
	rooms, err := req.Forgotten(ask)
	for _, id := range rooms {
		set[id] = true
	}
	return set, err
}

// keepOnlyMembership empties a room's event lists of all but the user's member
// events; an old token would otherwise be a way to read a forgotten room.
func (r room) keepOnlyMembership(edits *rawjson.Edits, response []byte, req Request) {
	s := rawjson.Scan(response[r.value:r.item.End])
	thin := func() {
		for events := s.Array(); events.Next(&s); {
			e := s.Skip()
			if e.Get("type").Text() != matrix.TypeMember || e.Get("state_key").Text() != string(req.User) {
				item := events.Item(&s)
				edits.Remove(rawjson.Span{Start: r.value + item.Start, End: r.value + item.End})
			}
		}
	}
	for m := s.Object(); m.Next(&s); {
		switch string(m.Key) {
		case "timeline", "timeline_events", "required_state", "state", "state_after", "org.matrix.msc4222.state_after", "account_data":
			if req.Sliding {
				thin()
			} else {
				s.Descend(thin, "events")
			}
		}
	}
}
