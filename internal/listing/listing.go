// Package listing takes entries out of the responses that span rooms: /search,
// /notifications, and the old /initialSync and /events.
package listing

import (
	"fmt"
	"strconv"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// Drop returns response without the entries that drop is true of. An entry that
// is no search hit has no event ID. The totals, groups and highlights of a
// search are changed so as not to tell of the hits that went.
func Drop(response []byte, drop func(matrix.RoomID, matrix.EventID) bool) ([]byte, error) {
	d := dropper{s: rawjson.ScanObject(response), drop: drop, hits: map[string]bool{}}
	s := &d.s
	for m := s.Object(); m.Next(s); {
		switch string(m.Key) {
		case "notifications", "rooms", "chunk":
			for entries := s.Array(); entries.Next(s); {
				if drop(matrix.RoomID(s.Skip().Get("room_id").Text()), "") {
					d.edits.Remove(entries.Item(s))
				}
			}
		case "search_categories":
			s.Descend(d.results, "room_events", "results")
		}
	}
	if err := s.End(); err != nil {
		return nil, fmt.Errorf("unreadable response: %w", err)
	}
	if len(d.hits) > 0 {
		d.s = rawjson.Scan(response)
		s.Descend(d.summary, "search_categories", "room_events")
	}
	return d.edits.Apply(response), nil
}

type dropper struct {
	s     rawjson.Scanner
	drop  func(matrix.RoomID, matrix.EventID) bool
	hits  map[string]bool // the event IDs of the dropped hits
	edits rawjson.Edits
}

func (d *dropper) results() {
	for hits := d.s.Array(); hits.Next(&d.s); {
		e := d.s.Skip().Get("result")
		if id := e.Get("event_id").Text(); d.drop(matrix.RoomID(e.Get("room_id").Text()), matrix.EventID(id)) {
			d.hits[id] = true
			d.edits.Remove(hits.Item(&d.s))
		}
	}
}

func (d *dropper) summary() {
	s := &d.s
	for m := s.Object(); m.Next(s); {
		start := s.Pos()
		switch string(m.Key) {
		case "count":
			n, _ := strconv.Atoi(string(s.Skip()))
			d.edits.Replace(rawjson.Span{Start: start, End: s.Pos()}, []byte(strconv.Itoa(max(n-len(d.hits), 0))))
		case "highlights":
			s.Skip()
			d.edits.Replace(rawjson.Span{Start: start, End: s.Pos()}, []byte("[]"))
		case "state":
			for rooms := s.Object(); rooms.Next(s); {
				if d.drop(matrix.RoomID(rooms.Key), "") {
					d.edits.Remove(rooms.Item(s))
				}
			}
		case "groups":
			for groupings := s.Object(); groupings.Next(s); {
				d.groups()
			}
		}
	}
}

func (d *dropper) groups() {
	s := &d.s
	for group := s.Object(); group.Next(s); {
		var kept, dropped int
		s.Descend(func() {
			for ids := s.Array(); ids.Next(s); {
				if d.hits[s.Skip().Text()] {
					dropped++
					d.edits.Remove(ids.Item(s))
				} else {
					kept++
				}
			}
		}, "results")
		if kept == 0 && dropped > 0 {
			d.edits.Remove(group.Item(s))
		}
	}
}
