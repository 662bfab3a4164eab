package erasure

import (
	"bytes"
	"cmp"
	"errors"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// maxDepth is more than the 64 KiB of an event can nest, so that no sender can
// make a response unreadable.
const maxDepth = 40_000

// A sighting is an event in a response.
type sighting struct {
	fields
	span rawjson.Span
	edit rawjson.Span // the m.replace member that it is the value of
	hit  bool         // it is a search result
}

// fields is what one object, with its unsigned, holds of an event's keys.
type fields struct {
	id, sender, typ, stateKey rawjson.Value
	room                      []byte
	content, hashes           bool
	isUnsigned                bool // the object is itself an unsigned

	prevContent          []rawjson.Span
	prevSender, replaces rawjson.Value
}

// A profile is a display name and avatar that a response lists by user ID.
type profile struct {
	user matrix.UserID
	span rawjson.Span
	bare []byte // what is left of it
}

// A finder walks a response of any shape. An event is an object with a sender
// and a type, anywhere but inside what users write. That takes in bundled
// aggregations, and routes that do not exist yet.
type finder struct {
	s        rawjson.Scanner
	local    []byte // how a local user's ID ends
	events   []sighting
	profiles []profile
	path     [5][]byte // the outermost keys on the way to the cursor; nil for an array
	err      error
}

var (
	errTooDeep = errors.New("it is nested too deeply")
	errPartial = errors.New("an event lacks its sender or type; a host must keep them whatever event_fields says")
)

func find(response []byte, server matrix.ServerName) (*finder, error) {
	f := &finder{s: rawjson.Scan(response), local: []byte(":" + server)}
	if c := f.s.Peek(); c != '{' && c != '[' {
		return nil, errors.New("expected an object or an array")
	}
	f.value(0)
	return f, cmp.Or(f.err, f.s.End())
}

// value walks one value and returns its sighting, if it is one. The pointer is
// good until the walk goes on.
func (f *finder) value(depth int) *sighting {
	s := &f.s
	switch c := s.Peek(); {
	case depth > maxDepth:
		f.err = errTooDeep
	case c == '[':
		f.enter(depth, nil)
		for elements := s.Array(); elements.Next(s); {
			f.value(depth + 1)
		}
	case c == '{':
		var e fields
		start, first := s.Pos(), len(f.events)
		f.object(depth, &e)
		f.inRoom(first, e.room)
		switch {
		case e.typ == nil || e.sender == nil:
			if (e.content || e.prevContent != nil) && f.inSyncedRoom(depth) {
				f.err = errPartial
			}
		case e.prevContent != nil || bytes.HasSuffix(e.sender.TextBytes(), f.local):
			f.events = append(f.events, sighting{fields: e, span: rawjson.Span{Start: start, End: s.Pos()}})
			return &f.events[len(f.events)-1]
		}
	}
	return nil
}

func (f *finder) enter(depth int, key []byte) {
	if depth < len(f.path) {
		f.path[depth] = key
	}
}

// inSyncedRoom reports whether the cursor is at rooms.*.*.timeline.events[i] or
// its like, where the host alone decides which keys there are.
func (f *finder) inSyncedRoom(depth int) bool {
	section := string(f.path[3])
	return depth == len(f.path)+1 && string(f.path[0]) == "rooms" && f.path[1] != nil && string(f.path[4]) == "events" &&
		(section == "timeline" || section == "state" || strings.HasSuffix(section, "state_after"))
}

func (f *finder) object(depth int, e *fields) {
	s := &f.s
	for m := s.Object(); m.Next(s); {
		f.enter(depth, m.Key)
		switch string(m.Key) {
		case "event_id":
			e.id = s.Skip()
		case "room_id":
			e.room = s.Skip().TextBytes()
		case "sender":
			e.sender = s.Skip()
		case "type":
			e.typ = s.Skip()
		case "state_key":
			e.stateKey = s.Skip()
		case "hashes":
			e.hashes = true
		case "prev_content":
			e.prevContent = append(e.prevContent, m.Item(s))
		case "prev_sender":
			e.prevSender = s.Skip()
		case "replaces_state":
			e.replaces = s.Skip()
		case "unsigned":
			if e.isUnsigned {
				f.value(depth + 1)
			} else {
				f.unsigned(depth+1, e)
			}
		case "heroes":
			f.heroes()
		case "content":
			e.content = true
		case "profile_info", "joined":
			f.profileMap()
		case "signatures", "account_data", "ephemeral", "presence", "to_device":
		default:
			first := len(f.events)
			if seen := f.value(depth + 1); seen != nil {
				if seen.hit = string(m.Key) == "result"; string(m.Key) == "m.replace" {
					seen.edit = m.Item(s)
				}
			}
			if len(m.Key) > 0 && m.Key[0] == '!' {
				f.inRoom(first, m.Key)
			}
		}
	}
}

func (f *finder) unsigned(depth int, e *fields) {
	u := fields{isUnsigned: true}
	f.object(depth, &u)
	e.prevContent = append(e.prevContent, u.prevContent...)
	if u.prevSender != nil {
		e.prevSender = u.prevSender
	}
	if u.replaces != nil {
		e.replaces = u.replaces
	}
}

func (f *finder) profileMap() {
	s := &f.s
	for m := s.Object(); m.Next(s); {
		if start := s.Pos(); bytes.HasSuffix(m.Key, f.local) {
			f.profiles = append(f.profiles, profile{matrix.UserID(m.Key), rawjson.Span{Start: start, End: m.Item(s).End}, []byte("{}")})
		}
	}
}

// heroes reads the profiles by which sliding sync names a room.
func (f *finder) heroes() {
	for heroes := f.s.Array(); heroes.Next(&f.s); {
		if id := f.s.Skip().Get("user_id"); bytes.HasSuffix(id.TextBytes(), f.local) {
			f.profiles = append(f.profiles, profile{matrix.UserID(id.Text()), heroes.Item(&f.s), rawjson.Set(nil, "user_id", id)})
		}
	}
}

// inRoom gives a room to the sightings from first on that name none themselves.
func (f *finder) inRoom(first int, room []byte) {
	for i := first; i < len(f.events) && len(room) > 0; i++ {
		if len(f.events[i].room) == 0 {
			f.events[i].room = room
		}
	}
}

// event returns the sighting's identity. Where the response does not say which
// room it is in, that is room.
func (e *sighting) event(room matrix.RoomID) matrix.Event {
	out := matrix.Event{ID: matrix.EventID(e.id.Text()), Room: room, Sender: matrix.UserID(e.sender.Text()), Type: e.typ.Text()}
	if len(e.room) > 0 {
		out.Room = matrix.RoomID(e.room)
	}
	if e.stateKey.IsString() {
		out.StateKey = new(e.stateKey.Text())
	}
	return out
}
