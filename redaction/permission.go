package redaction

import "github.com/lethe/lethe/matrix"

// A Permission says whose events one user may redact in one room. The zero
// Permission allows nothing.
// See https://spec.matrix.org/latest/client-server-api/#put_matrixclientv3roomsroomidredacteventidtxnid.
type Permission struct {
	user                 matrix.UserID
	joined, sends, other bool
}

// NewPermission reads a user's permission from state, which should hold the
// room's create and power levels events and the user's member event. It fails
// only if state has no room version.
func NewPermission(state matrix.State, user matrix.UserID) (Permission, error) {
	levels, err := state.PowerLevels()
	if err != nil {
		return Permission{}, err
	}
	level := levels.User(user)
	return Permission{
		user:   user,
		joined: state.Membership(user) == matrix.Join,
		sends:  level >= levels.Message(matrix.TypeRedaction),
		other:  level >= levels.Redact(),
	}, nil
}

// Check says whether the user may redact e. A user gains no right to redact an
// event by being on the same server as its sender.
func (p Permission) Check(e matrix.Event) Skip {
	switch {
	case !p.joined:
		return SkipNotJoined
	case !p.sends:
		return SkipSendLevel
	case !p.other && e.Sender != p.user:
		return SkipRedactLevel
	}
	return ""
}
