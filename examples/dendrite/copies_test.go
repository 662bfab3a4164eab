package main

import (
	"crypto/rand"
	"slices"
	"testing"

	"maunium.net/go/mautrix"
)

// The clean-up of copies takes many redactions at once when it is behind. Here it
// falls behind while the server runs with -stock.
func TestAReasonThatIsRedactedAtOnce(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, db database) {
		s := startServer(t, db)
		st, alice, bob, text, reason := s.storage(t), s.register(t, "alice"), s.register(t, "bob"), rand.Text(), rand.Text()
		room, flags := alice.createRoom("10", bob), s.args
		restart := func(more ...string) {
			s.stop()
			s.args = slices.Concat(flags, more)
			s.start()
		}

		restart("-stock")
		for range 12 { // the order in which they are taken can depend on their random IDs
			redaction := must(alice.RedactEvent(alice.ctx, room, alice.say(room, text), mautrix.ReqRedact{Reason: reason}))(t).EventID
			alice.event(room, redaction)
			alice.redact(room, redaction)
		}
		st.awaitOnlyIn(t, text, "userapi_notifications.notification_json")

		restart()
		st.awaitOnlyIn(t, text)
		st.awaitOnlyIn(t, reason)
	})
}
