package main

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

// redactions counts the redaction events that name each target.
func (u user) redactions(room id.RoomID) map[id.EventID]int {
	u.tb.Helper()
	count := map[id.EventID]int{}
	for _, e := range u.timeline(room) {
		if e.Type.Type == event.EventRedaction.Type {
			count[cmp.Or(e.Redacts, id.EventID(gjson.GetBytes(e.Content.VeryRaw, "redacts").Str))]++
		}
	}
	return count
}

// settle returns once the order on parent has been applied to a child that
// came after all the others.
func (u user) settle(room id.RoomID, parent id.EventID, relType string) {
	u.tb.Helper()
	u.awaitRedacted(room, u.relate(room, parent, relType, "the last child"))
}

func TestRedactionOfManyChildren(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, db database) {
		s := startServer(t, db)
		inEachVersion(t, "300 of mixed types are each redacted once", func(t *testing.T, version string) {
			alice, bob := s.register(t, "alice"), s.register(t, "bob")
			room := alice.createRoom(version, bob)
			parent := bob.say(room, "parent")
			children := bob.relateMany(room, parent, 300)
			bystander := bob.relate(room, bob.say(room, "another parent"), "m.thread", "bystander")

			alice.redact(room, parent, "*")
			bob.awaitRedacted(room, append(children, parent)...)

			bob.wantIntact(room, bystander)
			eventually(t, func() error {
				count := bob.redactions(room)
				for _, target := range append(children, parent) {
					if count[target] != 1 || len(count) != 301 {
						return fmt.Errorf("%d redactions of %s, and %d targets; want 1 and 301", count[target], target, len(count))
					}
				}
				return nil
			})
		})
	})
}

func TestRedaction(t *testing.T) { onEachDatabase(t, testRedaction) }

func testRedaction(t *testing.T, db database) {
	s := startServer(t, db)
	moderator, member := s.register(t, "alice"), s.register(t, "bob")

	inEachVersion(t, "only valid direct children of the listed types go", func(t *testing.T, version string) {
		alice, bob := moderator.in(t), member.in(t)
		room := alice.createRoom(version, bob)
		parent := alice.say(room, "parent")
		inThread := bob.relate(room, parent, "m.thread", "in the thread")
		edit := alice.relate(room, parent, "m.replace", "edit")
		state := alice.setState(room, "org.example.pin", "", fmt.Sprintf(`{"m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, parent))
		spared := []id.EventID{
			bob.relate(room, parent, "m.annotation", "not listed"),
			bob.relate(room, parent, "m.replace", "not the parent's sender"),
			bob.relate(room, inThread, "m.replace", "a grandchild"),
			bob.send(room, "m.room.message", fmt.Sprintf(`{"body":"a reply","m.relates_to":{"m.in_reply_to":{"event_id":%q}}}`, parent)),
		}

		must(alice.RedactEvent(alice.ctx, room, parent, mautrix.ReqRedact{Reason: "spam", Extra: map[string]any{
			"with_rel_types": []string{"m.replace"}, "org.matrix.msc3912.with_relations": []string{"m.thread"},
		}}))(t)
		bob.awaitRedacted(room, parent, inThread, edit, state)
		bob.settle(room, parent, "m.thread")
		bob.wantIntact(room, spared...)

		for _, target := range []id.EventID{parent, edit} {
			want := fmt.Sprintf(`{"reason":"spam","redacts":%q}`, target)
			because := bob.event(room, target).Get("unsigned.redacted_because")
			if because.Get("content").Raw != want || because.Get("sender").Str != alice.UserID.String() ||
				(version == "10" && because.Get("redacts").Str != target.String()) {
				t.Errorf("%s was redacted by %s, want alice and the content %s", target, because.Raw, want)
			}
		}
	})

	inEachVersion(t, "sharing a server gives no power over a neighbour's events", func(t *testing.T, version string) {
		alice, bob := moderator.in(t), member.in(t)
		room := alice.createRoom(version, bob)
		parent := bob.say(room, "parent")
		hers, his := alice.relate(room, parent, "m.thread", "hers"), bob.relate(room, parent, "m.thread", "his")

		bob.do("PUT", path("v3", "rooms", room, "redact", hers, "t1"), `{}`).refused(403, "M_FORBIDDEN")
		bob.redact(room, parent, "*")
		late := alice.relate(room, parent, "m.thread", "hers, late")
		bob.awaitRedacted(room, parent, his)
		bob.settle(room, parent, "m.thread")
		bob.wantIntact(room, hers, late)

		alice.redact(room, parent, "*") // a moderator finishes the job
		bob.awaitRedacted(room, hers, late)
		if n := bob.redactions(room)[his]; n != 1 {
			t.Errorf("%d redactions of a child that was already redacted", n)
		}
	})

	t.Run("a redacted text is in no notification", func(t *testing.T) {
		alice, bob := moderator.in(t), member.in(t)
		room := alice.createRoom("10", bob)
		parent := alice.say(room, "my PIN")
		child := alice.relate(room, parent, "m.thread", "my PIN again")
		alice.say(room, "harmless")
		notifications := func() string { return bob.get(path("v3", "notifications")).ok().Raw }
		eventually(t, func() error { return holds(strings.Contains(notifications(), "harmless"), "no notification") })
		alice.redact(room, parent, "*")
		bob.awaitRedacted(room, parent, child)
		if got := notifications(); strings.Contains(got, "my PIN") || !strings.Contains(got, "harmless") {
			t.Errorf("the notifications are %s", got)
		}
	})

	t.Run("without a list only the target goes", func(t *testing.T) {
		alice := moderator.in(t)
		room := alice.createRoom("11")
		parent, other := alice.say(room, "parent"), alice.say(room, "other")
		edit := alice.relate(room, parent, "m.replace", "edit")
		alice.do("POST", path("r0", "rooms", room, "redact", parent), "").ok()
		alice.redact(room, other, "*")
		alice.settle(room, other, "m.thread")
		alice.awaitRedacted(room, parent)
		alice.wantIntact(room, edit)
	})

	t.Run("a transaction ID belongs to the device", func(t *testing.T) {
		alice := moderator.in(t)
		room := alice.createRoom("10")
		parent := alice.say(room, "parent")
		url, body := path("v3", "rooms", room, "redact", parent, "t/1"), `{"with_rel_types":["*"]}`
		first := alice.do("PUT", url, body).ok().Get("event_id").Str
		alice.do("PUT", url, body).is(fmt.Sprintf(`{"event_id":%q}`, first))
		alice.settle(room, parent, "m.thread")
		if n := alice.redactions(room)[parent]; n != 1 || !strings.HasPrefix(first, "$") {
			t.Errorf("%d redactions, the first being %q", n, first)
		}
		if other := must(s.login(t, alice.UserID, password))(t).do("PUT", url, body).ok().Get("event_id").Str; other == first {
			t.Error("another device got the same event")
		}
	})

	t.Run("a refused request changes nothing", func(t *testing.T) {
		alice, bob := moderator.in(t), member.in(t)
		room, elsewhere := alice.createRoom("10"), alice.createRoom("10")
		target := alice.say(room, "target")
		url := path("v3", "rooms", room, "redact", target, "t1")
		alice.do("PUT", path("v3", "rooms", room, "redact", "$unknown", "t1"), `{}`).refused(404, "M_NOT_FOUND")
		alice.do("PUT", path("v3", "rooms", elsewhere, "redact", target, "t1"), `{}`).refused(404, "M_NOT_FOUND")
		alice.do("PUT", path("v3", "rooms", "!unknown:localhost", "redact", target, "t1"), `{}`).refused(404, "M_NOT_FOUND")
		alice.do("PUT", url, `{"with_rel_types":"*"}`).refused(400, "M_BAD_JSON")
		alice.do("PUT", url, `{`).refused(400, "M_NOT_JSON")
		alice.do("PUT", url, `{"reason":"`+strings.Repeat("x", 65_000)+`"}`).refused(413, "M_TOO_LARGE") // a legal body, but too much for an event
		bob.do("PUT", url, `{}`).refused(403, "M_FORBIDDEN")
		alice.wantIntact(room, alice.say(room, "later"), target)
	})

	testRedactRoutes(t, s, moderator, member)

	// Last, and read through the room's state, because on PostgreSQL such an
	// event stalls Dendrite's sync component for good.
	t.Run("an event that names an impossible parent holds up no other", func(t *testing.T) {
		alice := moderator.in(t)
		room := alice.createRoom("10")
		var long strings.Builder
		for i := range 5000 { // too varied to be compressed into an index
			fmt.Fprint(&long, i*i)
		}
		alice.relate(room, id.EventID("$"+long.String()), "m.thread", "odd")
		parent := alice.say(room, "parent")
		alice.setState(room, "org.example.pin", "", fmt.Sprintf(`{"m.relates_to":{"rel_type":"m.reference","event_id":%q}}`, parent))
		alice.redact(room, parent, "*")
		eventually(t, func() error {
			child := alice.get(path("v3", "rooms", room, "state")).ok().Get(`#(type=="org.example.pin")`)
			return holds(isRedacted(child), "not redacted: %s", child.Raw)
		})
	})
}
