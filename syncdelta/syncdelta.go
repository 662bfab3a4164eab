// Package syncdelta decides what a sync response shows of deleted account data
// (MSC3391) and forgotten rooms (MSC4267), and how a client applies it.
//
// An initial sync holds no tombstone and no forgotten room. An incremental one,
// also with full_state, carries a deletion as the content {}, and still tells
// of the leave from a room that has since been forgotten. So, from any token, a
// client that applies the deltas holds what an initial sync would give.
// The one exception comes from the protocol: no other device hears of a /forget
// request, so the other devices keep the room's data unless the server forgets
// on leave.
//
// A host that builds its response from typed entries calls [Entries]. One that
// has finished JSON calls [Filter]. A client keeps a [Replica].
package syncdelta

import (
	"slices"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
)

// A Request describes the sync that a response answers.
type Request struct {
	// Initial says that the request had no since, or for sliding sync no pos.
	Initial bool

	// Sliding says that this is sliding sync (MSC4186), where a room that is sent
	// for the first time is treated as in an initial sync, even if Initial is
	// false.
	Sliding bool

	// User is who syncs. It is needed only with Forgotten.
	User matrix.UserID

	// Forgotten, if set, returns those of the rooms that User has forgotten.
	// [Filter] calls it at most once.
	Forgotten func(rooms []matrix.RoomID) ([]matrix.RoomID, error)
}

// Entries takes changes, oldest first, and returns those that a sync shows: the
// last change of each key. For an initial sync it also leaves out tombstones.
func Entries(changes []accountdata.Entry, initial bool) []accountdata.Entry {
	var shown []accountdata.Entry
	seen := make(map[accountdata.Key]bool, len(changes))
	for _, e := range slices.Backward(changes) {
		if !seen[e.Key] && (!initial || !accountdata.IsTombstone(e.Content)) {
			shown = append(shown, e)
		}
		seen[e.Key] = true
	}
	slices.Reverse(shown)
	return shown
}
