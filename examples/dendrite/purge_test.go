package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe/examples/dendrite/adapters"
	"github.com/lethe/lethe/examples/dendrite/homeserver"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

func (u user) abandon(room id.RoomID) {
	u.tb.Helper()
	u.leave(room)
	must(u.ForgetRoom(u.ctx, room))(u.tb)
}

// awaitPurged waits until nothing but the forgets names the room.
func (st storage) awaitPurged(tb testing.TB, room id.RoomID) {
	tb.Helper()
	st.awaitOnlyIn(tb, room.String(), "lethe_forgets.room_id")
}

func TestPurge(t *testing.T) { onEachDatabase(t, testPurge) }

func testPurge(t *testing.T, db database) {
	s, far := startPeer(t, db, "-purge-after", purgeAfter.String()), startPeer(t, sqlite, "-stock")
	st, owner, remote := s.storage(t), s.register(t, "alice"), far.register(t, "remote")

	t.Run("a room goes with its alias and its listing, and an older room stays whole", func(t *testing.T) {
		alice, bob, remote := owner.in(t), s.register(t, "bob"), remote.in(t)
		older, room := alice.createRoom("10"), alice.createRoom("11", bob)
		alias := id.NewRoomAlias("gone", s.name)
		must(alice.CreateAlias(alice.ctx, alias, room))(t)
		alice.do("PUT", path("v3", "directory", "list", "room", room), `{"visibility":"public"}`).ok()
		message, report := alice.say(room, "a message"), rand.Text()
		bob.event(room, message)
		bob.do("POST", path("v3", "rooms", room, "report", message), `{"reason":"`+report+`"}`).ok()
		bob.do("POST", path("v3", "rooms", room, "receipt", "m.read", message), "{}").ok()
		alice.redact(room, bob.relate(room, message, "m.thread", "an answer"), "*")
		bob.relate(room, message, "m.annotation", "+1")
		if listing := alice.get(path("v3", "publicRooms")).ok().Raw; !strings.Contains(listing, room.String()) {
			t.Fatalf("the room is not listed: %s", listing)
		}

		bob.abandon(room)
		alice.abandon(room)
		st.awaitPurged(t, room)
		st.awaitOnlyIn(t, message.String())
		st.awaitOnlyIn(t, report)
		alice.get(path("v3", "directory", "room", alias)).refused(404, "M_NOT_FOUND")
		if listing := alice.get(path("v3", "publicRooms")).ok().Raw; strings.Contains(listing, room.String()) {
			t.Errorf("the room is still listed: %s", listing)
		}
		if _, err := bob.JoinRoom(bob.ctx, room.String(), nil); err == nil {
			t.Error("the room can still be joined")
		}

		var dangling int
		check(t, st.dbs["rooms"].QueryRow(`SELECT COUNT(*) FROM roomserver_events WHERE state_snapshot_nid <> 0
			AND state_snapshot_nid NOT IN (SELECT state_snapshot_nid FROM roomserver_state_snapshots)`).Scan(&dangling))
		if events := alice.timeline(older); dangling > 0 || events[len(events)-1].Type.Type != matrix.TypeCreate {
			t.Errorf("%d events of other rooms have lost their state; the older room begins with %s", dangling, events[len(events)-1].Type)
		}
		remote.join(older)
	})

	t.Run("a room that a deactivated user had left goes", func(t *testing.T) {
		bob := s.register(t, "bob")
		room := bob.createRoom("10")
		bob.leave(room)
		// A join that reached the hook after the deactivation would have the room
		// forgotten. The feed is in order, so by carol's leave it has had his.
		alice, carol := owner.in(t), s.register(t, "carol")
		other := alice.createRoom("10")
		carol.deactivate()
		alice.invite(other, carol)
		alice.awaitDeactivated(other, carol.UserID)

		bob.deactivate()
		st.awaitOnlyIn(t, room.String())
	})

	t.Run("another server's room goes, stays there, and can be joined again", func(t *testing.T) {
		alice, remote := owner.in(t), remote.in(t)
		room := remote.createRoom("10", alice)
		message := alice.say(room, "from before")
		remote.event(room, message)
		alice.abandon(room)
		st.awaitPurged(t, room)
		remote.awaitMembership(room, alice.UserID, "leave")
		remote.wantIntact(room, message)

		alice.join(room)
		alice.awaitJoined(room)
		alice.wantIntact(room, remote.say(room, "welcome back"))
		remote.wantIntact(room, alice.say(room, "thanks"))
	})

	t.Run("another server's invite goes once it is rejected and forgotten", func(t *testing.T) {
		alice, remote := owner.in(t), remote.in(t)
		room := remote.createRoom("10")
		remote.invite(room, alice)
		alice.awaitSync("", "the invite", func(res *mautrix.RespSync) bool { return res.Rooms.Invite[room] != nil })
		alice.abandon(room)
		st.awaitPurged(t, room)
	})

	t.Run("a device that was offline hears no more of the room, and goes on syncing", func(t *testing.T) {
		bob := s.register(t, "bob")
		phone := must(s.login(t, bob.UserID, password))(t)
		kept, room, secret := bob.createRoom("10"), bob.createRoom("10"), rand.Text()
		check(t, bob.AddTag(bob.ctx, kept, "m.favourite", 0.5))
		phone.event(room, bob.say(room, secret))
		since := phone.awaitJoined(room) // a position that only the purged room's events had reached

		check(t, bob.AddTag(bob.ctx, room, "m.favourite", 0.5))
		bob.say(room, secret)
		bob.abandon(room)
		st.awaitPurged(t, room)
		for _, restart := range []bool{false, true} {
			if restart {
				s.stop()
				s.start()
			}
			for _, from := range []string{"", "?since=" + since, "?full_state=true&since=" + since} {
				if body := phone.get(path("v3", "sync") + from).ok().Raw; strings.Contains(body, room.String()) {
					t.Errorf("/sync%s has the room: %s", from, body)
				}
			}
		}
		message := bob.say(kept, "news")
		phone.awaitSync(since, "the news", func(res *mautrix.RespSync) bool {
			joined := res.Rooms.Join[kept]
			return joined != nil && len(joined.Timeline.Events) == 1 && joined.Timeline.Events[0].ID == message
		})
		phone.get(path("v3", "rooms", room, "messages")+"?dir=b").refused(403, "M_FORBIDDEN")
		if r := phone.do("PUT", path("v3", "rooms", room, "send", "m.room.message", "t1"), `{"body":"anyone?"}`); r.status/100 != 4 {
			t.Errorf("sending into the room gives %d %s, want a refusal", r.status, r.Raw)
		}
		bob.get(path("v3", "user", bob.UserID, "rooms", kept, "tags")).is(`{"tags":{"m.favourite":{"order":0.5}}}`)
	})

	t.Run("SIGKILL between the roomserver and sync leaves nothing half done", func(t *testing.T) {
		alice, secret, name := owner.in(t), rand.Text(), rand.Text()
		kept, room := alice.createRoom("10"), alice.createRoom("10")
		alice.setState(kept, "org.example.shared", "shared", `{"a":1}`)
		alice.setState(room, "org.example.shared", "shared", `{"a":2}`)
		alice.setState(room, "org.example."+name, name, `{"a":3}`)
		alice.event(room, alice.say(room, secret))
		mend := st.failDeletes(t, "sync", "syncapi_output_room_events")
		alice.abandon(room)
		st.awaitOnlyIn(t, secret, "syncapi_output_room_events.headered_event_json")

		s.kill()
		mend()
		s.start()
		st.awaitPurged(t, room)
		st.awaitOnlyIn(t, secret)
		st.awaitOnlyIn(t, name) // as a state key and as an event type, which go at a start
		alice.get(path("v3", "rooms", kept, "state", "org.example.shared", "shared")).is(`{"a":1}`)
	})

	t.Run("nobody joins a room that is half purged", func(t *testing.T) {
		alice, remote, secret := owner.in(t), remote.in(t), rand.Text()
		room := remote.createRoom("10", alice)
		alice.event(room, remote.say(room, secret))
		mend := st.failDeletes(t, "sync", "syncapi_output_room_events")
		alice.abandon(room)
		st.awaitOnlyIn(t, secret, "syncapi_output_room_events.headered_event_json")
		remote.awaitMembership(room, alice.UserID, "leave")
		if _, err := alice.JoinRoom(alice.ctx, room.String(), nil); err == nil {
			t.Fatal("the join succeeded")
		}
		mend()
		alice.join(room)
		alice.wantIntact(room, remote.say(room, "welcome back"))
	})
}

// The library's last check and the host's purge are two steps, and a join can
// come in between.
func TestPurgeAgainstAJoin(t *testing.T) {
	t.Parallel()
	var host *adapters.Host
	here := behindProxy(t, func(flags []string) *server {
		r := serveHere(t, flags)
		host = r.host
		return &server{tb: t, url: r.url, federation: r.federation}
	})
	far := startPeer(t, sqlite, "-stock")
	alice, remote := here.register(t, "alice"), far.register(t, "remote")
	room := remote.createRoom("10", alice)
	message := alice.say(room, "to be kept")
	alice.abandon(room)
	remote.awaitMembership(room, alice.UserID, "leave")
	entries := func() (ids []matrix.EventID) {
		for e, err := range host.History(t.Context(), matrix.RoomID(room), matrix.HistoryQuery{Type: matrix.TypeMember, Key: alice.UserID.String()}) {
			if check(t, err); e.Membership().Active() {
				ids = append(ids, e.ID)
			}
		}
		return ids
	}
	seen := entries()
	refused := func(when string) {
		t.Helper()
		if err := host.PurgeRoom(t.Context(), matrix.RoomID(room), seen); !strings.Contains(fmt.Sprint(err), "entering the room") {
			t.Fatalf("%s, the purge gives %v", when, err)
		}
	}

	joined := make(chan error, 1)
	release := far.hold(t, `"membership":"join"`, func() {
		go func() {
			_, err := alice.JoinRoom(alice.ctx, room.String(), nil)
			joined <- err
		}()
	})
	refused("while a join waits for the other server")
	release()
	check(t, <-joined)
	alice.awaitJoined(room)
	refused("after the join")
	alice.wantIntact(room, message)

	alice.abandon(room)
	refused("after the join and another leave")
	eventually(t, func() error { return host.PurgeRoom(t.Context(), matrix.RoomID(room), entries()) })
	if left := entries(); len(left) > 0 {
		t.Errorf("the room is still there, with %q", left)
	}
}

func TestAPurgeThatKeepsFailingClosesOnlyItsOwnRoom(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, db database) {
		r := serveHere(t, db(t))
		s, host := &server{tb: t, url: r.url}, r.host
		alice, bob := s.register(t, "alice"), s.register(t, "bob")
		gone, other := alice.createRoom("10"), alice.createRoom("10")
		seen := []matrix.EventID{matrix.EventID(alice.joinOf(gone, alice))}
		alice.abandon(gone)
		rename := func(from, to string) {
			check(t, host.Write(host.RoomDB, func(tx *sql.Tx) error {
				_, err := tx.Exec(`ALTER TABLE ` + from + ` RENAME TO ` + to)
				return err
			}))
		}
		const table = "roomserver_reported_events" // which Dendrite can do without
		rename(table, "mislaid")
		eventually(t, func() error {
			err := host.PurgeRoom(t.Context(), matrix.RoomID(gone), seen)
			return holds(strings.Contains(fmt.Sprint(err), table), "the purge gives %v", err)
		})

		bob.join(other)
		join := func() error {
			_, _, err := host.RoomserverAPI.PerformJoin(t.Context(), &rooms.PerformJoinRequest{RoomIDOrAlias: gone.String(), UserID: bob.UserID.String()})
			return err
		}
		if err := join(); !strings.Contains(fmt.Sprint(err), "finishing a purge") {
			t.Errorf("a join of the half-purged room gives %v", err)
		}
		rename("mislaid", table)
		if err := join(); err == nil || strings.Contains(err.Error(), "finishing a purge") {
			t.Errorf("once the purge can finish, a join of the room gives %v", err)
		}
	})
}

// A slowInput calls stall before it queues an event that contains a text.
type slowInput struct {
	rooms.RoomserverInternalAPI
	text  string
	stall func()
}

func (s slowInput) InputRoomEvents(ctx context.Context, req *rooms.InputRoomEventsRequest, res *rooms.InputRoomEventsResponse) {
	for _, input := range req.InputRoomEvents {
		if strings.Contains(string(input.Event.Content()), s.text) {
			s.stall()
		}
	}
	s.RoomserverInternalAPI.InputRoomEvents(ctx, req, res)
}

// Another server's message can come long after the last user's leave. If the
// roomserver took it during the purge, it would store it for a room that has gone.
func TestPurgeAgainstALateMessage(t *testing.T) {
	t.Parallel()
	var host *adapters.Host
	secret, arrived, resume := rand.Text(), make(chan struct{}), make(chan struct{})
	release := sync.OnceFunc(func() { close(resume) })
	defer release()
	here := behindProxy(t, func(flags []string) *server {
		r := servePrepared(t, flags, func(s *homeserver.Server) {
			s.RoomserverAPI = slowInput{s.RoomserverAPI, secret, sync.OnceFunc(func() { close(arrived); <-resume })}
		})
		host = r.host
		return &server{tb: t, url: r.url, federation: r.federation}
	})
	alice, remote := here.register(t, "alice"), startPeer(t, sqlite, "-stock").register(t, "remote")
	room := remote.createRoom("10", alice)
	remote.awaitMembership(room, alice.UserID, "join")
	seen := []matrix.EventID{matrix.EventID(alice.joinOf(room, alice))}
	deliver := here.hold(t, secret, func() { remote.say(room, secret) })
	alice.abandon(room)
	deliver()
	select {
	case <-arrived:
	case <-time.After(patience):
		t.Fatal("the message has not arrived")
	}

	if err := host.PurgeRoom(t.Context(), matrix.RoomID(room), seen); !strings.Contains(fmt.Sprint(err), "entering the room") {
		t.Fatalf("while a message is being queued, the purge gives %v", err)
	}
	release()
	eventually(t, func() error { return host.PurgeRoom(t.Context(), matrix.RoomID(room), seen) })
}

// This follows the README's steps for what outlasts the live rows.
func TestAnOperatorCanClearTheDisk(t *testing.T) {
	t.Parallel()
	s := startServer(t, sqlite, "-search", "-purge-after", purgeAfter.String())
	st, dir, alice, secret := s.storage(t), s.flag("-data"), s.register(t, "alice"), strings.ToLower(rand.Text())
	kept, room := alice.createRoom("10"), alice.createRoom("10")
	alice.say(kept, "a needle to find")
	alice.say(room, secret)
	redacted := alice.say(kept, secret)
	eventually(t, func() error { return holds(strings.Count(alice.search(secret).Raw, `"rank"`) == 2, "not indexed") })
	alice.redact(kept, redacted)
	alice.abandon(room)
	st.awaitPurged(t, room)
	st.awaitOnlyIn(t, secret)
	s.stop()
	disk := storage{places: []iter.Seq2[lethetest.Place, error]{lethetest.FilePlaces(os.DirFS(dir))}}
	files := disk.holding(t, secret)
	if len(files) == 0 {
		t.Fatal("there is nothing to clear")
	}
	t.Logf("before the clearing, the text is in %q", files)

	for _, db := range st.dbs {
		must(db.Exec(`VACUUM; PRAGMA wal_checkpoint(TRUNCATE);`))(t)
	}
	for _, name := range []string{"search", "jetstream"} {
		check(t, os.RemoveAll(filepath.Join(dir, name)))
	}
	s.start()
	eventually(t, func() error {
		return holds(strings.Contains(alice.search("needle").Raw, "a needle to find"), "the index is not built again")
	})
	alice.wantIntact(kept, alice.say(kept, "still working"))
	s.stop()
	if files := disk.holding(t, secret); len(files) > 0 {
		t.Errorf("the text is still in %q", files)
	}
}
