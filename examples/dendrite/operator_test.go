package main

import (
	"fmt"
	"strings"
	"testing"
)

const operatorAPI = "/_lethe/admin/v1"

// testOperator shows the operator's own view at work on Dendrite's accounts and rooms.
func testOperator(t *testing.T, s *server, operator user) {
	t.Run("the operator sees waiting work, and withdraws an order", func(t *testing.T) {
		root, alice := operator.in(t), s.register(t, "alice")
		room := alice.createRoom("10")
		parent := alice.say(room, "parent")
		child := alice.relate(room, parent, "m.thread", "child")
		orders := operatorAPI + "/rooms/" + room.String() + "/orders"
		s.anonymous(t).get(orders).refused(401, "M_MISSING_TOKEN")
		alice.get(orders).refused(403, "M_FORBIDDEN")

		release := s.holdRedactions(t, parent)
		alice.redact(room, parent, "*")
		eventually(t, func() error {
			var metrics strings.Builder
			root.fetch(operatorAPI+"/metrics", &metrics)
			return holds(strings.Contains(metrics.String(), `lethe_jobs{kind="redaction.send",state="pending"} 1`+"\n"), "the metrics are %s", &metrics)
		})
		release()
		alice.awaitRedacted(room, child)

		order := root.get(orders).ok().Get(fmt.Sprintf(`chunk.#(event_id==%q)`, parent))
		root.do("DELETE", operatorAPI+"/orders/"+order.Get("id").Str, "").ok()
		late, other := alice.relate(room, parent, "m.thread", "late"), alice.say(room, "other")
		alice.redact(room, other, "*")
		alice.settle(room, other, "m.thread")
		alice.wantIntact(room, late)
	})

	t.Run("a reactivated user can log in, and stays in a room", func(t *testing.T) {
		root, alice, bob := operator.in(t), s.register(t, "alice"), s.register(t, "bob")
		room, deactivation := alice.createRoom("10", bob), operatorAPI+"/deactivations/"+bob.UserID.String()
		token := bob.do("POST", path("v3", "user", bob.UserID, "openid", "request_token"), "{}").ok().Get("access_token").Str
		userinfo := "/_matrix/federation/v1/openid/userinfo?access_token=" + token
		s.anonymous(t).get(userinfo).ok()
		bob.deactivate()
		eventually(t, func() error {
			r := root.get(deactivation).ok()
			return holds(r.Get("phase").Str == "done", "the deactivation is %s", r.Raw)
		})
		s.wantLocked(bob)

		root.do("POST", deactivation+"/reactivate", "").is(`{"unlocked":true}`)
		s.anonymous(t).get(userinfo).refused(401, "M_UNKNOWN_TOKEN")
		bob = must(s.login(t, bob.UserID, password))(t)
		bob.join(room)
		// The feed is in order, so by this leave it has had the join.
		carol := s.register(t, "carol")
		carol.deactivate()
		alice.invite(room, carol)
		alice.awaitDeactivated(room, carol.UserID)
		alice.wantIntact(room, bob.say(room, "I am back"))
	})
}
