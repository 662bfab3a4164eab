package memrig

import (
	"fmt"
	"slices"

	"github.com/lethe/lethe/matrix"
)

// Room makes a version 11 room that the first user created and all have joined.
func (r *Rig) Room(creator matrix.UserID, others ...matrix.UserID) matrix.RoomID {
	room := r.Host.CreateRoom(creator, "11")
	for _, user := range others {
		r.Join(room, user)
	}
	return room
}

// Join has a user join a room.
func (r *Rig) Join(room matrix.RoomID, user matrix.UserID) matrix.Event {
	return r.Host.SetMembership(room, user, user, matrix.Join)
}

// Leave has a user leave a room.
func (r *Rig) Leave(room matrix.RoomID, user matrix.UserID) matrix.Event {
	return r.Host.SetMembership(room, user, user, matrix.Leave)
}

// SetState adds a state event.
func (r *Rig) SetState(room matrix.RoomID, sender matrix.UserID, eventType, key, content string) matrix.Event {
	return r.Host.Add(matrix.Event{Room: room, Sender: sender, Type: eventType, StateKey: &key, Content: []byte(content)})
}

// Say adds a message.
func (r *Rig) Say(room matrix.RoomID, sender matrix.UserID, body string) matrix.Event {
	return r.Host.Add(matrix.Event{Room: room, Sender: sender, Type: "m.room.message", Content: fmt.Appendf(nil, `{"body":%q}`, body)})
}

// Relate adds a message with a relation to parent, which has what any relation
// type needs of its content.
func (r *Rig) Relate(parent matrix.Event, sender matrix.UserID, relType string) matrix.Event {
	return r.Host.Add(matrix.Event{Room: parent.Room, Sender: sender, Type: "m.room.message", Content: fmt.Appendf(nil,
		`{"body":"secret","m.new_content":{},"m.relates_to":{"rel_type":%q,"event_id":%q,"key":"x"}}`, relType, parent.ID)})
}

// Member returns a user's current member event, or the zero Event.
func (r *Rig) Member(room matrix.RoomID, user matrix.UserID) matrix.Event {
	r.t.Helper()
	state, err := r.Host.State(r.t.Context(), room, []matrix.StateKey{matrix.MemberKey(user)})
	r.Must(err)
	e, _ := state.Event(matrix.MemberKey(user))
	return e
}

// Redactions returns a room's redaction events.
func (r *Rig) Redactions(room matrix.RoomID) []matrix.Event {
	return slices.DeleteFunc(r.Host.Timeline(room), func(e matrix.Event) bool { return e.Type != matrix.TypeRedaction })
}

// WantRedacted fails the test unless just these events of the room are redacted,
// by one redaction each.
func (r *Rig) WantRedacted(room matrix.RoomID, events ...matrix.Event) {
	r.t.Helper()
	var got, want []matrix.EventID
	for _, e := range r.Host.Timeline(room) {
		if e.Redacted {
			got = append(got, e.ID)
		}
	}
	for _, e := range events {
		want = append(want, e.ID)
	}
	slices.Sort(got)
	slices.Sort(want)
	if n := len(r.Redactions(room)); !slices.Equal(got, want) || n != len(want) {
		r.t.Errorf("%d redactions took %v, want one each for %v", n, got, want)
	}
}

// Forgotten reports whether a user has forgotten a room.
func (r *Rig) Forgotten(room matrix.RoomID, user matrix.UserID) bool {
	r.t.Helper()
	rooms, err := r.Membership.Forgotten(r.t.Context(), user, room)
	r.Must(err)
	return len(rooms) > 0
}
