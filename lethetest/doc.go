// Package lethetest helps to test a homeserver's use of lethe. Import it from
// tests only.
//
// # Conformance suites
//
// Each interface that a host implements has a suite, which is one call from the
// host's own test:
//
//	func TestAdapters(t *testing.T) {
//		server := start(t)
//		fixture := lethetest.Fixture{NewUser: server.NewUser, NewRoom: server.NewRoom, Send: server.Send}
//		lethetest.TestRedactionHost(t, server.Adapter, fixture)
//	}
//
// A suite checks every rule of the contract, and fails the test once for each
// that is broken:
//
//	redaction.Host breaks its contract: Children yields every child, however many
//	still after 5s: Children misses 190 of 210; the first is of type …
//
// With -v it also lists the rules that hold, and those that it skipped for want
// of an optional function of the [Fixture].
//
// Suites make their own users, rooms and keys, so they can share one server or
// store, though not with real data: they remove nothing that they made. No suite
// can see whether a write survives a crash, none uses a backfilled event, and
// only [TestSweepHost] uses a soft-failed one. Test those parts of a contract
// yourself. A later release may add rules, but only to check what a contract
// already demands.
//
//	Interface                    Suite
//	accountdata.Store            TestAccountDataStore
//	redaction.Host               TestRedactionHost
//	redaction.Config.EventsBy    TestSweepHost
//	membership.Host              TestMembershipHost
//	erasure.Host                 TestErasureHost
//	deactivation.Host            TestDeactivationHost
//	deactivation.Accounts        TestAccounts
//	deactivation.Passwords       TestPasswords
//	deactivation.Verifier        TestInteractiveAuth
//	deactivation.Unbinder        TestUnbinder
//	clientapi.Authenticator      TestTokenAuth
//
// A host that writes its own stores also runs [TestAccountDataLog],
// [TestRedactionStore], [TestMembershipStore], [TestErasureStore],
// [TestDeactivationStore], [TestQueueStore] and [TestLookup].
//
// # The wiring
//
// [TestWiring] runs against the host's finished handler. It names what is wrong if
// the middleware is missing or misplaced, if the event hook is not fed, or if Run
// is not running:
//
//	lethetest.TestWiring(t, lethetest.Wiring{Handler: server.Handler, Lethe: server.Lethe}, fixture)
//
// # What stays in storage
//
// [TestResidue] runs against the host's finished handler. It plants words in each
// kind of data, has them redacted, deleted, erased or purged, and names every
// table, column and file that still holds one. It also fails if data that somebody
// may still read has gone:
//
//	lethetest.TestResidue(t, lethetest.Residue{
//		Handler: server.Handler,
//		Storage: []iter.Seq2[lethetest.Place, error]{
//			lethetest.SQLPlaces(t.Context(), server.DB),
//			lethetest.FilePlaces(os.DirFS(server.MediaDir)),
//		},
//	}, fixture)
//
// # A host in memory
//
// [Host] is a small homeserver for unit tests and examples. It passes the
// suites.
package lethetest
