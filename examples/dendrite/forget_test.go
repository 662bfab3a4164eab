package main

import (
	"strings"
	"testing"

	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

// readRoutes lists every route of Dendrite's that reads a room.
func readRoutes(room id.RoomID, eventID id.EventID) []string {
	return []string{
		path("v3", "rooms", room, "messages") + "?dir=b",
		path("r0", "rooms", room, "messages") + "?dir=b",
		path("v3", "rooms", room, "event", eventID),
		path("v3", "rooms", room, "context", eventID),
		path("v1", "rooms", room, "relations", eventID),
		path("unstable", "rooms", room, "relations", eventID, "m.thread", "m.room.message"),
		path("v3", "rooms", room, "state"),
		path("v3", "rooms", room, "state", "m.room.create"),
		path("v3", "rooms", room, "state", "m.room.create", ""),
		path("v3", "rooms", room, "members"),
		path("v3", "rooms", room, "joined_members"),
	}
}

// awaitForgotten waits until the room is closed to the user and out of their
// initial sync.
func (u user) awaitForgotten(room id.RoomID) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		// Dendrite has reasons of its own for a 403.
		r := u.get(path("v3", "rooms", room, "state"))
		return holds(r.status == 403 && strings.Contains(r.Get("error").Str, "forgotten"), "%s is not forgotten: %d %s", room, r.status, r.Raw)
	})
	u.awaitSync("", "the room gone", func(res *mautrix.RespSync) bool {
		return res.Rooms.Leave[room] == nil && res.Rooms.Join[room] == nil && res.Rooms.Invite[room] == nil
	})
}

func (u user) awaitLeft(since string, room id.RoomID) {
	u.tb.Helper()
	u.awaitSync(since, "the leave", func(res *mautrix.RespSync) bool { return res.Rooms.Leave[room] != nil })
}

func (u user) awaitJoined(room id.RoomID) (since string) {
	u.tb.Helper()
	return u.awaitSync("", "the room", func(res *mautrix.RespSync) bool { return res.Rooms.Join[room] != nil }).NextBatch
}

func (u user) search(term string) reply {
	u.tb.Helper()
	return u.do("POST", path("v3", "search"), `{"search_categories":{"room_events":{"search_term":"`+term+`"}}}`).ok()
}

func (u user) wantForcedForget(want string) {
	u.tb.Helper()
	capabilities := u.get(path("v3", "capabilities")).ok().Get("capabilities").Map()
	for _, name := range []string{"m.forget_forced_upon_leave", "org.matrix.msc4267.forget_forced_upon_leave"} {
		if got := capabilities[name].Raw; got != want || !capabilities["m.room_versions"].IsObject() {
			u.tb.Errorf("%s is %s, want %s beside Dendrite's own, in %v", name, got, want, capabilities)
		}
	}
}

func TestForget(t *testing.T) { onEachDatabase(t, testForget) }

func testForget(t *testing.T, db database) {
	s := startServer(t, db)
	owner := s.register(t, "alice")
	owner.wantForcedForget(`{"enabled":false}`)

	inEachVersion(t, "a forgotten room is closed until the user returns", func(t *testing.T, version string) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom(version, bob)
		message := alice.say(room, "before")
		since := bob.awaitJoined(room)
		forget := path("v3", "rooms", room, "forget")
		bob.do("POST", forget, "").refused(400, "M_UNKNOWN")

		bob.leave(room)
		bob.awaitLeft(since, room)
		bob.wantIntact(room, message) // leaving alone forgets nothing
		bob.get(path("v3", "rooms", room, "state")).ok()

		must(bob.ForgetRoom(bob.ctx, room))(t)
		bob.do("POST", forget, "").is(`{}`)
		for _, route := range readRoutes(room, message) {
			bob.get(route).refused(403, "M_FORBIDDEN")
			alice.get(route).ok()
		}
		if bob.sync("").Rooms.Leave[room] != nil {
			t.Error("an initial sync has the room")
		}
		bob.awaitLeft(since, room) // a device that was away still learns of the leave

		must(alice.BanUser(alice.ctx, room, &mautrix.ReqBanUser{UserID: bob.UserID}))(t)
		must(alice.UnbanUser(alice.ctx, room, &mautrix.ReqUnbanUser{UserID: bob.UserID}))(t)
		bob.get(readRoutes(room, message)[0]).refused(403, "M_FORBIDDEN")

		bob.join(room)
		bob.awaitJoined(room)
		for _, route := range readRoutes(room, message) {
			bob.get(route).ok()
		}
	})

	t.Run("a world-readable room stays readable", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom("10", bob)
		alice.setState(room, "m.room.history_visibility", "", `{"history_visibility":"world_readable"}`)
		message := alice.say(room, "for all")
		bob.leave(room)
		must(bob.ForgetRoom(bob.ctx, room))(t)
		bob.wantIntact(room, message)
	})

	t.Run("an invite must be rejected first, and an unknown room is fine", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom("10")
		alice.invite(room, bob)
		bob.do("POST", path("v3", "rooms", room, "forget"), "{}").refused(400, "M_UNKNOWN")
		bob.do("POST", path("v3", "rooms", "!unknown:localhost", "forget"), "{}").is(`{}`)
	})

	t.Run("notifications from a forgotten room are not listed", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom("10", bob)
		alice.say(room, "a private word")
		listed := func() bool { return strings.Contains(bob.get(path("v3", "notifications")).ok().Raw, "a private word") }
		eventually(t, func() error { return holds(listed(), "no notification") })
		bob.leave(room)
		must(bob.ForgetRoom(bob.ctx, room))(t)
		if listed() {
			t.Error("the notification is still served")
		}
	})
}

func TestAutoForget(t *testing.T) { onEachDatabase(t, testAutoForget) }

func testAutoForget(t *testing.T, db database) {
	s := startServer(t, db, "-auto-forget")
	owner, member := s.register(t, "alice"), s.register(t, "bob")
	owner.wantForcedForget(`{"enabled":true}`)

	for rule, depart := range map[string]func(alice, bob user, room id.RoomID){
		"a leave is forgotten": func(_, bob user, room id.RoomID) { bob.leave(room) },
		"a leave sent as state is forgotten": func(_, bob user, room id.RoomID) {
			bob.setState(room, "m.room.member", bob.UserID.String(), `{"membership":"leave"}`)
		},
		"a kick is forgotten": func(alice, bob user, room id.RoomID) {
			must(alice.KickUser(alice.ctx, room, &mautrix.ReqKickUser{UserID: bob.UserID}))(alice.tb)
		},
		"a ban is forgotten": func(alice, bob user, room id.RoomID) {
			must(alice.BanUser(alice.ctx, room, &mautrix.ReqBanUser{UserID: bob.UserID}))(alice.tb)
		},
	} {
		inEachVersion(t, rule, func(t *testing.T, version string) {
			alice, bob := owner.in(t), member.in(t)
			room := alice.createRoom(version, bob)
			since := bob.awaitJoined(room)
			depart(alice, bob, room)
			bob.awaitLeft(since, room)
			bob.awaitForgotten(room)
		})
	}

	t.Run("a rejected invite is forgotten", func(t *testing.T) {
		alice, bob := owner.in(t), member.in(t)
		room := alice.createRoom("10")
		alice.invite(room, bob)
		since := bob.awaitSync("", "the invite", func(res *mautrix.RespSync) bool { return res.Rooms.Invite[room] != nil }).NextBatch
		bob.leave(room)
		bob.awaitLeft(since, room)
		bob.awaitForgotten(room)
	})

	t.Run("a leave never hides a room that was joined again", func(t *testing.T) {
		alice, bob := owner.in(t), member.in(t)
		room, later := alice.createRoom("10", bob), alice.createRoom("10", bob)
		bob.leave(room)
		bob.join(room)
		bob.leave(later)
		bob.awaitForgotten(later) // by now the first leave has been through the hook
		bob.awaitJoined(room)
		bob.wantIntact(room, alice.say(room, "welcome back"))
	})
}
