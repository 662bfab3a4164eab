package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// An archive is a file's events, with their rooms and their order worked out.
type archive struct {
	listed  []*event // as in the file, without background
	history []*event // oldest first, with background
	creates map[matrix.RoomID]*event
}

func newArchive(batches []batch, r report) archive {
	a := archive{creates: map[matrix.RoomID]*event{}}
	var state, unordered []*event
	for _, b := range batches {
		a.listed, state = append(a.listed, b.events...), append(state, b.state...)
		if !b.ordered {
			unordered = append(unordered, b.events...)
		}
	}
	a.listed = slices.DeleteFunc(append(a.listed, state...), func(e *event) bool { return e.background })
	slices.SortFunc(a.listed, func(a, b *event) int { return cmp.Compare(a.place, b.place) })
	if len(a.listed) == 0 {
		r.note("the file holds no events")
	}
	if !slices.ContainsFunc(batches, func(b batch) bool { return b.page }) && direction(unordered) < 0 {
		r.note("the events look newest first, but are no /messages response; assuming that they are oldest first")
	}
	a.history = withState(oldestFirst(batches), state)
	fillRooms(a.history, r)
	for _, e := range a.history {
		if e.isCreate() && a.creates[e.Room] == nil {
			a.creates[e.Room] = e
		}
	}
	return a
}

func (e *event) isCreate() bool {
	return e.Type == matrix.TypeCreate && e.StateKey != nil && *e.StateKey == ""
}

// oldestFirst turns round the pages of /messages that were fetched backwards.
// Everything else keeps the order of the file, which is worth more than the
// senders' clocks.
func oldestFirst(batches []batch) (events []*event) {
	batches = slices.DeleteFunc(slices.Clone(batches), func(b batch) bool { return len(b.events) == 0 })
	var paged []*event
	for _, b := range batches {
		if b.page {
			paged = append(paged, b.events...)
		}
	}
	overall := direction(paged)
	for i, b := range batches {
		if b.page && cmp.Or(direction(b.events), overall) < 0 {
			batches[i].events = slices.Clone(b.events)
			slices.Reverse(batches[i].events)
		}
	}
	// Pages lead away from one another, or from a /sync or /context response.
	if len(paged) > 0 && !slices.ContainsFunc(batches, func(b batch) bool { return !b.page && !b.ordered }) {
		if overall < 0 {
			slices.Reverse(batches)
		}
		slices.SortStableFunc(batches, func(a, b batch) int { return cmp.Compare(a.middle(paged[0].Room), b.middle(paged[0].Room)) })
	}
	for _, b := range batches {
		events = append(events, b.events...)
	}
	return events
}

// middle returns the median time, which one wrong clock does not move. Of a
// /sync response, only the latest event in the given room counts: its state and
// its other rooms can be of any age.
func (b batch) middle(room matrix.RoomID) int64 {
	for _, e := range slices.Backward(b.events) {
		if b.ordered && e.Room == room {
			return e.time
		}
	}
	return slices.SortedFunc(slices.Values(b.events), byTime)[len(b.events)/2].time
}

// direction is negative if events run from new to old, and zero if nothing tells.
// An event comes after those that it names, which is better evidence than clocks.
func direction(events []*event) int {
	index := map[matrix.EventID]int{}
	for i, e := range events {
		index[e.ID] = i
	}
	var links, clocks int
	for i, e := range events {
		relation, _ := e.Relation()
		for _, id := range []matrix.EventID{relation.Parent, matrix.EventID(e.raw.Get("unsigned", "replaces_state").Text())} {
			if j, ok := index[id]; ok && id != "" && id != e.ID {
				links += cmp.Compare(i, j)
			}
		}
		if i > 0 && e.time != 0 && events[i-1].time != 0 {
			clocks += cmp.Compare(e.time, events[i-1].time)
		}
	}
	switch last := len(events) - 1; {
	case last > 0 && events[0].isCreate():
		return 1
	case last > 0 && events[last].isCreate():
		return -1
	}
	return cmp.Or(links, clocks)
}

// withState adds the state that came with a timeline, or from /state. Servers
// differ in which end of a page they take it from.
func withState(timeline, state []*event) []*event {
	seen := map[matrix.EventID]bool{}
	last := map[matrix.RoomID]int64{} // the time of each room's last event; of any room's under ""
	for _, e := range timeline {
		seen[e.ID], last[e.Room], last[""] = e.ID != "", e.time, e.time
	}
	slices.SortStableFunc(state, byTime)
	var before, after []*event
	for _, e := range state {
		switch {
		case seen[e.ID]:
		case len(timeline) > 0 && e.time > cmp.Or(last[e.Room], last[""]):
			after = append(after, e)
		default:
			before = append(before, e)
		}
	}
	return slices.Concat(before, timeline, after)
}

// fillRooms gives a room to the events without room_id.
func fillRooms(events []*event, r report) {
	named := map[matrix.RoomID]bool{}
	var only matrix.RoomID
	for _, e := range events {
		if e.Room != "" {
			named[e.Room], only = true, e.Room
		}
	}
	homeless := 0
	for _, e := range events {
		// From version 12, a room is named after its create event.
		switch own := matrix.RoomID("!" + strings.TrimPrefix(string(e.ID), "$")); {
		case e.Room != "":
		case len(named) <= 1:
			e.Room = only
		case e.isCreate() && named[own]:
			e.Room = own
		default:
			homeless++
		}
	}
	if homeless > 0 {
		r.note("the file has several rooms; assuming that the events without room_id (%d) are in yet another", homeless)
	}
}

// version returns a room's version: the given one, else its create event's,
// else the zero value.
func (a archive) version(room matrix.RoomID, given matrix.RoomVersion) (matrix.RoomVersion, error) {
	create := a.creates[room]
	if given.ID != "" || create == nil {
		return given, nil
	}
	id := "1"
	if v := rawjson.Value(create.Content).Get("room_version"); !v.IsNull() {
		id = cmp.Or(v.Text(), string(v))
	} else if create.Redacted {
		return given, nil // up to version 10, a redaction takes the key away
	}
	version, err := matrix.LookupRoomVersion(id)
	if err != nil {
		return version, fmt.Errorf("unknown room version %q; give the nearest with -room-version", id)
	}
	return version, nil
}
