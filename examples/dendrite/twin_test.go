package main

import (
	"os"
	"path/filepath"
	"testing"

	"maunium.net/go/mautrix/synapseadmin"
)

// twin starts a second whole server on the first one's PostgreSQL database. It has
// streams of its own, so its sync hears of no event that comes after its start.
// That is no way to run Dendrite, but it shares nothing but the database.
func (s *server) twin() *server {
	s.tb.Helper()
	dir := s.tb.TempDir()
	check(s.tb, os.WriteFile(filepath.Join(dir, "signing.pem"), []byte(read(s.tb, filepath.Join(s.flag("-data"), "signing.pem"))), 0o600))
	twin := &server{tb: s.tb, args: []string{"-listen", "127.0.0.1:0", "-data", dir, "-database", s.flag("-database"), "-no-rate-limit"}}
	twin.start()
	return twin
}

// on returns the same device as a client of another server.
func (u user) on(s *server) user {
	u.tb.Helper()
	there := s.anonymous(u.tb)
	there.UserID, there.AccessToken = u.UserID, u.AccessToken
	return there
}

func TestTwoProcesses(t *testing.T) {
	t.Parallel()
	first := startServer(t, postgres, "-admin", "root")
	alice, bob, carol, outsider := first.register(t, "alice"), first.register(t, "bob"), first.register(t, "carol"), first.register(t, "dave")
	public := alice.createRoom("10", bob)
	alice.setState(public, "m.room.history_visibility", "", `{"history_visibility":"world_readable"}`)
	message := bob.say(public, "for all to see")
	th := newThread("11", "secret", alice, bob, carol)
	root, spammer := first.loginAdmin(t), first.register(t, "mallory")
	spammer.spam(spammer.createRoom("10"), 2)
	redactID := root.asAdmin().startRedacting(spammer, synapseadmin.ReqRedactUser{})
	root.asAdmin().awaitComplete(redactID)
	second := first.twin()

	t.Run("the status of one's work can be read in the other", func(t *testing.T) {
		root.in(t).on(second).asAdmin().awaitComplete(redactID)
	})

	t.Run("an order in one hides in the other from its 200 on", func(t *testing.T) {
		carol := carol.in(t).on(second)
		reads := th.reads(carol)
		delete(reads, "search") // the index is a file of the first's
		th.awaitShown(t, reads) // which also fills whatever the second caches
		first.holdRedactions(t, th.parent)
		second.holdRedactions(t)

		alice.in(t).redact(th.room, th.parent, threadTypes...)
		th.wantHidden(carol, reads)
	})

	t.Run("an erasure in one holds in the other from its 200 on", func(t *testing.T) {
		outsider := outsider.in(t).on(second)
		outsider.wantIntact(public, message)
		bob.in(t).deactivate(`"erase":true`)
		outsider.wantHidden(public, message)
	})
}
