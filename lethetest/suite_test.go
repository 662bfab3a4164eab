package lethetest_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

func answerWithPassword(user lethetest.User, c *deactivation.Challenge) json.RawMessage {
	return fmt.Appendf(nil, `{"type":"m.login.password","session":%q,"identifier":{"type":"m.id.user","user":%q},"password":%q}`,
		c.Session, user.ID, user.Password)
}

func TestHostPassesEverySuite(t *testing.T) {
	for _, version := range []string{"10", "12"} {
		t.Run("room version "+version, func(t *testing.T) {
			host := lethetest.NewHost("example.org")
			f := fixtureOf(host, version)
			lethetest.TestAccountDataStore(t, host, f)
			lethetest.TestRedactionHost(t, host, f)
			lethetest.TestSweepHost(t, redaction.Config{Host: host, EventsBy: host.EventsBy, RoomsOf: host.RoomsOf}, f)
			lethetest.TestMembershipHost(t, host, f)
			lethetest.TestErasureHost(t, host, f)
			lethetest.TestDeactivationHost(t, host, f)
			lethetest.TestAccounts(t, host, host, f)
			lethetest.TestPasswords(t, host, host, f)
			lethetest.TestInteractiveAuth(t, deactivation.PasswordAuth(host), answerWithPassword, f)
			lethetest.TestTokenAuth(t, host, f)
		})
	}
}

func TestSuiteNamesWhatTheFixtureLacks(t *testing.T) {
	host := lethetest.NewHost("example.org")
	f := fixtureOf(host, "12")
	f.Send = nil
	got := failuresOf(t, func(t testing.TB) { lethetest.TestRedactionHost(t, host, f) })
	if want := []string{"lethetest: this suite needs Fixture.Send"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestSuiteLogsWhatItCheckedAndWhatItSkipped(t *testing.T) {
	host, r := lethetest.NewHost("example.org"), &recorder{TB: t}
	f := fixtureOf(host, "12")
	f.Bind, f.DisplayName, f.RemoteInvite = nil, nil, nil
	lethetest.TestMembershipHost(r, host, f)
	lethetest.TestDeactivationHost(r, host, f)
	lethetest.TestAccounts(r, host, host, f)
	lethetest.TestPasswords(r, host, host, f)
	if len(r.failures) > 0 {
		t.Errorf("without the optional functions: %q", r.failures)
	}
	for _, want := range []string{
		"deactivation.Accounts ok: Lock leaves no room",
		"membership.Host skipped: State shows an invite to a room on another server (needs Fixture.RemoteInvite)",
	} {
		if !slices.Contains(r.logs, want) {
			t.Errorf("%q was not logged", want)
		}
	}
}
