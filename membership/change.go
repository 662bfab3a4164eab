// Package membership tells kinds of membership change apart, a deactivated
// user's leave among them (MSC3759), and forgets rooms, on request or on every
// leave (MSC4267).
//
// [Classify] and [DeactivatedLeave] are functions on values. A [Service] keeps
// track of who has forgotten what, and can have the host purge a room that no
// local user remembers; see [Config.Purge]. Its refusals are [*matrix.Error]
// values; any other error comes from the host or the store, and the call may be
// made again.
//
// A purge is two jobs on the queue. The job "membership.purge" waits, checks
// again and calls the host, and is also done when it finds that the room must
// stay. The job "membership.purged" follows only a real purge, so its report is
// how the queue's observer learns of one.
package membership

import (
	"encoding/json"

	"github.com/lethe/lethe/internal/marker"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// A Change is what a member event does.
// See https://spec.matrix.org/latest/client-server-api/#mroommember.
type Change string

// The changes.
const (
	Joined         Change = "joined"
	ProfileChanged Change = "profile-changed"
	Invited        Change = "invited"
	Knocked        Change = "knocked"
	Left           Change = "left"
	Kicked         Change = "kicked"
	InviteRejected Change = "invite-rejected"
	InviteRevoked  Change = "invite-revoked"
	KnockRetracted Change = "knock-retracted"
	KnockDenied    Change = "knock-denied"
	Banned         Change = "banned"
	Unbanned       Change = "unbanned"
	Unchanged      Change = "unchanged"

	// Deactivated is a user's own leave that carries the marker of MSC3759.
	// Anyone can put the marker on their own leave, so it proves nothing: act
	// on it only where a forgery would hurt nobody but the forger.
	Deactivated Change = "deactivated"

	// Invalid is the result for an event that is not a member event, or whose
	// membership is unknown.
	Invalid Change = "invalid"
)

// Classify says what a member event does, given its subject's previous
// membership. Pass [matrix.Leave] if there was no previous event, and "" if you
// cannot know; a leave is then Left or Kicked, by its sender. Classify does not
// ask whether the sender was allowed to make the change.
func Classify(e matrix.Event, previous matrix.Membership) Change {
	now := e.Membership()
	if !now.Active() && now != matrix.Leave && now != matrix.Ban {
		return Invalid
	}
	own := string(e.Sender) == *e.StateKey
	by := func(subject, other Change) Change {
		if own {
			return subject
		}
		return other
	}
	switch {
	case now == matrix.Leave && own && marked(e.Content):
		return Deactivated
	case now == matrix.Join && previous == matrix.Join:
		return ProfileChanged
	case now == previous:
		return Unchanged
	case now == matrix.Join:
		return Joined
	case now == matrix.Knock:
		return Knocked
	case now == matrix.Invite:
		return Invited
	case now == matrix.Ban:
		return Banned
	case previous == matrix.Invite:
		return by(InviteRejected, InviteRevoked)
	case previous == matrix.Knock:
		return by(KnockRetracted, KnockDenied)
	case previous == matrix.Ban:
		return Unbanned
	}
	return by(Left, Kicked)
}

func marked(content json.RawMessage) bool {
	return rawjson.Value(content).Get(marker.Stable).IsTrue() || rawjson.Value(content).Get(marker.Unstable).IsTrue()
}

// DeactivatedLeave returns the content of a deactivated user's leave: the
// membership and the marker, and no profile. By default the marker has its
// unstable name, as the proposal asks while it is open.
func DeactivatedLeave(names matrix.Names) json.RawMessage {
	content := `{"membership":"leave"`
	if names&matrix.Stable != 0 {
		content += `,"` + marker.Stable + `":true`
	}
	if names != matrix.Stable {
		content += `,"` + marker.Unstable + `":true`
	}
	return json.RawMessage(content + "}")
}
