package lethetest

import (
	"fmt"
	"reflect"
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
// A suite asks only for what the rules of a room allow, but asks quickly, so
// turn rate limits off.
type Fixture struct {
	// NewUser registers a local user who is in no room and whose password is
	// nobody else's, and logs them in.
	NewUser func() User

	// Login logs a new device in with the user's password, and returns its
	// access token, or "" if the host refuses.
	Login func(user User) string

	// NewRoom creates a room with the default power levels, in which only the
	// creator may redact others' events. Its version must allow knocking: 7 or
	// later. The suite sets the join rule.
	NewRoom func(creator matrix.UserID) matrix.RoomID

	// Send does what the sender's client would do to cause e, and returns the
	// event's ID once it is stored. It reads Room, Sender, Type, StateKey and
	// Content. It gets messages, state, and every kind of membership change,
	// but no redaction.
	Send func(e matrix.Event) matrix.EventID

	// Sync returns the body of GET /sync with the user's token, without waiting
	// for news, or nil if the host refuses the token. An empty since asks for an
	// initial sync.
	Sync func(user User, since string) []byte

	// Bind, if set, adds a 3PID to an account and records that it was bound to
	// b.IDServer. It contacts no identity server.
	Bind func(user matrix.UserID, b deactivation.Binding)

	// DisplayName, if set, returns the name in a user's profile, or "". NewUser
	// must then give each user one.
	DisplayName func(user matrix.UserID) string

	// RemoteInvite, if set, has another server invite the user to a new room
	// that the host is not in, and returns once the invite is stored.
	RemoteInvite func(user matrix.UserID) matrix.RoomID

	// SoftFail, if set, has the host store a message as soft-failed, and returns
	// the event's ID. It reads Room, Sender, Type and Content.
	SoftFail func(e matrix.Event) matrix.EventID

	// Lag is the longest that sync and the listing of children may trail what
	// is stored. Default 5 s. [TestWiring] and [TestResidue] also wait this long
	// for background work, but at least 5 s. For them, set it no lower than
	// redaction.Config.IndexLag, and higher on a slow machine.
	Lag time.Duration
}

// A User is a local account with one device.
type User struct {
	ID       matrix.UserID
	Password string
	Token    string // the device's access token
}

// has reports whether the function of that name is set.
func (f Fixture) has(name string) bool { return !reflect.ValueOf(f).FieldByName(name).IsNil() }

// require stops the test unless the named functions are set.
func (f Fixture) require(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if !f.has(name) {
			t.Fatalf("lethetest: this suite needs Fixture.%s", name)
		}
	}
}

// given returns a rule that is skipped unless an optional function is set.
func (f Fixture) given(name string, r rule) []rule {
	if !f.has(name) {
		r = rule{text: r.text + " (needs Fixture." + name + ")"}
	}
	return []rule{r}
}

const defaultLag = 5 * time.Second

func (f Fixture) eventually(check func()) { eventually(need.Positive(f.Lag, defaultLag), check) }

// patient returns the fixture for a suite that waits for lethe's own work, which
// takes its time however little the host lags.
func (f Fixture) patient() Fixture {
	f.Lag = max(f.Lag, defaultLag)
	return f
}

// A scene is a room in which a rule plays out.
type scene struct {
	f       Fixture
	room    matrix.RoomID
	creator matrix.UserID
}

func (f Fixture) newScene() scene { return f.sceneOf(f.NewUser().ID) }

func (f Fixture) sceneOf(creator matrix.UserID) scene { return scene{f, f.NewRoom(creator), creator} }

// send returns the event as the host should report it. Content must be canonical
// JSON, which every host keeps as it is.
func (s scene) send(sender matrix.UserID, eventType string, stateKey *string, content string) matrix.Event {
	e := matrix.Event{Room: s.room, Sender: sender, Type: eventType, StateKey: stateKey, Content: []byte(content)}
	e.ID = s.f.Send(e)
	expect(e.ID != "", "Fixture.Send returned no ID for an event of type %s", eventType)
	return e
}

func (s scene) say(sender matrix.UserID) matrix.Event {
	return s.send(sender, "m.room.message", nil, `{"body":"`+unique()+`","msgtype":"m.text"}`)
}

func (s scene) set(eventType, key, content string) matrix.Event {
	return s.send(s.creator, eventType, &key, content)
}

// move gives a user a membership, in the way that the room's rules allow.
func (s scene) move(user matrix.UserID, m matrix.Membership) matrix.Event {
	sender := user
	switch m {
	case matrix.Invite, matrix.Ban:
		sender = s.creator
	case matrix.Join:
		s.set("m.room.join_rules", "", `{"join_rule":"public"}`)
	case matrix.Knock:
		s.set("m.room.join_rules", "", `{"join_rule":"knock"}`)
	}
	return s.send(sender, matrix.TypeMember, new(string(user)), fmt.Sprintf(`{"membership":%q}`, m))
}

// active lists the memberships that a user can leave.
var active = []matrix.Membership{matrix.Join, matrix.Invite, matrix.Knock}

// unknownRoom is well formed and local, so that no host asks another about it.
func unknownRoom(local matrix.UserID) matrix.RoomID {
	return matrix.RoomID("!" + unique() + ":" + string(local.Server()))
}

func unknownEvent() matrix.EventID { return matrix.EventID(fmt.Sprintf("$%043s", unique())) }
