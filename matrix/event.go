package matrix

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/lethe/lethe/internal/rawjson"
)

// The event types that lethe's rules depend on.
const (
	TypeCreate            = "m.room.create"
	TypeMember            = "m.room.member"
	TypePowerLevels       = "m.room.power_levels"
	TypeHistoryVisibility = "m.room.history_visibility"
	TypeRedaction         = "m.room.redaction"
)

// An Event is what lethe needs to know of a room event. A host that has parsed
// the event fills in the fields; one that holds bytes calls [ParseEvent].
// Lethe never changes an Event.
type Event struct {
	ID       EventID
	Room     RoomID
	Sender   UserID
	Type     string
	StateKey *string // nil unless this is a state event
	Content  json.RawMessage

	// PrevContent is the content of the state event that this one replaced,
	// if known. No service needs it from a host.
	PrevContent json.RawMessage

	// Redacted says that a redaction has been applied to the event.
	Redacted bool

	// SoftFailed says that the server stored the event but keeps it from its
	// clients. Only redaction by sender reads it, to count such events.
	SoftFailed bool

	// Timestamp is the event's origin_server_ts, in milliseconds since 1970.
	// Only redaction by sender reads it, to apply a range of time.
	Timestamp int64

	// Position is the event's place in the order in which this server stored
	// events: positive, higher for later ones, and never taken from another
	// server. Erasure and hostkit.Feed need it; see also [HistoryQuery].
	Position int64
}

// ParseEvent reads an event in client or federation format, in one pass. It
// fails only if raw is not a JSON object; a field of the wrong type is left
// empty. Content and PrevContent share raw's memory.
//
// From room version 3 a stored event holds no ID, and a version 12 create
// event no room ID; the caller sets those fields.
func ParseEvent(raw []byte) (Event, error) {
	var e Event
	var id, room, sender, typ, stateKey rawjson.Value
	s := rawjson.ScanObject(raw)
	for m := s.Object(); m.Next(&s); {
		switch string(m.Key) {
		case "event_id":
			id = s.Skip()
		case "room_id":
			room = s.Skip()
		case "sender":
			sender = s.Skip()
		case "type":
			typ = s.Skip()
		case "state_key":
			stateKey = s.Skip()
		case "content":
			e.Content = json.RawMessage(s.Skip())
		case "origin_server_ts":
			e.Timestamp = integer(s.Skip())
		case "unsigned":
			e.readUnsigned(&s)
		}
	}
	if err := s.End(); err != nil {
		return Event{}, fmt.Errorf("matrix: not an event: %w", err)
	}
	e.ID, e.Room, e.Sender, e.Type = EventID(id.Text()), RoomID(room.Text()), UserID(sender.Text()), typ.Text()
	if stateKey.IsString() {
		e.StateKey = new(stateKey.Text())
	}
	return e, nil
}

// integer returns 0 for anything but an integer that fits.
func integer(v rawjson.Value) int64 {
	n, err := strconv.ParseInt(string(v), 10, 64)
	if err != nil {
		return 0
	}
	return n
}

func (e *Event) readUnsigned(s *rawjson.Scanner) {
	e.PrevContent, e.Redacted = nil, false
	for m := s.Object(); m.Next(s); {
		switch string(m.Key) {
		case "prev_content":
			e.PrevContent = json.RawMessage(s.Skip())
		case "redacted_because":
			e.Redacted = s.Peek() == '{'
		}
	}
}

// A Relation ties a child event to its parent.
// See https://spec.matrix.org/latest/client-server-api/#forming-relationships-between-events.
type Relation struct {
	Type   string // the rel_type
	Parent EventID
}

// Relation reads content["m.relates_to"], and reports whether it has a string
// rel_type and a string event_id. A plain reply has neither. If only one of the
// two is there, Relation reports false, and still fills in that field.
func (e Event) Relation() (Relation, bool) {
	// Most events cannot hold the key in any spelling, and need no walk.
	if !bytes.Contains(e.Content, []byte("_to")) && !bytes.Contains(e.Content, []byte(`\u00`)) {
		return Relation{}, false
	}
	var typ, parent rawjson.Value
	s := rawjson.Scan(e.Content)
	for m := s.Object(); m.Next(&s); {
		if string(m.Key) != "m.relates_to" {
			continue
		}
		typ, parent = nil, nil
		for f := s.Object(); f.Next(&s); {
			switch string(f.Key) {
			case "rel_type":
				typ = s.Skip()
			case "event_id":
				parent = s.Skip()
			}
		}
	}
	return Relation{Type: typ.Text(), Parent: EventID(parent.Text())}, typ.IsString() && parent.IsString()
}

// A Membership is a user's standing in a room.
// See https://spec.matrix.org/latest/client-server-api/#room-membership.
type Membership string

// The memberships.
const (
	Join   Membership = "join"
	Invite Membership = "invite"
	Knock  Membership = "knock"
	Leave  Membership = "leave"
	Ban    Membership = "ban"
)

// Active reports whether m is one that a user can leave: joined, invited or
// knocking.
func (m Membership) Active() bool { return m == Join || m == Invite || m == Knock }

// Membership returns content["membership"], or "" unless e is a member event
// with a state key.
func (e Event) Membership() Membership {
	if e.Type != TypeMember || e.StateKey == nil {
		return ""
	}
	return Membership(e.field("membership").Text())
}

func (e Event) field(key string) rawjson.Value { return rawjson.Value(e.Content).Get(key) }
