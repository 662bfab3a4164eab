package main

import (
	"encoding/json"
	"iter"
	"testing"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/membership/deactivation"
)

// The adapters are checked alone, with no lethe running beside them.
func TestAdapters(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	host, fixture := s.host, s.fixture()

	lethetest.TestTokenAuth(t, host, fixture)
	lethetest.TestAccountDataStore(t, host, fixture)
	lethetest.TestRedactionHost(t, host, fixture)
	lethetest.TestMembershipHost(t, host, fixture)
	lethetest.TestErasureHost(t, host, fixture)
	lethetest.TestDeactivationHost(t, host, fixture)
	lethetest.TestAccounts(t, host, host, fixture)
	lethetest.TestPasswords(t, host, host, fixture)

	answer := func(user lethetest.User, _ *deactivation.Challenge) json.RawMessage { return []byte(loginOf(user)) }
	lethetest.TestInteractiveAuth(t, s.config.Deactivation.Auth, answer, fixture)
	lethetest.TestSweepHost(t, *s.config.Redaction, fixture)
}

func TestTheWiring(t *testing.T) {
	t.Parallel()
	s := newSite(t).start()
	lethetest.TestWiring(t, lethetest.Wiring{Handler: s.handler, Lethe: s.lethe}, s.fixture())
}

func TestNothingStaysInTheDatabase(t *testing.T) {
	t.Parallel()
	s := newSite(t).start()
	passwordHash := func(user lethetest.User, _ string) (hash string) {
		check(t, s.server.DB.QueryRow(`SELECT password_hash FROM accounts WHERE user_id = ?`, user.ID).Scan(&hash))
		return hash
	}
	lethetest.TestResidue(t, lethetest.Residue{
		Handler:       s.handler,
		Storage:       []iter.Seq2[lethetest.Place, error]{lethetest.SQLPlaces(t.Context(), s.server.DB)},
		PurgeAfter:    purgeAfter,
		FreesContacts: true,
		Extra:         map[string]func(lethetest.User, string) string{"the password's hash": passwordHash},
	}, s.fixture())
}
