package main

import (
	"fmt"
	"maps"
	"testing"

	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

// stateIDs returns the ID of each event in the room's current state, by type and key.
func (u user) stateIDs(room id.RoomID) map[string]string {
	u.tb.Helper()
	ids := map[string]string{}
	for _, e := range u.get(path("v3", "rooms", room, "state")).ok().Array() {
		ids[e.Get("type").Str+" "+e.Get("state_key").Str] = e.Get("event_id").Str
	}
	return ids
}

// awaitSameState waits until the servers of the two users agree on the room's state.
func (u user) awaitSameState(room id.RoomID, other user) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		ours, theirs := u.stateIDs(room), other.stateIDs(room)
		return holds(maps.Equal(ours, theirs), "%s has the state\n%v\nand %s has\n%v", u.UserID, ours, other.UserID, theirs)
	})
}

// testLateServer has a server join rooms whose authorisation rests on the events
// of an erased user. Each case then shows that moderation works on that server.
func testLateServer(t *testing.T, here, there *peer) {
	joinLate := func(t *testing.T, room id.RoomID, moderator, erased user) {
		secret := erased.say(room, "a secret")
		erased.deactivate(`"erase":true`)
		moderator.awaitDeactivated(room, erased.UserID)

		bob, carol := there.register(t, "bob"), there.register(t, "carol")
		bob.join(room)
		bob.awaitSameState(room, moderator)
		carol.join(room)
		moderator.awaitMembership(room, carol.UserID, "join")
		moderator.setState(room, "m.room.name", "", `{"name":"renamed"}`)
		must(moderator.BanUser(moderator.ctx, room, &mautrix.ReqBanUser{UserID: carol.UserID}))(t)
		bob.awaitMembership(room, carol.UserID, "ban")
		bob.awaitSameState(room, moderator)
		bob.get(path("v3", "rooms", room, "state", "m.room.name")).is(`{"name":"renamed"}`)

		bob.backfill(room, secret)
		if e := bob.event(room, secret); e.Get("content").Raw != `{}` {
			t.Errorf("the other server has %s", e.Raw)
		}
	}

	// The redaction algorithm drops "invite" up to version 10, and "notifications"
	// in every version. Without them, the moderator's change would seem to raise
	// both above her own level.
	inEachVersion(t, "a late server accepts power levels that rest on an erased user's", func(t *testing.T, version string) {
		erased, alice := here.register(t, "erin"), here.register(t, "alice")
		room := erased.createRoom(version, alice)
		levels := `{"invite":100,"notifications":{"room":100},"events":{"m.room.power_levels":50},"users":{%q:100,%q:50%s}}`
		erased.setState(room, "m.room.power_levels", "", fmt.Sprintf(levels, erased.UserID, alice.UserID, ""))
		alice.setState(room, "m.room.power_levels", "", fmt.Sprintf(levels, erased.UserID, alice.UserID, `,"@dave:localhost":10`))
		joinLate(t, room, alice, erased)
	})

	// The redaction algorithm keeps the name of whoever let her in only from version 9.
	for _, version := range []string{"8", "9"} {
		t.Run("a late server accepts an erased user's restricted join/v"+version, func(t *testing.T) {
			alice, erased := here.register(t, "alice"), here.register(t, "erin")
			space, room := alice.createRoom(version, erased), alice.createRoom(version)
			alice.setState(room, "m.room.join_rules", "", fmt.Sprintf(`{"join_rule":"restricted","allow":[{"type":"m.room_membership","room_id":%q}]}`, space))
			erased.join(room)
			if join := alice.awaitMembership(room, erased.UserID, "join"); join.Get("join_authorised_via_users_server").Str == "" {
				t.Fatalf("the join is not a restricted one: %s", join.Raw)
			}
			alice.setState(room, "m.room.power_levels", "", fmt.Sprintf(`{"users":{%q:100,%q:100}}`, alice.UserID, erased.UserID))
			erased.setState(room, "m.room.join_rules", "", `{"join_rule":"public"}`)
			joinLate(t, room, alice, erased)
		})
	}
}
