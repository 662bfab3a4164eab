package matrix

import "slices"

// A StateKey names one entry of a room's state.
type StateKey struct {
	Type string
	Key  string
}

// MemberKey names the entry that holds a user's membership.
func MemberKey(user UserID) StateKey { return StateKey{Type: TypeMember, Key: string(user)} }

// A State is part of a room's current state. It is what a host's State method
// returns:
//
//	State(ctx, room, keys) (matrix.State, error)
//
// Events holds the current event of each key that has one, in any order, and
// may hold more. It reflects every event that the host has accepted, which
// includes a local user's invite to, or knock on, a room that this server is
// not in. An unknown room is the zero State, not an error. A room version that
// the host cannot describe is no error either: Version then stays zero, and the
// host still returns the Events, which are enough to forget and leave the room.
type State struct {
	Version RoomVersion
	Events  []Event
}

// Event returns the event at key. Of several, the last counts.
func (s State) Event(key StateKey) (Event, bool) {
	for _, e := range slices.Backward(s.Events) {
		if e.Type == key.Type && e.StateKey != nil && *e.StateKey == key.Key {
			return e, true
		}
	}
	return Event{}, false
}

// Membership returns the user's membership, which is [Leave] if there is none.
func (s State) Membership(user UserID) Membership {
	if e, ok := s.Event(MemberKey(user)); ok {
		return e.Membership()
	}
	return Leave
}

// A HistoryQuery selects state events, past and present. It is what a host's
// History method takes:
//
//	History(ctx, room, query) iter.Seq2[matrix.Event, error]
//
// The host yields every accepted event of the room that [HistoryQuery.Matches],
// in any order; repeats do no harm. As with [State], invites and knocks that
// involve a room on another server count. An unknown room has no events.
//
// An event that never was this server's current state, because it was backfilled
// or soft-failed, must have a zero Position here. Otherwise lethe would conclude
// that the event replaced the state that was stored earlier.
type HistoryQuery struct {
	Type string

	// Key is the state key. It is ignored if Server is set.
	Key string

	// Server, if set, selects every state key that is a user of that server.
	Server ServerName
}

// Matches reports whether the query selects e.
func (q HistoryQuery) Matches(e Event) bool {
	switch {
	case e.Type != q.Type || e.StateKey == nil:
		return false
	case q.Server != "":
		return UserID(*e.StateKey).Server() == q.Server
	}
	return *e.StateKey == q.Key
}
