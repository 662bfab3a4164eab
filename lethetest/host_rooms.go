package lethetest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

type room struct {
	version  matrix.RoomVersion
	timeline []*matrix.Event
	state    map[matrix.StateKey][]*matrix.Event // oldest first
	children map[matrix.EventID][]*matrix.Event
}

// CreateRoom makes a room that its creator has joined. It has no power levels
// event, so the creator alone may redact others' events. CreateRoom panics if
// the room version is unknown.
func (h *Host) CreateRoom(creator matrix.UserID, version string) matrix.RoomID {
	v, err := matrix.LookupRoomVersion(version)
	must(err)
	h.mu.Lock()
	id := matrix.RoomID(fmt.Sprintf("!room%d:%s", len(h.rooms)+1, h.name))
	h.rooms[id] = &room{version: v, state: map[matrix.StateKey][]*matrix.Event{}, children: map[matrix.EventID][]*matrix.Event{}}
	h.mu.Unlock()
	content := rawjson.Set(nil, "room_version", rawjson.AppendString(nil, version))
	if !v.CreatorIsSender {
		content = rawjson.Set(content, "creator", rawjson.AppendString(nil, string(creator)))
	}
	h.Add(matrix.Event{Room: id, Sender: creator, Type: matrix.TypeCreate, StateKey: new(""), Content: []byte(content)})
	h.SetMembership(id, creator, creator, matrix.Join)
	return id
}

// Add stores an event without any authorisation, as if another server had
// vouched for it, and returns it as stored. It sets the Position, and also the ID
// and the Timestamp unless the event has them. A redaction with content.redacts
// is applied. An event that is SoftFailed is served to no client, and never
// becomes state. Add panics if the room does not exist.
func (h *Host) Add(e matrix.Event) matrix.Event {
	defer h.deliver()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.rooms[e.Room] == nil {
		must(fmt.Errorf("there is no room %q", e.Room))
	}
	return h.store(e, matrix.EventID(rawjson.Value(e.Content).Get("redacts").Text()))
}

// SetMembership is [Host.Add] for a member event.
func (h *Host) SetMembership(room matrix.RoomID, sender, user matrix.UserID, m matrix.Membership) matrix.Event {
	content := rawjson.Set(nil, "membership", rawjson.AppendString(nil, string(m)))
	return h.Add(matrix.Event{Room: room, Sender: sender, Type: matrix.TypeMember, StateKey: new(string(user)), Content: []byte(content)})
}

// Timeline returns a room's events as they are now, oldest first.
func (h *Host) Timeline(room matrix.RoomID) []matrix.Event {
	h.mu.Lock()
	defer h.mu.Unlock()
	return values(h.room(room).timeline)
}

// room returns an empty room for one that does not exist.
func (h *Host) room(id matrix.RoomID) *room { return cmp.Or(h.rooms[id], &room{}) }

func values(events []*matrix.Event) []matrix.Event {
	out := make([]matrix.Event, len(events))
	for i, e := range events {
		out[i] = *e
	}
	return out
}

func (h *Host) store(e matrix.Event, redacts matrix.EventID) matrix.Event {
	r := h.rooms[e.Room]
	e.Position, e.Content = h.advance(), bytes.Clone(e.Content)
	e.ID = cmp.Or(e.ID, matrix.EventID(fmt.Sprintf("$event%d", e.Position)))
	e.Timestamp = cmp.Or(e.Timestamp, time.Now().UnixMilli())
	if len(e.Content) == 0 {
		e.Content = json.RawMessage("{}")
	}
	if e.StateKey != nil && !e.SoftFailed {
		key := matrix.StateKey{Type: e.Type, Key: *e.StateKey}
		if previous := r.current(key); previous != nil {
			e.PrevContent = previous.Content
		} else if user := matrix.UserID(key.Key); key.Type == matrix.TypeMember {
			h.memberOf[user] = append(h.memberOf[user], e.Room)
		}
		r.state[key] = append(r.state[key], &e)
	}
	if relation, ok := e.Relation(); ok {
		r.children[relation.Parent] = append(r.children[relation.Parent], &e)
	}
	if target := h.events[redacts]; e.Type == matrix.TypeRedaction && target != nil && target.Room == e.Room {
		event := rawjson.Set(rawjson.Set(nil, "content", []byte(target.Content)), "type", rawjson.AppendString(nil, target.Type))
		stripped, _ := redaction.Strip(r.version, event) // content that is not JSON is simply gone
		target.Content = json.RawMessage(cmp.Or(string(rawjson.Value(stripped).Get("content")), "{}"))
		target.Redacted = true
	}
	r.timeline, h.events[e.ID] = append(r.timeline, &e), &e
	if h.hook != nil {
		h.undelivered = append(h.undelivered, e)
	}
	return e
}

func (r *room) current(key matrix.StateKey) *matrix.Event {
	if events := r.state[key]; len(events) > 0 {
		return events[len(events)-1]
	}
	return nil
}

func (r *room) membership(user matrix.UserID) matrix.Membership {
	if e := r.current(matrix.MemberKey(user)); e != nil {
		return e.Membership()
	}
	return matrix.Leave
}

// State implements the method that [matrix.State] describes.
func (h *Host) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.room(room)
	state := matrix.State{Version: r.version}
	for _, key := range keys {
		if e := r.current(key); e != nil {
			state.Events = append(state.Events, *e)
		}
	}
	return state, ctx.Err()
}

// History implements the method that [matrix.HistoryQuery] describes.
func (h *Host) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return func(yield func(matrix.Event, error) bool) {
		if err := ctx.Err(); err != nil {
			yield(matrix.Event{}, err)
			return
		}
		h.mu.Lock()
		events := h.room(room).timeline
		if q.Server == "" {
			events = h.room(room).state[matrix.StateKey{Type: q.Type, Key: q.Key}]
		}
		events = slices.Clone(events)
		h.mu.Unlock()
		for _, stored := range events {
			h.mu.Lock()
			e := *stored // a redaction changes it
			h.mu.Unlock()
			if !e.SoftFailed && q.Matches(e) && !yield(e, nil) {
				return
			}
		}
	}
}

// Events implements [redaction.Host]. Like many servers, it finds an event by
// its ID alone.
func (h *Host) Events(ctx context.Context, _ matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var events []matrix.Event
	for _, id := range ids {
		if e := h.events[id]; e != nil {
			events = append(events, *e)
		}
	}
	return events, ctx.Err()
}

// Children implements [redaction.Host]. Redacted children drop out of it.
func (h *Host) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return seq.Load(func() (ids []matrix.EventID, err error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, e := range h.room(room).children[parent] {
			if !e.Redacted {
				ids = append(ids, e.ID)
			}
		}
		return ids, ctx.Err()
	})
}

// Rooms implements [deactivation.Host]. It yields no room that the user has left;
// deactivation finds those through [Host.RoomsOf].
func (h *Host) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return seq.Load(func() (rooms []deactivation.Room, err error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, id := range h.memberOf[user] {
			if m := h.rooms[id].membership(user); m.Active() {
				rooms = append(rooms, deactivation.Room{ID: id, Membership: m})
			}
		}
		return rooms, ctx.Err()
	})
}

// Send implements the method that [matrix.Outgoing] describes, and honours
// idempotency keys. It refuses a sender who is not joined, unless they leave an
// invite or a knock, and a redaction that names its target in the wrong place
// for the room's version. It does not check power levels.
func (h *Host) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	defer h.deliver()
	h.mu.Lock()
	defer h.mu.Unlock()
	sent := make([]matrix.Sent, len(batch))
	for i, out := range batch {
		sent[i].ID, sent[i].Err = h.send(out)
	}
	return sent, nil
}

func (h *Host) send(out matrix.Outgoing) (matrix.EventID, error) {
	if id, ok := h.sent[out.Key]; ok {
		return id, nil
	}
	e := matrix.Event{Room: out.Room, Sender: out.Sender, Type: out.Type, StateKey: out.StateKey, Content: out.Content, Timestamp: out.Timestamp}
	r := h.room(out.Room)
	now := r.membership(out.Sender)
	if leaving := e.Membership() == matrix.Leave && *e.StateKey == string(e.Sender); now != matrix.Join && (!leaving || !now.Active()) {
		return "", matrix.Errorf(403, "M_FORBIDDEN", "the sender is not in the room")
	}
	redacts := out.Redacts
	if r.version.RedactsInContent {
		redacts = matrix.EventID(rawjson.Value(out.Content).Get("redacts").Text())
	}
	if out.Type == matrix.TypeRedaction && redacts == "" {
		return "", matrix.Errorf(400, "M_BAD_JSON", "the redaction has no target where room version %s wants it", r.version.ID)
	}
	id := h.store(e, redacts).ID
	if out.Key != "" {
		h.sent[out.Key] = id
	}
	return id, nil
}
