// Package syncrule decides what a sync shows of deleted account data and of
// forgotten rooms. Package syncdelta states the rules.
package syncrule

import (
	"bytes"
	"slices"

	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/matrix"
)

// HideData hides each change that a later one supersedes, and the tombstones that
// the client has no value for.
func HideData(r *reading.Response) {
	fresh := FreshRooms(r)
	compare := func(a, b reading.Datum) int {
		if !a.Type.IsString() || !b.Type.IsString() {
			return bytes.Compare(a.Type, b.Type) // no type is not the type ""
		}
		return bytes.Compare(a.Type.TextBytes(), b.Type.TextBytes())
	}
	for _, list := range r.Data {
		events, initial := list.Events, r.Initial || fresh[list.Room]
		slices.SortStableFunc(events, compare)
		for i, e := range events {
			superseded := e.Type.IsString() && i+1 < len(events) && compare(e, events[i+1]) == 0
			events[i].Hidden = superseded || initial && e.Content.IsEmptyObject()
		}
	}
}

// FreshRooms returns the rooms that sliding sync sends for the first time.
func FreshRooms(r *reading.Response) map[matrix.RoomID]bool {
	fresh := map[matrix.RoomID]bool{}
	for _, room := range r.Sections {
		if room.Initial {
			fresh[room.Room] = true
		}
	}
	return fresh
}

// MayBeForgotten returns the rooms of a sync that the user may have forgotten.
func MayBeForgotten(r *reading.Response) (rooms []matrix.RoomID) {
	for _, room := range r.Sections {
		// New events in a joined room are what nearly every sync is made of,
		// and they show that the user has not left.
		if r.Initial || room.Left || !room.Timeline {
			rooms = append(rooms, room.Room)
		}
	}
	return rooms
}

// HideRooms hides the forgotten rooms of a sync. A device that has yet to learn of
// the leave keeps the user's member events and nothing else; an old token would
// otherwise be a way to read a forgotten room.
func HideRooms(r *reading.Response, rooms []matrix.RoomID) {
	forgotten := make(map[matrix.RoomID]bool, len(rooms))
	for _, id := range rooms {
		forgotten[id] = true
	}
	for i, room := range r.Sections {
		switch {
		case !forgotten[room.Room]:
		case !r.Initial && (room.Left || r.Shape == reading.Sliding && !room.Extended && !room.Initial):
			r.Sections[i].Only = new(matrix.MemberKey(r.User))
		default:
			r.Sections[i].Hidden = true
		}
	}
}
