// Package reading is the one way in which a host's response is filtered.
//
// [Walk] validates a response and finds its events, profiles, rooms and account
// data, in one pass. Each feature's [Rule] then marks what it hides, and
// [Response.Rewrite] applies all marks at once. The walk knows no rule, and no
// rule knows the shape of a response.
package reading

import (
	"sync"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// A Shape is a kind of response.
type Shape int

// The shapes.
const (
	Any     Shape = iota // events may stand anywhere, also on a route that does not exist yet
	Sync                 // GET /sync
	Sliding              // sliding sync (MSC4186)
)

// A Request says what a response answers, and for whom.
type Request struct {
	Shape   Shape
	Initial bool // a sync without a token from an earlier one

	// The viewer is a user, or else a server, or else unknown.
	User   matrix.UserID
	Server matrix.ServerName

	// Rooms holds the rooms that the request names. The events whose room the
	// response does not give are in the first.
	Rooms []matrix.RoomID

	// State is set if the response is the bare content of a state event. It has
	// a key for each way in which the request's path can be read.
	State []matrix.StateKey

	// SkipEvents leaves events and profiles out, where no rule asks for them.
	SkipEvents bool
}

// A Response is what a walk has found, and what the rules have made of it.
type Response struct {
	Request

	Events   []Event // a bundled event comes before the one that holds it
	Profiles []Profile
	Sections []Section
	Data     []DataList

	// Content is the whole response if Request.State is set. A rule may replace it.
	Content rawjson.Value

	doc     []byte
	data    []Datum  // the memory that the lists share
	summary []figure // of a search
}

// Room returns the room that the request is about, or "".
func (r *Request) Room() matrix.RoomID {
	if len(r.Rooms) == 0 {
		return ""
	}
	return r.Rooms[0]
}

// eventLists spares each response the allocation of its largest list.
var eventLists = sync.Pool{New: func() any { return new([]Event) }}

const mostKept = 1 << 15

// Release hands the memory of r.Events to a later walk.
func (r *Response) Release() {
	if events := r.Events; cap(events) > 0 && cap(events) <= mostKept {
		clear(events)
		eventLists.Put(new(events[:0]))
	}
	r.Events = nil
}

func (r *Response) value(span rawjson.Span) rawjson.Value {
	if span == (rawjson.Span{}) {
		return nil
	}
	return r.doc[span.Start:span.End:span.End]
}

// A Profile is a display name and an avatar that a response lists by user ID.
type Profile struct {
	User []byte

	Hidden bool // set by a rule

	span rawjson.Span
	id   rawjson.Value // a hero's, which stays
}

// A Section is a part of a response that is about one room: a room of a sync, or
// an entry of a listing that spans rooms.
type Section struct {
	Room     matrix.RoomID
	Listed   bool // it is an entry of a listing
	Left     bool // it stands under rooms.leave
	Initial  bool // sliding sync sends the room for the first time
	Timeline bool // it is a room of GET /sync that has timeline events
	Extended bool // it stands in an extension of sliding sync

	// A rule sets Hidden to remove the section, or Only to empty its lists of all
	// events but those with one type and state key.
	Hidden bool
	Only   *matrix.StateKey

	item  rawjson.Span
	value int // where its value starts

	// A search hit or a notification goes with its event.
	event int // the index in Response.Events, plus one
	hit   bool
	hitID rawjson.Span
}

// A DataList is one array of account data events.
type DataList struct {
	Room   matrix.RoomID // empty for global data
	Events []Datum
}

// A Datum is one account data event.
type Datum struct {
	Type, Content rawjson.Value

	Hidden bool // set by a rule

	item rawjson.Span
}

// A figure is a member of a search response that tells of its hits.
type figure struct {
	key   string
	value rawjson.Span
}
