package reading

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

// maxDepth is more than the 64 KiB of an event can nest, so that no sender can
// make a response unreadable.
const maxDepth = 40_000

var (
	errShape   = errors.New("expected an object or an array")
	errTooDeep = errors.New("it is nested too deeply")
	errPartial = errors.New("an event lacks its sender or type; a host must keep them whatever event_fields says")
)

// Walk reads a response. It fails unless doc is a JSON object or, for the shape
// Any, an array. The result refers to doc, which it never changes.
func Walk(doc []byte, req Request) (*Response, error) {
	w := walker{Response: &Response{Request: req, doc: doc}, s: rawjson.Scan(doc)}
	if !req.SkipEvents {
		const smallEvent = 128 // bytes
		w.Events = slices.Grow(*eventLists.Get().(*[]Event), min(len(doc)/smallEvent, mostKept/2))
	}
	switch c := w.s.Peek(); {
	case req.Shape != Any || req.State != nil:
		w.s = rawjson.ScanObject(doc)
		w.whole()
	case c == '{':
		w.listing()
	case c == '[':
		w.value()
	default:
		w.err = errShape
	}
	if err := cmp.Or(w.err, w.partial, w.s.End()); err != nil {
		return nil, fmt.Errorf("unreadable response: %w", err)
	}
	return w.Response, nil
}

type walker struct {
	*Response
	s     rawjson.Scanner
	depth int
	last  matrix.RoomID // most room IDs repeat the one before
	err   error

	partial error // counts unless the whole response turns out to be one event
	ignored Event // takes the fields that belong to no event
}

func (w *walker) whole() {
	switch {
	case w.State != nil:
		w.Content = w.s.Skip()
	case w.Shape == Sliding:
		w.sliding()
	default:
		w.sync()
	}
}

// value walks a value of no known shape. If that is an event, it reports so, and
// the event is the last in w.Events.
func (w *walker) value() bool {
	s := &w.s
	switch c := s.Peek(); {
	case w.SkipEvents || c != '{' && c != '[':
		s.Skip()
	case w.depth > maxDepth:
		w.err = errTooDeep
	case c == '[':
		w.depth++
		for elements := s.Array(); elements.Next(s); {
			w.value()
		}
		w.depth--
	default:
		var e Event
		return w.object(&e, nil)
	}
	return false
}

// object is value for an object, whose fields it reads into e whether it is an
// event or not. If known is set, it is offered each member first, and reports
// whether it has walked it.
func (w *walker) object(e *Event, known func(rawjson.Items) bool) bool {
	s := &w.s
	start, first, firstProfile := s.Pos(), len(w.Events), len(w.Profiles)
	w.depth++
	for m := s.Object(); m.Next(s); {
		if known == nil || !known(m) {
			w.member(&m, e)
		}
	}
	w.depth--
	w.inRoom(first, e.room)
	if w.SkipEvents || e.typ.End == 0 || e.sender.End == 0 {
		return false
	}
	e.r, e.span = w.Response, rawjson.Span{Start: start, End: s.Pos()}
	if e.hashes && w.User == "" {
		w.seal(e, w.Events[first:], w.Profiles[firstProfile:])
	}
	w.Events = seq.Push(w.Events, *e)
	return true
}

func isAboutPrevious(key []byte) bool {
	return string(key) == "prev_content" || string(key) == "prev_sender" || string(key) == "replaces_state"
}

func (w *walker) member(m *rawjson.Items, e *Event) {
	switch string(m.Key) {
	case "event_id":
		e.id = w.skip()
	case "room_id":
		e.room = w.roomID(w.s.Skip().TextBytes())
	case "sender":
		e.sender = w.skip()
	case "type":
		e.typ = w.skip()
	case "state_key":
		e.stateKey = w.skip()
	case "hashes":
		e.hashes = true
	case "content":
		e.content, e.relates = w.content()
	case "prev_content":
		e.prevContent, e.prevRelates = w.content()
	case "prev_sender":
		e.prevSender = w.skip()
	case "replaces_state":
		e.replaces = w.skip()
	case "unsigned":
		w.unsigned(e)
	case "heroes":
		w.heroes()
	case "profile_info", "joined":
		w.profiles()
	case "signatures", "account_data", "ephemeral", "presence", "to_device":
	default:
		first := len(w.Events)
		if w.value() && string(m.Key) == "m.replace" {
			w.Events[len(w.Events)-1].edit = m.Item(&w.s)
		}
		if len(m.Key) > 0 && m.Key[0] == '!' {
			w.inRoom(first, w.roomID(m.Key))
		}
	}
}

// other walks a member of an object that is known to be no event.
func (w *walker) other(m rawjson.Items) { w.member(&m, &w.ignored) }

func (w *walker) skip() rawjson.Span {
	start := w.s.Pos()
	w.s.Skip()
	return rawjson.Span{Start: start, End: w.s.Pos()}
}

func (w *walker) content() (_ rawjson.Span, relates bool) {
	s := &w.s
	start := s.Pos()
	for m := s.Object(); m.Next(s); {
		relates = relates || string(m.Key) == "m.relates_to"
	}
	return rawjson.Span{Start: start, End: s.Pos()}, relates
}

func (w *walker) unsigned(e *Event) {
	s := &w.s
	start := s.Pos()
	for m := s.Object(); m.Next(s); {
		switch {
		case isAboutPrevious(m.Key):
			w.member(&m, e)
		case string(m.Key) == "unsigned":
			w.value()
		default:
			w.other(m)
		}
	}
	e.unsigned = rawjson.Span{Start: start, End: s.Pos()}
}

func (w *walker) profiles() {
	s := &w.s
	for m := s.Object(); m.Next(s); {
		if !w.SkipEvents {
			w.Profiles = seq.Push(w.Profiles, Profile{User: m.Key, span: w.skip()})
		}
	}
}

// heroes reads the profiles by which sliding sync names a room.
func (w *walker) heroes() {
	s := &w.s
	for heroes := s.Array(); heroes.Next(s); {
		if id := s.Skip().Get("user_id"); id.IsString() && !w.SkipEvents {
			w.Profiles = seq.Push(w.Profiles, Profile{User: id.TextBytes(), span: heroes.Item(s), id: id})
		}
	}
}

func (w *walker) roomID(text []byte) matrix.RoomID {
	if string(w.last) != string(text) {
		w.last = matrix.RoomID(text)
	}
	return w.last
}

// inRoom gives a room to the events from first on that name none themselves.
func (w *walker) inRoom(first int, room matrix.RoomID) {
	for i := first; i < len(w.Events) && room != ""; i++ {
		if w.Events[i].room == "" {
			w.Events[i].room = room
		}
	}
}

// members calls visit for each member of the object that a shape has here. Any
// other value is still searched for events.
func (w *walker) members(visit func(rawjson.Items)) {
	if w.s.Peek() != '{' {
		w.value()
		return
	}
	for m := w.s.Object(); m.Next(&w.s); {
		visit(m)
	}
}

// within is members for a shape that knows one key.
func (w *walker) within(key string, visit func()) {
	w.members(func(m rawjson.Items) {
		if string(m.Key) == key {
			visit()
		} else {
			w.other(m)
		}
	})
}

// objects calls visit for each object in the array that a shape has here. Any
// other value is still searched for events.
func (w *walker) objects(visit func(rawjson.Items)) (elements int) {
	s := &w.s
	if s.Peek() != '[' {
		w.value()
		return 0
	}
	for items := s.Array(); items.Next(s); elements++ {
		if s.Peek() == '{' {
			visit(items)
		} else {
			w.value()
		}
	}
	return elements
}
