package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix/id"
)

// synced returns the event as an incremental sync of this device serves it.
func (u user) synced(since string, room id.RoomID, eventID id.EventID) (e gjson.Result) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		r := u.get(path("v3", "sync") + "?since=" + since).ok()
		e = r.Get("rooms.join").Map()[room.String()].Get(fmt.Sprintf(`timeline.events.#(event_id==%q)`, eventID))
		return holds(e.Exists(), "%s is not in %s", eventID, r.Raw)
	})
	return e
}

// A redactRoute asks for a redaction. Its extra members start with a comma.
type redactRoute func(u user, room id.RoomID, target id.EventID, txn, extra string) reply

var redactRoutes = map[string]redactRoute{
	"redact": func(u user, room id.RoomID, target id.EventID, txn, extra string) reply {
		return u.do("PUT", path("v3", "rooms", room, "redact", target, txn), "{"+strings.TrimPrefix(extra, ",")+"}")
	},
	"send": func(u user, room id.RoomID, target id.EventID, txn, extra string) reply {
		return u.do("PUT", path("v3", "rooms", room, "send", "m.room.redaction", txn), fmt.Sprintf(`{"redacts":%q%s}`, target, extra))
	},
}

func (r reply) eventID() id.EventID {
	r.tb.Helper()
	return id.EventID(r.ok().Get("event_id").Str)
}

// testRedactRoutes shows that both of our routes do all that a homeserver's own should.
func testRedactRoutes(t *testing.T, s *server, moderator, member user) {
	phone := must(s.login(t, moderator.UserID, password))(t)

	for name, redact := range redactRoutes {
		inEachVersion(t, name+"/the device, the transaction ID and extra keys go on the target's redaction", func(t *testing.T, version string) {
			alice, phone, bob := moderator.in(t), phone.in(t), member.in(t)
			room := alice.createRoom(version, bob)
			parent, bystander := bob.say(room, "parent"), bob.say(room, "bystander")
			child := bob.relate(room, parent, "m.thread", "child")
			bob.wantIntact(room, child)
			since, txn := alice.sync("").NextBatch, "t/"+version

			extra := `,"with_rel_types":["*"],"reason":"spam","org.example.bridge":1`
			if name == "redact" {
				extra += fmt.Sprintf(`,"redacts":%q`, bystander)
			}
			redaction := redact(alice, room, parent, txn, extra).eventID()
			if again := redact(alice, room, parent, txn, extra).eventID(); again != redaction {
				t.Errorf("a repeat gave %s, want %s", again, redaction)
			}
			bob.awaitRedacted(room, parent, child)
			bob.wantIntact(room, bystander)

			e := alice.synced(since, room, redaction)
			if want := fmt.Sprintf(`{"org.example.bridge":1,"reason":"spam","redacts":%q}`, parent); e.Get("content").Raw != want ||
				e.Get("redacts").Str != parent.String() || e.Get("unsigned.transaction_id").Str != txn {
				t.Errorf("the device that asked gets %s, want the content %s, the target at the top level too, and the transaction ID", e.Raw, want)
			}
			for _, other := range []user{phone, bob} {
				if e := other.synced(since, room, redaction); strings.Contains(e.Raw, "transaction_id") {
					t.Errorf("another device gets %s", e.Raw)
				}
			}
			e = alice.synced(since, room, id.EventID(bob.event(room, child).Get("unsigned.redacted_by").Str))
			if want := fmt.Sprintf(`{"reason":"spam","redacts":%q}`, child); e.Get("content").Raw != want || strings.Contains(e.Raw, "transaction_id") {
				t.Errorf("the child's redaction is %s, want the content %s and no transaction ID", e.Raw, want)
			}
		})

		t.Run(name+"/the create event, the ACL and a neighbour's event are refused", func(t *testing.T) {
			alice, bob := moderator.in(t), member.in(t)
			room := alice.createRoom("10", bob)
			acl := alice.setState(room, "m.room.server_acl", "", `{"allow":["*"]}`)
			message := alice.say(room, "hers")
			redact(alice, room, id.EventID(alice.stateIDs(room)["m.room.create "]), "create", "").refused(403, "M_FORBIDDEN")
			redact(alice, room, acl, "acl", "").refused(403, "M_FORBIDDEN")
			redact(bob, room, message, "hers", "").refused(403, "M_FORBIDDEN")

			redact(alice, room, message, "hers", "").ok() // the room still works
			alice.awaitRedacted(room, message)
			alice.wantIntact(room, acl)
			eventually(t, func() error {
				count := alice.redactions(room)
				return holds(len(count) == 1 && count[message] == 1, "the redactions are %v, want one of %s", count, message)
			})
		})
	}

	t.Run("a transaction ID that a database cannot hold stops no redaction", func(t *testing.T) {
		alice := moderator.in(t)
		room := alice.createRoom("10")
		for _, txn := range []string{"a\x00b", "a\xffb"} {
			message := alice.say(room, "message")
			redactRoutes["redact"](alice, room, message, txn, "").ok()
			alice.awaitRedacted(room, message)
		}
	})

	t.Run("send is advertised, needs a target, and keeps transaction IDs of its own", func(t *testing.T) {
		alice := moderator.in(t)
		if features := must(alice.Versions(alice.ctx))(t).UnstableFeatures; !features["com.beeper.msc4169"] {
			t.Errorf("the features are %v", features)
		}
		room := alice.createRoom("10")
		message := alice.say(room, "message")
		for _, body := range []string{`{}`, `{"redacts":1}`} {
			alice.do("PUT", path("v3", "rooms", room, "send", "m.room.redaction", "t1"), body).refused(400, "M_BAD_JSON")
		}
		if redactRoutes["redact"](alice, room, message, "t1", "").eventID() == redactRoutes["send"](alice, room, message, "t1", "").eventID() {
			t.Error("the two routes share a transaction")
		}
	})
}
