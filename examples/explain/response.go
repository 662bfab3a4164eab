package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
)

// response reads an object that holds events, whichever route or tool wrote it.
func (r *reader) response() (b batch) {
	var before, middle, after, state []*event
	found, context := false, false
	for m := r.s.Object(); m.Next(&r.s); {
		switch key := string(m.Key); key {
		case "chunk", "messages", "events":
			b.events, b.page = r.list(key), key == "chunk"
		case "state":
			state = r.list(key)
		case "original_event": // the parent, in /relations of older servers
			b.state = r.optional()
		case "events_before":
			before, context = r.list(key), true
		case "event":
			middle, context = r.optional(), true
		case "events_after":
			after, context = r.list(key), true
		case "rooms":
			b.events, b.ordered = r.rooms(), true
		case "next_batch": // a /sync with no news has little else
		default:
			continue
		}
		found = true
	}
	if !found {
		r.fail(0, "expected an event, an array of events, a room export, a transaction, or a response of /messages, /sync, /context, /state or /relations")
	}
	if context {
		slices.Reverse(before)
		b.events, b.ordered = slices.Concat(b.events, before, middle, after), true
	}
	// State is background to a timeline. Alone, it is what the file is about.
	for _, e := range state {
		e.background = context || b.page || len(b.events) > 0
	}
	b.state = append(b.state, state...)
	return b
}

// optional reads an event, or null.
func (r *reader) optional() []*event {
	if r.s.Peek() == 'n' {
		return nil
	}
	return []*event{r.event()}
}

// members calls read for each member of the object under key, which may be null.
func (r *reader) members(key string, read func(key string)) {
	if c := r.s.Peek(); c != '{' && c != 'n' {
		r.fail(r.s.Pos(), fmt.Sprintf("%q must be an object", key))
	}
	for m := r.s.Object(); m.Next(&r.s) && r.err == nil; {
		read(string(m.Key))
	}
}

// rooms reads the rooms of a /sync response, and returns each one's events
// oldest first. Sliding sync lists its rooms without sections.
func (r *reader) rooms() []*event {
	var left, others []*event // a room can be left and entered again in one response
	r.members("rooms", func(key string) {
		switch {
		case strings.HasPrefix(key, "!"):
			others = append(others, r.room(key)...)
		case key == "leave":
			r.members(key, func(room string) { left = append(left, r.room(room)...) })
		default:
			r.members(key, func(room string) { others = append(others, r.room(room)...) })
		}
	})
	return append(left, others...)
}

func (r *reader) room(id string) []*event {
	var earlier, timeline, current []*event
	r.members(id, func(key string) {
		switch key {
		case "state", "invite_state", "knock_state", "stripped_state":
			earlier = append(earlier, r.section(key)...)
		case "timeline", "timeline_events":
			timeline = r.section(key)
		case "state_after", "org.matrix.msc4222.state_after", "required_state":
			current = r.section(key)
		}
	})
	// Current state follows the timeline only where it overrules it.
	inTimeline, changed := map[matrix.EventID]bool{}, map[matrix.StateKey]bool{}
	for _, e := range timeline {
		inTimeline[e.ID] = e.ID != ""
		if e.StateKey != nil {
			changed[e.key()] = true
		}
	}
	var later []*event
	for _, e := range current {
		if e.StateKey != nil && changed[e.key()] {
			later = append(later, e)
		} else {
			earlier = append(earlier, e)
		}
	}
	repeated := func(e *event) bool { return inTimeline[e.ID] }
	slices.SortStableFunc(earlier, byTime)
	events := slices.Concat(slices.DeleteFunc(earlier, repeated), timeline, slices.DeleteFunc(later, repeated))
	for _, e := range events {
		e.Room, e.synced = matrix.RoomID(id), true
	}
	return events
}

// section reads {"events": [...]}, or the bare array that sliding sync has.
func (r *reader) section(key string) (events []*event) {
	if r.s.Peek() == '[' {
		return r.list(key)
	}
	r.members(key, func(key string) {
		if key == "events" {
			events = r.list(key)
		}
	})
	return events
}

// isRoomState reports whether an array is a response of /state: a create event
// and other state, each key once. Its order means nothing.
func isRoomState(events []*event) bool {
	keys := map[matrix.StateKey]bool{}
	for _, e := range events {
		if e.StateKey == nil || keys[e.key()] {
			return false
		}
		keys[e.key()] = true
	}
	return keys[matrix.StateKey{Type: matrix.TypeCreate}]
}
