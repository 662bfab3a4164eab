package main

import (
	"strings"
	"testing"

	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

func (u user) awaitInvited(room id.RoomID) (since string) {
	u.tb.Helper()
	return u.awaitSync("", "the invite", func(res *mautrix.RespSync) bool { return res.Rooms.Invite[room] != nil }).NextBatch
}

// share makes a room of u's, and returns once both servers know of each join.
func (u user) share(version string, others ...user) id.RoomID {
	u.tb.Helper()
	room := u.createRoom(version)
	for _, other := range others {
		other.join(room)
		u.awaitMembership(room, other.UserID, "join")
	}
	return room
}

// backfill pages through the room until the user's server has fetched the event.
func (u user) backfill(room id.RoomID, eventID id.EventID) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		u.timeline(room)
		return holds(u.get(path("v3", "rooms", room, "event", eventID)).status == 200, "%s was not backfilled", eventID)
	})
}

func TestFederation(t *testing.T) { onEachDatabase(t, testFederation) }

func testFederation(t *testing.T, db database) {
	here, there := startPeer(t, db, "-auto-forget", offerFutureVersion), startPeer(t, db)

	inEachVersion(t, "an edit that is held up on its way is redacted on both servers", func(t *testing.T, version string) {
		alice, bob := here.register(t, "alice"), there.register(t, "bob")
		room := alice.share(version, bob)
		parent := bob.say(room, "parent")
		alice.wantIntact(room, parent)
		var edit id.EventID
		release := here.hold(t, "a slow edit", func() { edit = bob.relate(room, parent, "m.replace", "a slow edit") })

		alice.redact(room, parent, "m.replace")
		bob.awaitRedacted(room, parent)
		bob.wantIntact(room, edit)
		alice.get(path("v3", "rooms", room, "event", edit)).refused(404, "M_NOT_FOUND")

		release()
		alice.awaitRedacted(room, edit)
		bob.awaitRedacted(room, edit)
	})

	t.Run("a child that is soft-failed here is redacted where it was accepted", func(t *testing.T) {
		alice, bob, carol := here.register(t, "alice"), there.register(t, "bob"), there.register(t, "carol")
		room := alice.share("10", bob, carol)
		parent := alice.say(room, "parent")
		bob.wantIntact(room, parent)
		var child id.EventID
		release := here.hold(t, "a parting shot", func() { child = bob.relate(room, parent, "m.thread", "a parting shot") })
		must(alice.BanUser(alice.ctx, room, &mautrix.ReqBanUser{UserID: bob.UserID}))(t)
		alice.redact(room, parent, "*")
		carol.awaitRedacted(room, parent)
		carol.wantIntact(room, child)

		release()
		carol.awaitRedacted(room, child)
		alice.get(path("v3", "rooms", room, "event", child)).refused(404, "M_NOT_FOUND") // so it was soft-failed
	})

	t.Run("a child that comes by backfill is redacted", func(t *testing.T) {
		alice, bob := here.register(t, "alice"), there.register(t, "bob")
		room := bob.createRoom("10")
		// Of these two, only the state event comes with a join.
		parent := bob.setState(room, "org.example.poll", "", `{"question":"tea?"}`)
		child := bob.relate(room, parent, "m.reference", "yes")
		for range 30 { // a long backfill, which the child's redaction could overtake
			bob.say(room, "chatter")
		}
		bob.setState(room, "m.room.power_levels", "", `{"users":{"`+bob.UserID.String()+`":100,"`+alice.UserID.String()+`":50}}`)
		alice.join(room)

		alice.redact(room, parent, "*")
		bob.awaitRedacted(room, parent)
		bob.wantIntact(room, child)

		alice.backfill(room, child)
		bob.awaitRedacted(room, child)
		alice.awaitRedacted(room, child)
	})

	inEachVersion(t, "a remote kick is forgotten", func(t *testing.T, version string) {
		alice, bob := here.register(t, "alice"), there.register(t, "bob")
		room := bob.share(version, alice)
		since := alice.awaitJoined(room)
		alice.get(path("v3", "rooms", room, "state")).ok()
		must(bob.KickUser(bob.ctx, room, &mautrix.ReqKickUser{UserID: alice.UserID}))(t)
		alice.awaitLeft(since, room)
		alice.awaitForgotten(room)
	})

	t.Run("a room of a version that the library does not know is forgotten and left like any other", func(t *testing.T) {
		alice, bob, carol := here.register(t, "alice"), here.register(t, "bob"), here.register(t, "carol")
		room := alice.createRoom(futureVersion, bob, carol)
		bob.leave(room)
		bob.awaitForgotten(room)
		carol.deactivate()
		alice.awaitDeactivated(room, carol.UserID)
	})

	t.Run("a remote invite undoes a forget, and rejecting it forgets again", func(t *testing.T) {
		alice, bob := here.register(t, "alice"), there.register(t, "bob")
		room := bob.share("10", alice)
		alice.leave(room)
		alice.awaitForgotten(room)
		bob.awaitMembership(room, alice.UserID, "leave")

		bob.invite(room, alice)
		since := alice.awaitInvited(room)
		alice.do("POST", path("v3", "rooms", room, "forget"), "").refused(400, "M_UNKNOWN")
		alice.leave(room)
		alice.awaitLeft(since, room)
		alice.awaitForgotten(room)
	})

	inEachVersion(t, "the other server sees the deactivation marker", func(t *testing.T, version string) {
		alice, bob := here.register(t, "alice"), there.register(t, "bob")
		joined, invited, later := bob.share(version, alice), bob.createRoom(version), bob.createRoom(version)
		bob.invite(invited, alice)
		alice.awaitInvited(invited)

		alice.deactivate()
		bob.awaitDeactivated(joined, alice.UserID)
		bob.awaitDeactivated(invited, alice.UserID)
		bob.invite(later, alice)
		bob.awaitDeactivated(later, alice.UserID)
	})

	inEachVersion(t, "a server that joins after an erasure gets redacted copies", func(t *testing.T, version string) {
		alice, erased, bob := here.register(t, "alice"), here.register(t, "erin"), there.register(t, "bob")
		check(t, erased.SetDisplayName(erased.ctx, "a secret name"))
		room := alice.createRoom(version, erased)
		secret, public := erased.say(room, "a secret"), alice.say(room, "no mystery")
		erased.deactivate(`"erase":true`)
		alice.awaitDeactivated(room, erased.UserID)

		bob.join(room)
		bob.backfill(room, secret)
		if e := bob.event(room, secret); e.Get("content").Raw != `{}` {
			t.Errorf("the other server has %s", e.Raw)
		}
		for _, e := range bob.timeline(room) {
			if strings.Contains(string(e.Content.VeryRaw), "secret") {
				t.Errorf("the other server has %s", e.Content.VeryRaw)
			}
		}
		bob.wantIntact(room, public)
		alice.wantIntact(room, secret)
	})

	testLateServer(t, here, there)

	t.Run("a server that was in the room before an erasure gets the originals", func(t *testing.T) {
		alice, erased, bob := here.register(t, "alice"), here.register(t, "erin"), there.register(t, "bob")
		room := alice.createRoom("10", erased)
		message := erased.say(room, "said before bob came")
		bob.join(room)
		alice.awaitMembership(room, bob.UserID, "join")
		erased.deactivate(`"erase":true`)
		bob.backfill(room, message)
		bob.wantIntact(room, message)
	})

	t.Run("an invite from a dead server holds up no other room, and is retried", func(t *testing.T) {
		alice, carol, bob := here.register(t, "alice"), here.register(t, "carol"), there.register(t, "bob")
		remote, local := bob.createRoom("10"), carol.createRoom("10", alice)
		bob.invite(remote, alice)
		alice.awaitInvited(remote)

		there.down.Store(true)
		alice.deactivate()
		carol.awaitDeactivated(local, alice.UserID)
		eventually(t, func() error { return holds(there.turnedAway.Load() > 0, "nobody tried to reject the invite") })
		there.down.Store(false)
		bob.awaitDeactivated(remote, alice.UserID)
	})
}
