package lethetest_test

import (
	"context"
	"fmt"
	"iter"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// The in-memory host stands in for a homeserver in a unit test.
func Example() {
	const alice = "@alice:example.org"
	host := lethetest.NewHost("example.org")
	room := host.CreateRoom(alice, "12")
	message := host.Add(matrix.Event{Room: room, Sender: alice, Type: "m.room.message", Content: []byte(`{"body":"hello"}`)})
	host.Add(matrix.Event{Room: room, Sender: alice, Type: matrix.TypeRedaction, Content: fmt.Appendf(nil, `{"redacts":%q}`, message.ID)})

	for _, e := range host.Timeline(room) {
		fmt.Println(e.Type, e.Redacted)
	}
	// Output:
	// m.room.create false
	// m.room.member false
	// m.room.message true
	// m.room.redaction false
}

// onePage is an adapter that forgets to ask for the second page of children.
type onePage struct{ redaction.Host }

func (h onePage) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return func(yield func(matrix.EventID, error) bool) {
		n := 0
		for id, err := range h.Host.Children(ctx, room, parent) {
			if n++; n > 20 || !yield(id, err) {
				return
			}
		}
	}
}

// printer takes the place of a test's *testing.T, and prints the broken rules.
type printer struct{ testing.TB }

func (printer) Helper()                  {}
func (printer) Logf(string, ...any)      {}
func (printer) Context() context.Context { return context.Background() }
func (printer) Errorf(format string, args ...any) {
	rule, _, _ := strings.Cut(fmt.Sprintf(format, args...), "\n")
	fmt.Println(rule)
}

func ExampleTestRedactionHost() {
	server, users := lethetest.NewHost("example.org"), 0

	// For a real server, these functions call its client API.
	fixture := lethetest.Fixture{
		NewUser: func() lethetest.User {
			users++
			return lethetest.User{ID: matrix.UserID(fmt.Sprintf("@user%d:example.org", users))}
		},
		NewRoom: func(creator matrix.UserID) matrix.RoomID { return server.CreateRoom(creator, "12") },
		Send:    func(e matrix.Event) matrix.EventID { return server.Add(e).ID },
		Lag:     time.Millisecond,
	}
	lethetest.TestRedactionHost(printer{}, onePage{server}, fixture)
	// Output: redaction.Host breaks its contract: Children yields every child, however many
}
