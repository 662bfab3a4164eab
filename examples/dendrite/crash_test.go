package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"maunium.net/go/mautrix/id"
)

func TestSIGKILL(t *testing.T) { onEachDatabase(t, testSIGKILL) }

func testSIGKILL(t *testing.T, db database) {
	s := startServer(t, db, "-admin", "root")
	crash := func() {
		s.kill()
		s.start()
	}
	owner, operator := s.register(t, "alice"), s.loginAdmin(t)

	t.Run("every redaction still happens, and the order still stands", func(t *testing.T) {
		alice := owner.in(t)
		room := alice.createRoom("11")
		parent := alice.say(room, "parent")
		children := alice.relateMany(room, parent, 60)
		url, body := path("v3", "rooms", room, "redact", parent, "t1"), `{"with_rel_types":["*"]}`

		first := alice.do("PUT", url, body).ok()
		crash() // straight after the 200
		eventually(t, func() error { return holds(len(alice.redactions(room)) > 1, "no child is redacted") })
		crash() // in the middle of a batch

		alice.awaitRedacted(room, append(children, parent)...)
		alice.settle(room, parent, "m.replace")
		alice.do("PUT", url, body).is(first.Get("@ugly").Raw)
	})

	t.Run("streams that forget how far they had counted lose no later event", func(t *testing.T) {
		alice := owner.in(t)
		room := alice.createRoom("11")
		parent := alice.say(room, "parent")
		child := alice.relateMany(room, parent, 1)[0]
		alice.event(room, child)

		// A kill does this by itself, now and then.
		s.kill()
		var emptied []string
		check(t, filepath.WalkDir(s.flag("-data"), func(name string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(name, filepath.Join("OutputRoomEvent", "msgs")) {
				emptied = append(emptied, name)
			}
			return err
		}))
		if len(emptied) != 1 {
			t.Fatalf("found the output stream in %q", emptied)
		}
		check(t, os.RemoveAll(emptied[0]))
		s.start()

		alice.redact(room, parent, "*")
		alice.awaitRedacted(room, parent, child)
	})

	t.Run("a spammer's events are each redacted or reported, and then the rooms are left", func(t *testing.T) {
		testSpamAndSIGKILL(t, s, operator.in(t).asAdmin(), owner.in(t))
	})

	t.Run("every leave still happens, after the redactions", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		var rooms []id.RoomID
		for i := range 8 {
			rooms = append(rooms, alice.createRoom([]string{"10", "11"}[i%2], bob))
		}
		parent := bob.say(rooms[0], "parent")
		children := bob.relateMany(rooms[0], parent, 20)
		message := bob.say(rooms[1], "to be erased")

		bob.redact(rooms[0], parent, "*")
		bob.deactivate(`"erase":true`)
		crash()

		s.wantLocked(bob)
		for _, room := range rooms {
			alice.awaitDeactivated(room, bob.UserID)
		}
		alice.awaitRedacted(rooms[0], children...)
		newcomer := s.register(t, "carol")
		newcomer.join(rooms[1])
		if e := newcomer.event(rooms[1], message); e.Get("content").Raw != `{}` {
			t.Errorf("the erasure was lost: %s", e.Raw)
		}
	})
}
