package erasure

import (
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// CouldSee reports whether a user could see e, as a member, when the host's
// position was at. It takes that user's member events and the room's history
// visibility events, in any order; an event without a Position counts for
// nothing.
//
// Someone who was joined at that moment also sees what follows it, such as the
// erased user's leave.
// See https://spec.matrix.org/latest/client-server-api/#room-history-visibility.
func CouldSee(e matrix.Event, at int64, memberships, visibilities []matrix.Event) bool {
	if e.Position <= 0 {
		return false
	}
	if e.Position > at {
		return inForce(memberships, at).Membership() == matrix.Join
	}
	then := inForce(memberships, e.Position-1).Membership()
	if then == matrix.Join || inForce(memberships, e.Position).Position == e.Position {
		return true // joined, or e is the user's own member event
	}
	visibility := history.Visibility(inForce(visibilities, e.Position-1))
	if visibility == "invited" && then == matrix.Invite {
		return true
	}
	// Whatever the setting, a newcomer is shown the room's state.
	shared := visibility != "invited" && visibility != "joined" || e.StateKey != nil
	return shared && slices.ContainsFunc(memberships, func(m matrix.Event) bool {
		return e.Position < m.Position && m.Position <= at && m.Membership() == matrix.Join
	})
}

// inForce returns the last of events up to a position, or the zero Event.
func inForce(events []matrix.Event, position int64) (last matrix.Event) {
	for _, e := range events {
		if last.Position < e.Position && e.Position <= position {
			last = e
		}
	}
	return last
}
