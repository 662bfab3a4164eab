package main

import (
	"fmt"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/capabilities"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

func (t *tour) discover() {
	t.print("The server says what it supports")
	versions, err := capabilities.ParseVersions([]byte(t.call(t.alice, "GET", "/versions", "", 200).Raw))
	t.check(err == nil && versions.DeleteAccountData && versions.RedactRelated, "MSC3391 and MSC3912 are advertised")
	caps, err := capabilities.ParseCapabilities([]byte(t.call(t.alice, "GET", "/v3/capabilities", "", 200).Raw))
	t.check(err == nil && caps.AutoForget, "so is MSC4267")
}

func (t *tour) deleteAccountData() {
	t.print("\n1. Deleting account data (MSC3391)")
	path := "/v3/user/" + string(t.alice.id) + "/account_data/org.example.theme"
	t.call(t.alice, "PUT", path, `{"dark":true}`, 200)
	since := t.fetch(t.alice, "GET", "/v3/sync", "", 200).Get("next_batch").Str
	t.call(t.alice, "DELETE", path, "", 200)
	t.call(t.alice, "GET", path, "", 404)
	delta := t.call(t.alice, "GET", "/v3/sync?since="+since, "", 200)
	t.check(delta.Get("account_data.events.0.content").Raw == "{}", "her other devices learn of the deletion")
	initial := t.call(t.alice, "GET", "/v3/sync", "", 200)
	t.check(initial.Get("account_data.events").Raw == "[]", "a new device sees no trace of it")
}

func (t *tour) redactRelated() {
	t.print("\n2. Redacting related events (MSC3912)")
	room := t.room(t.alice, t.bob)
	message := t.send(t.bob, room, "m.room.message", `{"body":"my PIN is 1234"}`)
	edit := func(body string) string {
		return fmt.Sprintf(`{"m.new_content":{"body":%q},"m.relates_to":{"rel_type":"m.replace","event_id":%q}}`, body, message)
	}
	first := t.send(t.bob, room, "m.room.message", edit("my PIN is 4321"))
	reply := t.send(t.alice, room, "m.room.message", fmt.Sprintf(`{"body":"careful!","m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, message))

	t.call(t.bob, "PUT", inRoom(room, "/redact/"+message+"/1"), `{"with_rel_types":["*"]}`, 200)
	t.check(t.redacted(t.alice, room, message), "the message is redacted")
	t.check(t.content(t.alice, room, first) == "{}", "its edit cannot be read from the 200 on")
	t.await(func() bool { return t.redacted(t.alice, room, first) }, "the edit's own redaction follows")
	late := t.send(t.bob, room, "m.room.message", edit("my PIN is 0000"))
	t.await(func() bool { return t.redacted(t.alice, room, late) }, "an edit that arrives afterwards is redacted too")
	t.check(strings.Contains(t.content(t.alice, room, reply), "careful!"), "alice's reply stays: bob may not redact it")
}

func (t *tour) forgetOnLeave() {
	t.print("\n3. Forgetting a room on leave (MSC4267)")
	room := t.room(t.alice, t.carol)
	left := "rooms.leave." + gjson.Escape(string(room))
	since := t.fetch(t.carol, "GET", "/v3/sync", "", 200).Get("next_batch").Str
	t.call(t.carol, "POST", inRoom(room, "/leave"), "", 200)
	t.call(t.carol, "GET", inRoom(room, "/messages"), "", 403)
	t.check(t.call(t.carol, "GET", "/v3/sync?since="+since, "", 200).Get(left).Exists(), "her other devices still see the leave")
	t.check(!t.call(t.carol, "GET", "/v3/sync", "", 200).Get(left).Exists(), "a new device does not see the room")
}

func (t *tour) deactivate() {
	t.print("\n4. Deactivating an account, with erasure")
	room := t.room(t.alice, t.bob)
	message := t.send(t.bob, room, "m.room.message", `{"body":"I live at 1 Example Street"}`)
	session := t.call(t.bob, "POST", "/v3/account/deactivate", `{}`, 401).Get("session").Str
	auth := fmt.Sprintf(`{"type":"m.login.password","user":"bob","password":"bob-password","session":%q}`, session)
	t.print(`  bob   POST /v3/account/deactivate {"erase":true,"auth":{...}}`)
	t.print("        200 %s", t.fetch(t.bob, "POST", "/v3/account/deactivate", `{"erase":true,"auth":`+auth+`}`, 200).Raw)
	t.call(t.bob, "GET", "/v3/sync", "", 401)
	t.check(t.host.Login(t.bob.id) == "", "bob's token is dead, and he cannot log in")
	t.call(t.carol, "POST", inRoom(room, "/join"), "", 200)
	t.check(t.content(t.carol, room, message) == "{}", "carol, who joined afterwards, gets a redacted copy of his message")
	t.check(strings.Contains(t.content(t.alice, room, message), "Example Street"), "alice, who could already see it, keeps it")

	t.print("\n5. Marking a deactivated user's leaves (MSC3759)")
	var last gjson.Result
	t.await(func() bool {
		page := t.fetch(t.alice, "GET", inRoom(room, "/messages"), "", 200)
		last = page.Get(`chunk.#(state_key=="@bob:example.org")`)
		return last.Get("content.membership").Str == "leave"
	}, "bob has left his rooms")
	t.print("  alice sees %s", last.Get("content").Raw)
	leave, err := matrix.ParseEvent([]byte(last.Raw))
	t.check(err == nil && membership.Classify(leave, matrix.Join) == membership.Deactivated, "a bridge can tell this from an ordinary leave")
}

func (t *tour) cleanUp() {
	t.print("\n6. Cleaning up after a spammer, as an administrator")
	room := t.room(t.alice, t.carol)
	spam := []string{
		t.send(t.carol, room, "m.room.message", `{"body":"cheap watches"}`),
		t.send(t.carol, room, "m.room.message", `{"body":"cheaper watches"}`),
	}
	protest := t.send(t.alice, room, "m.room.message", `{"body":"stop that"}`)

	const admin = "/_synapse/admin/v1"
	id := t.call(t.alice, "POST", admin+"/user/"+string(t.carol.id)+"/redact", `{"rooms":[],"reason":"spam"}`, 200).Get("redact_id").Str
	t.call(t.alice, "POST", admin+"/deactivate/"+string(t.carol.id), "", 200)
	status := admin + "/user/redact_status/" + id
	t.await(func() bool { return t.fetch(t.alice, "GET", status, "", 200).Get("status").Str == "complete" }, "the clean-up finishes, though carol's account was closed at once")
	t.call(t.alice, "GET", status, "", 200)
	t.check(t.redacted(t.alice, room, spam[0]) && t.redacted(t.alice, room, spam[1]), "carol's messages are redacted")
	t.check(strings.Contains(t.content(t.alice, room, protest), "stop that"), "alice's stays")
}
