package syncdelta

import (
	"fmt"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// An outline says where in a response the rooms and the account data are.
type outline struct {
	rooms []room
	lists []list
}

// A room is one member of an object keyed by room ID.
type room struct {
	id    matrix.RoomID
	item  rawjson.Span
	value int // where its value starts

	left     bool // under rooms.leave
	initial  bool // marked so by sliding sync
	timeline bool // it has timeline events
	extended bool // in an extension of sliding sync
}

// A list is one array of account data events.
type list struct {
	room   matrix.RoomID
	events []event
}

type event struct {
	item         rawjson.Span
	typ, content rawjson.Value
}

// read validates a response and outlines it in one pass.
func read(response []byte, sliding bool) (outline, error) {
	r := reader{s: rawjson.ScanObject(response)}
	s := &r.s
	for m := s.Object(); m.Next(s); {
		switch key := string(m.Key); {
		case sliding && key == "rooms":
			r.readRooms(room{}, r.slidingRoom)
		case sliding && key == "extensions":
			r.extensions()
		case !sliding && key == "account_data":
			r.section("")
		case !sliding && key == "rooms":
			for section := s.Object(); section.Next(s); {
				r.readRooms(room{left: string(section.Key) == "leave"}, r.room)
			}
		}
	}
	if err := s.End(); err != nil {
		return outline{}, fmt.Errorf("syncdelta: unreadable sync response: %w", err)
	}
	return r.outline, nil
}

type reader struct {
	s rawjson.Scanner
	outline
	events []event // the memory that the lists share
}

func (r *reader) readRooms(like room, read func(*room)) {
	for m := r.s.Object(); m.Next(&r.s); {
		if len(m.Key) == 0 {
			continue // no room has this ID, which stands for global data
		}
		like.id, like.value = matrix.RoomID(m.Key), r.s.Pos()
		r.rooms = append(r.rooms, like)
		current := &r.rooms[len(r.rooms)-1]
		read(current)
		current.item = m.Item(&r.s)
	}
}

func (r *reader) room(current *room) {
	s := &r.s
	for m := s.Object(); m.Next(s); {
		switch string(m.Key) {
		case "account_data":
			r.section(current.id)
		case "timeline":
			s.Descend(func() {
				for events := s.Array(); events.Next(s); {
					current.timeline = true
				}
			}, "events")
		}
	}
}

func (r *reader) slidingRoom(current *room) {
	r.s.Descend(func() { current.initial = r.s.Skip().IsTrue() }, "initial")
}

// extensions reads those of sliding sync that are keyed by room.
func (r *reader) extensions() {
	for m := r.s.Object(); m.Next(&r.s); {
		switch string(m.Key) {
		case "account_data":
			r.accountData()
		case "receipts", "typing":
			r.s.Descend(func() { r.readRooms(room{extended: true}, func(*room) {}) }, "rooms")
		}
	}
}

func (r *reader) accountData() {
	for m := r.s.Object(); m.Next(&r.s); {
		switch string(m.Key) {
		case "global":
			r.list("")
		case "rooms":
			r.readRooms(room{extended: true}, func(current *room) { r.list(current.id) })
		}
	}
}

func (r *reader) section(id matrix.RoomID) { r.s.Descend(func() { r.list(id) }, "events") }

func (r *reader) list(id matrix.RoomID) {
	s, first := &r.s, len(r.events)
	for elements := s.Array(); elements.Next(s); {
		var e event
		for m := s.Object(); m.Next(s); {
			switch string(m.Key) {
			case "type":
				e.typ = s.Skip()
			case "content":
				e.content = s.Skip()
			}
		}
		e.item = elements.Item(s)
		r.events = append(r.events, e)
	}
	if len(r.events) > first {
		r.lists = append(r.lists, list{id, r.events[first:]})
	}
}

// initialRooms returns the rooms that sliding sync sends for the first time.
func (o outline) initialRooms() map[matrix.RoomID]bool {
	initial := map[matrix.RoomID]bool{}
	for _, r := range o.rooms {
		if r.initial {
			initial[r.id] = true
		}
	}
	return initial
}
