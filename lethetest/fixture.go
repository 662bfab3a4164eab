package lethetest

import (
	"testing"
	"time"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// A Fixture is how a suite sets the scene on a host: by the host's own means,
// not through the adapter under test. Each suite names the functions it needs.
//
// The functions run on the test's goroutine, so one that fails calls t.Fatal.
// They ask only for what the rules of a room allow, but quickly: turn rate
// limits off.
type Fixture struct {
	// NewUser registers a local user who is in no room, and logs them in.
	NewUser func() User

	// NewRoom creates a room with the default power levels, in which only the
	// creator may redact others' events. Its version must allow knocking: 7 or
	// later. The suite sets the join rule.
	NewRoom func(creator matrix.UserID) matrix.RoomID

	// Send does what the sender's client would do to cause e, and returns the
	// event's ID once it is stored. It reads Room, Sender, Type, StateKey and
	// Content. It gets messages, state, and every kind of membership change,
	// but no redaction.
	Send func(e matrix.Event) matrix.EventID

	// Sync returns the body of the user's GET /sync, without waiting for news.
	// An empty since asks for an initial sync.
	Sync func(user User, since string) []byte

	// Bind, if set, adds a 3PID to an account and records that it was bound to
	// b.IDServer. It contacts no identity server.
	Bind func(user matrix.UserID, b deactivation.Binding)

	// RemoteInvite, if set, has another server invite the user to a new room
	// that the host is not in, and returns once the invite is stored.
	RemoteInvite func(user matrix.UserID) matrix.RoomID

	// Lag is the longest that sync, the listing of children and the listing of
	// rooms may trail what is stored. Default 5 s.
	Lag time.Duration
}

// A User is a local account with one device.
type User struct {
	ID       matrix.UserID
	Password string
	Token    string // the device's access token
}

// require stops the test unless the named functions are set.
func (f Fixture) require(t testing.TB, names ...string) {
	t.Helper()
	set := map[string]bool{"NewUser": f.NewUser != nil, "NewRoom": f.NewRoom != nil, "Send": f.Send != nil, "Sync": f.Sync != nil}
	for _, name := range names {
		if !set[name] {
			t.Fatalf("lethetest: this suite needs Fixture.%s", name)
		}
	}
}

func (f Fixture) eventually(check func()) { eventually(need.Positive(f.Lag, 5*time.Second), check) }
