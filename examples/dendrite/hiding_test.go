package main

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

// These tests hold the children's redactions back, so that nothing but hiding
// can keep a child from a client.

// wantHidden requires, with no wait, that each event is served empty although
// it is not redacted.
func (u user) wantHidden(room id.RoomID, events ...id.EventID) {
	u.tb.Helper()
	for _, eventID := range events {
		if e := u.event(room, eventID); e.Get("content").Raw != `{}` || e.Get("unsigned.redacted_because").Exists() {
			u.tb.Errorf("want a copy that no redaction has touched: %s", e.Raw)
		}
	}
}

// A thread is a parent whose children all hold a word, and one child of
// another type, which is spared.
type thread struct {
	room           id.RoomID
	word           string
	parent, spared id.EventID
	children       []id.EventID
	since          string // from before the parent
}

var threadTypes = []string{"m.thread", "m.replace", "m.annotation", "m.reference"}

// newThread has the author post a thread in a new room of the moderator's.
func newThread(version, word string, moderator, author user, readers ...user) thread {
	room := moderator.createRoom(version, append(readers, author)...)
	th := thread{room: room, word: word, since: moderator.awaitJoined(room), parent: author.say(room, "parent")}
	reference := fmt.Sprintf(`"m.relates_to":{"rel_type":"m.reference","event_id":%q}`, th.parent)
	th.children = []id.EventID{
		author.relate(room, th.parent, "m.thread", word+" reply"),
		author.relate(room, th.parent, "m.replace", word+" edit"),
		author.relate(room, th.parent, "m.annotation", word+" reaction"),
		moderator.setState(room, "org.example.pin", "", fmt.Sprintf(`{"note":"%s pin",%s}`, word, reference)),
		author.setState(room, "m.room.member", author.UserID.String(), fmt.Sprintf(`{"membership":"join","note":"%s member",%s}`, word, reference)),
	}
	th.spared = author.relate(room, th.parent, "org.example.custom", "spared")
	moderator.wantIntact(room, th.spared)
	return th
}

// reads returns a request for each of Dendrite's routes that serves a child.
func (th thread) reads(u user) map[string]func() reply {
	reads := map[string]func() reply{"search": func() reply { return u.search(th.word) }}
	inRoom := func(segments ...any) string { return path("v3", append([]any{"rooms", th.room}, segments...)...) }
	for _, route := range []string{
		path("v3", "sync"),
		path("r0", "sync") + "?since=" + th.since,
		path("v3", "sync") + "?filter=" + url.QueryEscape(`{"event_format":"federation"}`),
		path("v3", "sync") + "?filter=" + url.QueryEscape(`{"room":{"timeline":{"limit":1}}}`), // in "state"
		path("v3", "notifications"),
		inRoom("messages") + "?dir=b&limit=100",
		inRoom("messages") + "?dir=f&limit=100&from=t0_0",
		inRoom("event", th.children[0]),
		inRoom("context", th.children[0]),
		inRoom("context", th.parent),
		inRoom("context", th.spared),
		inRoom("state"),
		inRoom("state", "org.example.pin"),
		inRoom("state", "org.example.pin", "") + "?format=event",
		inRoom("members"),
		path("v1", "rooms", th.room, "relations", th.parent),
		path("v1", "rooms", th.room, "relations", th.parent, "m.annotation"),
		path("unstable", "rooms", th.room, "relations", th.parent, "m.thread", "m.room.message"),
	} {
		reads[route] = func() reply { return u.get(route).ok() }
	}
	return reads
}

func (th thread) shownBy(r reply) bool { return strings.Contains(r.Raw, th.word+" ") }

func (th thread) awaitShown(tb testing.TB, reads map[string]func() reply) {
	tb.Helper()
	for route, read := range reads {
		eventually(tb, func() error {
			r := read()
			return holds(th.shownBy(r), "%s shows no child to begin with: %s", route, r.Raw)
		})
	}
}

// wantHidden requires, with no wait, that no route shows a child, and that only
// the parent has been redacted.
func (th thread) wantHidden(u user, reads map[string]func() reply) {
	u.tb.Helper()
	for route, read := range reads {
		if r := read(); th.shownBy(r) {
			u.tb.Errorf("%s shows a child: %s", route, r.Raw)
		}
	}
	u.wantHidden(th.room, th.children[:4]...) // the fifth keeps its membership
	u.wantIntact(th.room, th.spared)
	for target := range u.redactions(th.room) {
		if target != th.parent {
			u.tb.Errorf("the redaction of %s was not held back", target)
		}
	}
}

// awaitRedacted waits for the real redactions.
func (th thread) awaitRedacted(u user) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		count := u.redactions(th.room)
		for _, child := range th.children {
			if count[child] == 0 {
				return fmt.Errorf("%s has no redaction", child)
			}
		}
		return nil
	})
	u.wantIntact(th.room, th.spared)
}

// longPoll starts the device's first sync, and returns once Dendrite, behind the
// middleware, has the request: it then notes the device as seen.
func (u user) longPoll(since, filter string) (result func() gjson.Result) {
	u.tb.Helper()
	lastSeen := func() int64 { return u.get(path("v3", "devices", u.DeviceID)).ok().Get("last_seen_ts").Int() }
	login := lastSeen()
	eventually(u.tb, func() error { return holds(time.Now().UnixMilli() > login, "the clock stands still") })

	var body []byte
	done := make(chan error, 1)
	go func() {
		var err error
		body, err = u.MakeFullRequest(u.ctx, mautrix.FullRequest{Method: "GET", MaxAttempts: 1, URL: u.HomeserverURL.String() + path("v3", "sync") +
			fmt.Sprintf("?since=%s&timeout=%d&filter=%s", since, patience.Milliseconds(), url.QueryEscape(filter))})
		done <- err
	}()
	eventually(u.tb, func() error { return holds(lastSeen() > login, "the sync has not arrived") })
	return func() gjson.Result {
		check(u.tb, <-done)
		return gjson.ParseBytes(body)
	}
}

func TestHiding(t *testing.T) { onEachDatabase(t, testHiding) }

func testHiding(t *testing.T, db database) {
	s := startServer(t, db, "-search", "-redact-with", "m.replace,m.annotation", "-descendants", "1")
	moderator, member := s.register(t, "alice"), s.register(t, "bob")

	inEachVersion(t, "no route shows a child from the 200 on", func(t *testing.T, version string) {
		alice, carol := moderator.in(t), s.register(t, "carol")
		th := newThread(version, "secret"+version, alice, member.in(t), carol)
		reads := th.reads(carol)
		th.awaitShown(t, reads)
		release := s.holdRedactions(t, th.parent)

		alice.redact(th.room, th.parent, threadTypes...)
		th.wantHidden(carol, reads)

		release()
		th.awaitRedacted(carol)
	})

	t.Run("a late child is hidden from a long poll that was waiting before the order", func(t *testing.T) {
		alice, bob, carol := moderator.in(t), member.in(t), s.register(t, "carol")
		room := alice.createRoom("11", bob, carol)
		before, parent := carol.awaitJoined(room), bob.say(room, "parent")
		// A token after the parent and the login, so that neither ends the wait.
		phone, since := must(s.login(t, carol.UserID, password))(t), ""
		for _, news := range []string{parent.String(), `"changed"`} {
			eventually(t, func() error {
				r := carol.get(path("v3", "sync") + "?since=" + before).ok()
				since = r.Get("next_batch").Str
				return holds(strings.Contains(r.Raw, news), "no %s in %s", news, r.Raw)
			})
		}
		release := s.holdRedactions(t, parent)
		// The filter keeps the parent's redaction from ending the wait.
		result := phone.longPoll(since, `{"room":{"timeline":{"types":["m.room.message"]}}}`)

		alice.redact(room, parent, "m.thread")
		late := bob.relate(room, parent, "m.thread", "a late secret")
		res := result()
		e := res.Get("rooms.join").Map()[room.String()].Get(fmt.Sprintf(`timeline.events.#(event_id==%q)`, late))
		if e.Get("content").Raw != `{}` || e.Get("unsigned.redacted_because").Exists() || strings.Contains(res.Raw, "secret") {
			t.Errorf("want a copy of %s in %s", late, res.Raw)
		}

		release()
		carol.awaitRedacted(room, late)
	})

	t.Run("what the requester may not redact is not hidden", func(t *testing.T) {
		alice, bob := moderator.in(t), member.in(t)
		room := alice.createRoom("10", bob)
		parent := bob.say(room, "parent")
		hers, his := alice.relate(room, parent, "m.thread", "hers"), bob.relate(room, parent, "m.thread", "his")
		s.holdRedactions(t, parent)
		bob.redact(room, parent, "*")
		alice.wantHidden(room, his)
		alice.wantIntact(room, hers)
	})

	t.Run("-redact-with stands in for a missing list, and not for an empty one", func(t *testing.T) {
		bob := member.in(t)
		room := bob.createRoom("10")
		parent, other := bob.say(room, "parent"), bob.say(room, "other")
		gone := []id.EventID{bob.relate(room, parent, "m.replace", "edit"), bob.relate(room, parent, "m.annotation", "!")}
		kept := []id.EventID{bob.relate(room, parent, "m.thread", "reply"), bob.relate(room, other, "m.replace", "edit")}
		release := s.holdRedactions(t, parent, other)

		bob.redact(room, other, []string{}...)
		bob.redact(room, parent)
		bob.wantHidden(room, gone...)
		bob.wantIntact(room, kept...)

		release()
		bob.awaitRedacted(room, gone...)
		bob.settle(room, parent, "m.replace")
		bob.wantIntact(room, kept...)
	})

	t.Run("-descendants takes as many generations as it says", func(t *testing.T) {
		bob := member.in(t)
		room := bob.createRoom("11")
		parent := bob.say(room, "parent")
		child := bob.relate(room, parent, "m.thread", "child")
		grandchild := bob.relate(room, child, "m.reference", "grandchild")
		beyond := bob.relate(room, grandchild, "m.reference", "great-grandchild")
		release := s.holdRedactions(t, parent)

		bob.redact(room, parent, "m.thread")
		bob.wantHidden(room, child, grandchild)
		bob.wantIntact(room, beyond)

		release()
		bob.awaitRedacted(room, child, grandchild)
		bob.settle(room, child, "m.reference")
		bob.wantIntact(room, beyond)
	})

	t.Run("a child stays hidden after SIGKILL", func(t *testing.T) {
		alice, carol := moderator.in(t), s.register(t, "carol")
		th := newThread("11", "killed", alice, member.in(t), carol)
		reads := th.reads(carol)
		th.awaitShown(t, reads)
		release := s.holdRedactions(t, th.parent)

		alice.redact(th.room, th.parent, threadTypes...)
		s.kill()
		s.start()
		th.wantHidden(carol, reads)

		release()
		th.awaitRedacted(carol)
	})
}
