package lethetest

import (
	"net/http"
	"testing"

	"github.com/lethe/lethe"
)

// A Wiring tells [TestWiring] how to reach a host that runs in the test's process.
type Wiring struct {
	// Handler is required. It is the finished handler that the host gives to its
	// HTTP server. It must serve GET /rooms/{room}/event/{event}, with
	// unsigned.redacted_because on a redacted event. It must also pass each
	// request's context, or one derived from it, on to the middleware.
	Handler http.Handler

	// Lethe is required. It is the host's own instance, and tells the suite which
	// features are on.
	Lethe *lethe.Lethe

	// Federation, if set, is the finished handler of a separate listener for
	// other servers. By default, federation requests go to Handler.
	Federation http.Handler

	// Sign, if set, authenticates a federation request as another server's. Only
	// a host that checks signatures outside the middleware needs it.
	Sign func(r *http.Request)

	// NoMiddleware says that the host calls the services from its own handlers.
	// The suite then skips the rules on where the middleware is mounted.
	NoMiddleware bool

	// RefusesInvites says that the host lets nobody invite a deactivated user.
	// The suite then skips the rules that send such an invite.
	RefusesInvites bool
}

// TestWiring checks the three calls that connect lethe to a host: that the
// middleware is mounted around every route that needs it, that the event hook is
// fed, and that Run is running. A failure names the call that is missing or
// misplaced. A rule that belongs to a feature which is off, or to a route that
// the host lacks, is skipped and named in the log.
//
// Start the host as it starts in production, with adapters that pass their own
// suites. TestWiring needs the fixture's NewUser, NewRoom and Send, and uses
// RemoteInvite. It waits for each piece of background work as [Fixture.Lag] says.
// It cannot see whether the host's feed survives a crash.
func TestWiring(t testing.TB, w Wiring, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	if w.Handler == nil || w.Lethe == nil {
		t.Fatalf("lethetest: this suite needs Wiring.Handler and Wiring.Lethe")
	}
	s := wiring{w, &trial{Residue: Residue{Handler: w.Handler}, f: f.patient(), ctx: t.Context()}}
	run(t, "the wiring", s.mountRules(), s.readRules(), s.runRules(), s.hookRules())
}

// A wiring is one run of the suite.
type wiring struct {
	Wiring
	t *trial
}

// when returns a rule that is skipped, and says why, unless on is true.
func when(on bool, why string, r rule) rule {
	if !on && r.check != nil {
		return rule{text: r.text + " (" + why + ")"}
	}
	return r
}
