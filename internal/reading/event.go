package reading

import (
	"encoding/json"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// An Event is an object with a sender and a type, anywhere in a response but
// inside what users write. That takes in bundled aggregations.
type Event struct {
	r    *Response
	room matrix.RoomID
	mark *mark

	span rawjson.Span
	edit rawjson.Span // the m.replace member that it is the value of

	id, sender, typ, stateKey, content, unsigned rawjson.Span
	prevContent, prevSender, replaces            rawjson.Span

	hashes, relates, prevRelates bool
	sealed                       bool // nothing but its unsigned may be edited
}

// A mark is what the rules have decided for one event.
type mark struct {
	copy     []byte
	bare     bool
	withheld bool

	content rawjson.Value

	changePrevious bool
	previous       rawjson.Value
}

// Sender returns the event's sender, in the response's memory.
func (e *Event) Sender() []byte { return e.r.value(e.sender).TextBytes() }

// StateKey returns the event's state key, in the response's memory, or nil.
func (e *Event) StateKey() []byte { return e.r.value(e.stateKey).TextBytes() }

// Raw returns the event as the response has it.
func (e *Event) Raw() rawjson.Value { return e.r.value(e.span) }

// Federated reports whether the event is in the format that servers exchange.
func (e *Event) Federated() bool { return e.hashes }

// Relates reports whether the event's content has an m.relates_to, and whether
// its prev_content has.
func (e *Event) Relates() (content, previous bool) { return e.relates, e.prevRelates }

// Parse returns what the response says of the event. Content shares the
// response's memory.
func (e *Event) Parse() matrix.Event {
	value := e.r.value
	out := matrix.Event{
		ID: matrix.EventID(value(e.id).Text()), Room: e.room, Sender: matrix.UserID(e.Sender()),
		Type: value(e.typ).Text(), Content: json.RawMessage(value(e.content)),
	}
	if out.Room == "" {
		out.Room = e.r.Room()
	}
	if key := value(e.stateKey); key.IsString() {
		out.StateKey = new(key.Text())
	}
	return out
}

// HasPrevious reports whether the event carries a prev_content.
func (e *Event) HasPrevious() bool { return e.prevContent != rawjson.Span{} }

// PreviousSender returns the prev_sender, in the response's memory, or nil.
func (e *Event) PreviousSender() []byte { return e.r.value(e.prevSender).TextBytes() }

// Previous returns the event that prev_content is from. Its ID and Sender are
// empty where the response does not give them.
func (e *Event) Previous() matrix.Event {
	p := e.Parse()
	p.ID, p.Sender = matrix.EventID(e.r.value(e.replaces).Text()), matrix.UserID(e.PreviousSender())
	p.Content = json.RawMessage(e.r.value(e.prevContent))
	return p
}

func (e *Event) marked() *mark {
	if e.mark == nil {
		e.mark = new(mark)
	}
	return e.mark
}

// Copy serves a redacted copy, which has no unsigned, in the event's place. The
// copy gets those parts of the event's unsigned that are not the sender's words.
// A bundled edit and a search hit are removed instead.
func (e *Event) Copy(redacted []byte) { e.marked().copy = redacted }

// CopyBare is [Event.Copy] without anything of unsigned.
func (e *Event) CopyBare(redacted []byte) {
	e.Copy(redacted)
	e.mark.bare = true
}

// Withhold is [Event.Copy], and also removes a notification of the event.
func (e *Event) Withhold(redacted []byte) {
	e.Copy(redacted)
	e.mark.withheld = true
}

// SetContent serves the event with other content.
func (e *Event) SetContent(content rawjson.Value) { e.marked().content = content }

// SetPrevious serves the event with another prev_content, or with none if
// content is empty.
func (e *Event) SetPrevious(content rawjson.Value) {
	if content.IsEmptyObject() {
		content = nil
	}
	e.marked().changePrevious, e.mark.previous = true, content
}
