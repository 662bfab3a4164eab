package reading

import (
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/seq"
)

// listing walks an object of the shape Any. It knows the responses that span
// rooms: /search, /notifications, /sync, and the old /initialSync and /events.
func (w *walker) listing() {
	var top Event
	isEvent := w.object(&top, func(m rawjson.Items) bool {
		switch key := string(m.Key); {
		case key == "rooms" && w.s.Peek() == '{':
			w.members(w.roomOrSection)
		case key == "rooms" || key == "chunk" || key == "notifications":
			w.objects(w.entry)
		case key == "search_categories":
			w.within("room_events", func() { w.members(w.search) })
		default:
			return false
		}
		return true
	})
	if isEvent {
		w.partial = nil // what looked like a sync is its sender's doing
	}
	// The old /events/{event} answers with one event, of whatever room.
	if top.room != "" && !slices.Contains(w.Rooms, top.room) {
		w.Rooms = append(slices.Clip(w.Rooms), top.room)
	}
}

// roomOrSection walks a member of the rooms of either kind of sync.
func (w *walker) roomOrSection(m rawjson.Items) {
	if len(m.Key) > 0 && m.Key[0] == '!' {
		w.other(m)
	} else {
		w.syncSection(m)
	}
}

func (w *walker) entry(item rawjson.Items) {
	var e Event
	section := Section{Listed: true}
	w.object(&e, func(m rawjson.Items) bool {
		if string(m.Key) == "event" && w.value() {
			section.event = len(w.Events)
		}
		return string(m.Key) == "event"
	})
	// The room that the request names is served or refused as a whole.
	if section.event > 0 || e.room != w.Room() {
		section.Room, section.item = e.room, item.Item(&w.s)
		w.Sections = seq.Push(w.Sections, section)
	}
}

func (w *walker) search(m rawjson.Items) {
	switch key := string(m.Key); key {
	case "results":
		w.objects(w.hit)
	case "state":
		w.rooms(Section{Listed: true}, func(*Section) { w.value() })
	case "count", "highlights", "groups":
		w.summary = append(w.summary, figure{key, w.skip()})
	default:
		w.other(m)
	}
}

func (w *walker) hit(item rawjson.Items) {
	section, first := Section{Listed: true, hit: true}, len(w.Events)
	w.within("result", func() {
		if w.s.Peek() != '{' {
			w.value()
			return
		}
		var e Event
		if w.object(&e, nil) {
			section.event = len(w.Events)
		}
		section.Room, section.hitID = e.room, e.id
	})
	w.inRoom(first, section.Room)
	section.item = item.Item(&w.s)
	w.Sections = seq.Push(w.Sections, section)
}
