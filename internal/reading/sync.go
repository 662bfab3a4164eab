package reading

import (
	"bytes"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

// sync walks the response of GET /sync.
func (w *walker) sync() {
	w.members(func(m rawjson.Items) {
		switch string(m.Key) {
		case "account_data":
			w.dataSection("")
		case "rooms":
			w.members(w.syncSection)
		default:
			w.other(m)
		}
	})
}

// syncSection walks rooms.join or its like.
func (w *walker) syncSection(m rawjson.Items) {
	w.rooms(Section{Left: string(m.Key) == "leave"}, w.syncRoom)
}

// rooms walks an object that is keyed by room ID.
func (w *walker) rooms(like Section, walk func(*Section)) {
	var section Section
	w.members(func(m rawjson.Items) {
		if len(m.Key) == 0 {
			w.value() // no room has this ID, which stands for global data
			return
		}
		first := len(w.Events)
		section = like
		section.Room, section.value = w.roomID(m.Key), w.s.Pos()
		walk(&section)
		section.item = m.Item(&w.s)
		// An event's own room_id counts for nothing here: an inviting server writes
		// the whole state of its invite.
		for i := first; i < len(w.Events); i++ {
			w.Events[i].room = section.Room
		}
		w.Sections = seq.Push(w.Sections, section)
	})
}

func (w *walker) syncRoom(room *Section) {
	w.members(func(m rawjson.Items) {
		switch key := m.Key; {
		case string(key) == "account_data":
			w.dataSection(room.Room)
		case string(key) == "timeline":
			w.within("events", func() { room.Timeline = w.wholeEvents() > 0 || room.Timeline })
		case string(key) == "state" || bytes.HasSuffix(key, []byte("state_after")):
			w.within("events", func() { w.wholeEvents() })
		default:
			w.other(m)
		}
	})
}

// wholeEvents walks a list in which the host alone decides which keys an event
// has, and returns its length.
func (w *walker) wholeEvents() int {
	return w.objects(func(rawjson.Items) {
		var e Event
		if !w.SkipEvents && !w.object(&e, nil) && (e.content.End > 0 || e.HasPrevious()) {
			w.partial = errPartial
		}
	})
}

func (w *walker) sliding() {
	w.members(func(m rawjson.Items) {
		switch string(m.Key) {
		case "rooms":
			w.rooms(Section{}, func(room *Section) {
				w.within("initial", func() { room.Initial = w.s.Skip().IsTrue() })
			})
		case "extensions":
			w.members(w.extension)
		default:
			w.other(m)
		}
	})
}

func (w *walker) extension(m rawjson.Items) {
	switch string(m.Key) {
	case "account_data":
		for data := w.s.Object(); data.Next(&w.s); {
			switch string(data.Key) {
			case "global":
				w.dataList("")
			case "rooms":
				w.rooms(Section{Extended: true}, func(room *Section) { w.dataList(room.Room) })
			}
		}
	case "receipts", "typing":
		w.within("rooms", func() { w.rooms(Section{Extended: true}, func(*Section) {}) })
	default:
		w.other(m)
	}
}

func (w *walker) dataSection(room matrix.RoomID) {
	w.s.Descend(func() { w.dataList(room) }, "events")
}

func (w *walker) dataList(room matrix.RoomID) {
	s, first := &w.s, len(w.data)
	for elements := s.Array(); elements.Next(s); {
		var d Datum
		for m := s.Object(); m.Next(s); {
			switch string(m.Key) {
			case "type":
				d.Type = s.Skip()
			case "content":
				d.Content = s.Skip()
			}
		}
		d.item = elements.Item(s)
		w.data = append(w.data, d)
	}
	if len(w.data) > first {
		w.Data = append(w.Data, DataList{room, w.data[first:]})
	}
}
