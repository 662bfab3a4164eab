package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

const note = "org.example.note"

// accountData returns the content of an entry in a sync response, or "". An
// empty room means the global scope.
func accountData(res *mautrix.RespSync, room id.RoomID, dataType string) string {
	events := res.AccountData.Events
	if room != "" {
		if res.Rooms.Join[room] == nil {
			return ""
		}
		events = res.Rooms.Join[room].AccountData.Events
	}
	for _, e := range events {
		if e.Type.Type == dataType {
			return string(e.Content.VeryRaw)
		}
	}
	return ""
}

func (u user) dataPath(version string, room id.RoomID, dataType string) string {
	if room == "" {
		return path(version, "user", u.UserID, "account_data", dataType)
	}
	return path(version, "user", u.UserID, "rooms", room, "account_data", dataType)
}

func (u user) awaitData(since string, room id.RoomID, dataType, want string) *mautrix.RespSync {
	u.tb.Helper()
	return u.awaitSync(since, dataType+" as "+want, func(res *mautrix.RespSync) bool { return accountData(res, room, dataType) == want })
}

func TestAccountData(t *testing.T) { onEachDatabase(t, testAccountData) }

func testAccountData(t *testing.T, db database) {
	s := startServer(t, db)

	inEachVersion(t, "a deletion is 404, a tombstone to other devices, and absent from an initial sync", func(t *testing.T, version string) {
		alice := s.register(t, "alice")
		phone := must(s.login(t, alice.UserID, password))(t)
		room := alice.createRoom(version)
		alice.awaitMembership(room, alice.UserID, "join")
		for _, way := range []struct{ method, version, body string }{
			{"DELETE", "v3", ""},
			{"DELETE", "r0", ""},
			{"DELETE", "unstable/org.matrix.msc3391", ""},
			{"PUT", "v3", " { } "},
		} {
			check(t, alice.SetAccountData(alice.ctx, note, json.RawMessage(`{"a":null}`)))
			check(t, alice.SetRoomAccountData(alice.ctx, room, note, json.RawMessage(`{"a":null}`)))
			since := phone.awaitData("", room, note, `{"a":null}`).NextBatch
			for _, scope := range []id.RoomID{"", room} {
				alice.get(alice.dataPath("v3", scope, note)).is(`{"a":null}`) // the other scope is separate
				alice.do(way.method, alice.dataPath(way.version, scope, note), way.body).is(`{}`)
				alice.get(alice.dataPath("v3", scope, note)).refused(404, "M_NOT_FOUND")
				phone.awaitData(since, scope, note, `{}`)
				if got := accountData(phone.sync(""), scope, note); got != "" {
					t.Errorf("after %v an initial sync has %s in scope %q", way, got, scope)
				}
			}
			initial := phone.get(path("v3", "sync")).ok().Get("rooms.join").Map()
			if got := initial[room.String()].Get("account_data.events").Raw; got != "[]" {
				t.Errorf("the room's emptied account data is %q, want []", got)
			}
			if err := alice.GetAccountData(alice.ctx, note, new(json.RawMessage)); !errors.Is(err, mautrix.MNotFound) {
				t.Errorf("mautrix reads a deleted key as %v", err)
			}
		}
	})

	t.Run("deleting an absent key ends a long poll", func(t *testing.T) {
		alice := s.register(t, "alice")
		since := alice.sync("").NextBatch
		echo := make(chan error, 1)
		go func() {
			for {
				res, err := alice.FullSyncRequest(alice.ctx, mautrix.ReqSync{Since: since, Timeout: int(2 * patience.Milliseconds())})
				if err != nil || accountData(res, "", note) == `{}` {
					echo <- err
					return
				}
				since = res.NextBatch
			}
		}()
		alice.do("DELETE", alice.dataPath("v3", "", note), "").is(`{}`)
		eventually(t, func() error { return holds(len(echo) > 0, "the poll did not return") })
		check(t, <-echo)
	})

	t.Run("deleting the ignore list stops the ignoring", func(t *testing.T) {
		alice, bob := s.register(t, "alice"), s.register(t, "bob")
		const list = "m.ignored_user_list"
		ignoring := fmt.Sprintf(`{"ignored_users":{%q:{}}}`, bob.UserID)
		alice.do("PUT", alice.dataPath("v3", "", list), ignoring).ok()
		alice.awaitData("", "", list, ignoring)
		room := bob.createRoom("10")
		bob.invite(room, alice)
		alice.do("DELETE", alice.dataPath("v3", "", list), "").ok()
		alice.awaitSync("", "bob's invite", func(res *mautrix.RespSync) bool { return res.Rooms.Invite[room] != nil })
	})

	t.Run("a type may hold any character", func(t *testing.T) {
		alice := s.register(t, "alice")
		url := alice.dataPath("v3", "", `a/b %2F+.'";--`)
		alice.do("PUT", url, `{"a":"\u0000"}`).is(`{}`)
		alice.get(url).is(`{"a":"\u0000"}`)
		alice.do("DELETE", url, "").is(`{}`)
		alice.get(url).refused(404, "M_NOT_FOUND")
	})

	t.Run("a refused request changes nothing", func(t *testing.T) {
		alice, bob := s.register(t, "alice"), s.register(t, "bob")
		own, rules := alice.dataPath("v3", "", note), alice.dataPath("v3", "", "m.push_rules")
		alice.do("PUT", own, `{"a":1}`).is(`{}`)
		before := alice.get(rules).ok().Get("@ugly").Raw
		for _, test := range []struct {
			by                 user
			method, path, body string
			status             int
			code               string
		}{
			{s.anonymous(t), "DELETE", own, "", 401, "M_MISSING_TOKEN"},
			{bob, "GET", own, "", 403, "M_FORBIDDEN"},
			{bob, "PUT", own, `{"a":2}`, 403, "M_FORBIDDEN"},
			{bob, "DELETE", own, "", 403, "M_FORBIDDEN"},
			{alice, "PUT", own, "", 400, "M_NOT_JSON"},
			{alice, "PUT", own, `{"a":`, 400, "M_NOT_JSON"},
			{alice, "PUT", own, `[1]`, 400, "M_BAD_JSON"},
			{alice, "PUT", own, `{"a":"` + strings.Repeat("x", 4<<20) + `"}`, 413, "M_TOO_LARGE"},
			{alice, "POST", own, `{}`, 405, "M_UNRECOGNIZED"},
			{alice, "GET", alice.dataPath("v3", "no-room", note), "", 400, "M_INVALID_PARAM"},
			{alice, "PUT", alice.dataPath("v3", "no-room", note), `{"a":2}`, 400, "M_INVALID_PARAM"},
			{alice, "PUT", rules, `{}`, 405, "M_BAD_JSON"},
			{alice, "DELETE", rules, "", 405, "M_BAD_JSON"},
			{alice, "DELETE", alice.dataPath("v3", "!r:localhost", "m.fully_read"), "", 405, "M_BAD_JSON"},
		} {
			test.by.do(test.method, test.path, test.body).refused(test.status, test.code)
		}
		alice.get(own).is(`{"a":1}`)
		alice.get(rules).is(before)
	})

	t.Run("the features are advertised beside Dendrite's own", func(t *testing.T) {
		u := s.anonymous(t)
		versions := must(u.Versions(u.ctx))(t)
		for _, feature := range []string{"org.matrix.msc3391", "org.matrix.msc3912", "org.matrix.e2e_cross_signing"} {
			if !versions.UnstableFeatures[feature] || len(versions.Versions) == 0 {
				t.Errorf("no %s in %v", feature, versions)
			}
		}
	})
}
