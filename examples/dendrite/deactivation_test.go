package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

var deactivatePath = path("v3", "account", "deactivate")

// wantLocked requires, with no wait, that the device's token and the account's
// password are dead.
func (s *server) wantLocked(u user) {
	u.tb.Helper()
	if _, err := u.Whoami(u.ctx); !errors.Is(err, mautrix.MUnknownToken) {
		u.tb.Errorf("the token gives %v, want M_UNKNOWN_TOKEN", err)
	}
	if _, err := s.login(u.tb, u.UserID, password); !errors.Is(err, mautrix.MForbidden) {
		u.tb.Errorf("logging in gives %v, want M_FORBIDDEN", err)
	}
}

// challenged requires the 401 of interactive authentication.
func (r reply) challenged(code string) {
	r.tb.Helper()
	if r.status != 401 || r.Get("flows").Raw != `[{"stages":["m.login.password"]}]` ||
		!r.Get("params").IsObject() || r.Get("session").Type != gjson.String || r.Get("errcode").Str != code {
		r.tb.Errorf("%s: %d %s, want a challenge with errcode %q", r.request, r.status, r.Raw, code)
	}
}

func TestDeactivation(t *testing.T) { onEachDatabase(t, testDeactivation) }

func testDeactivation(t *testing.T, db database) {
	s := startServer(t, db)
	owner := s.register(t, "alice")

	inEachVersion(t, "every room is left with the marker, and a ban stays", func(t *testing.T, version string) {
		alice, bob := owner.in(t), s.register(t, "bob")
		phone := must(s.login(t, bob.UserID, password))(t)
		joined, banned := alice.createRoom(version, bob), alice.createRoom(version, bob)
		invited, knocked := alice.createRoom(version), alice.createRoom(version)
		must(alice.BanUser(alice.ctx, banned, &mautrix.ReqBanUser{UserID: bob.UserID}))(t)
		alice.invite(invited, bob)
		alice.setState(knocked, "m.room.join_rules", "", `{"join_rule":"knock"}`)
		bob.setState(knocked, "m.room.member", bob.UserID.String(), `{"membership":"knock"}`)
		message := bob.say(joined, "goodbye")

		bob.deactivate().is(`{"id_server_unbind_result":"success"}`)
		s.wantLocked(bob)
		s.wantLocked(phone)

		for _, room := range []id.RoomID{joined, invited, knocked} {
			alice.awaitDeactivated(room, bob.UserID)
		}
		alice.awaitMembership(banned, bob.UserID, "ban")
		newcomer := s.register(t, "carol")
		newcomer.join(joined)
		newcomer.wantIntact(joined, message) // no erasure was asked for
	})

	t.Run("a later invite is refused", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom("10")
		bob.deactivate()
		alice.invite(room, bob)
		alice.awaitDeactivated(room, bob.UserID)
	})

	t.Run("the credentials name the account when there is no token", func(t *testing.T) {
		bob, stranger := s.register(t, "bob"), s.anonymous(t)
		stranger.do("POST", deactivatePath, "").challenged("")
		stranger.do("POST", path("r0", "account", "deactivate"), "{"+passwordAuth(bob.UserID, password)+"}").ok()
		s.wantLocked(bob)
	})

	t.Run("an OpenID token dies too", func(t *testing.T) {
		p := startPeer(t, db)
		bob := p.register(t, "bob")
		token := bob.do("POST", path("v3", "user", bob.UserID, "openid", "request_token"), "{}").ok().Get("access_token").Str
		userinfo := "/_matrix/federation/v1/openid/userinfo?access_token=" + token
		p.anonymous(t).get(userinfo).ok()
		bob.deactivate()
		p.anonymous(t).get(userinfo).refused(401, "M_UNKNOWN_TOKEN")
	})

	t.Run("redactions go out before the leave", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom("11", bob)
		parent := bob.say(room, "parent")
		children := bob.relateMany(room, parent, 20)
		bob.redact(room, parent, "*")
		bob.deactivate()
		alice.awaitDeactivated(room, bob.UserID)
		alice.awaitRedacted(room, children...)
	})

	t.Run("a refused request changes nothing", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		guest, forged := s.anonymous(t), s.anonymous(t)
		res, _, err := guest.RegisterGuest(guest.ctx, &mautrix.ReqRegister[any]{})
		check(t, err)
		guest.AccessToken, forged.AccessToken = res.AccessToken, "no-such-token"
		right := "{" + passwordAuth(bob.UserID, password) + "}"

		bob.do("POST", deactivatePath, "{}").challenged("")
		for _, wrong := range []string{
			passwordAuth(bob.UserID, "wrong"), passwordAuth(bob.UserID, ""), passwordAuth(bob.UserID, strings.Repeat("long", 50)),
		} {
			bob.do("POST", deactivatePath, "{"+wrong+"}").challenged("M_FORBIDDEN")
		}
		for _, nobody := range []id.UserID{"@nobody:localhost", id.NewUserID(bob.UserID.Localpart(), "127.0.0.1"), res.UserID} {
			s.anonymous(t).do("POST", deactivatePath, "{"+passwordAuth(nobody, password)+"}").challenged("M_FORBIDDEN")
		}
		alice.do("POST", deactivatePath, right).refused(403, "M_FORBIDDEN") // her token, his password
		forged.do("POST", deactivatePath, right).refused(401, "M_UNKNOWN_TOKEN")
		guest.do("POST", deactivatePath, "{}").refused(403, "M_GUEST_ACCESS_FORBIDDEN")
		bob.do("POST", deactivatePath, fmt.Sprintf(`{"erase":"yes",%s}`, passwordAuth(bob.UserID, password))).refused(400, "M_BAD_JSON")
		for _, u := range []user{alice, bob, guest} {
			must(u.Whoami(u.ctx))(t)
		}
	})
}

func TestErasure(t *testing.T) { onEachDatabase(t, testErasure) }

func testErasure(t *testing.T, db database) {
	s := startServer(t, db, "-search")

	inEachVersion(t, "newcomers get copies on every route, and members keep the originals", func(t *testing.T, version string) {
		alice, bob, early, late := s.register(t, "alice"), s.register(t, "bob"), s.register(t, "carol"), s.register(t, "dave")
		secret := "secret" + version
		check(t, bob.SetDisplayName(bob.ctx, secret+" name"))
		room := bob.createRoom(version, alice)
		bob.setState(room, "m.room.name", "", `{"name":"the room's name"}`)
		root := alice.say(room, "a question")
		message := bob.relate(room, root, "m.thread", secret+" answer")
		bob.relate(room, message, "m.replace", secret+" edit")
		early.join(room) // after the message, but before the erasure

		bob.deactivate(`"erase":true`)
		late.join(room)
		alice.awaitDeactivated(room, bob.UserID)
		late.event(room, alice.say(room, "welcome"))

		for _, route := range []string{
			path("v3", "sync"),
			path("v3", "sync") + `?filter={"event_format":"federation"}`,
			path("v3", "rooms", room, "messages") + "?dir=b&limit=100",
			path("r0", "rooms", room, "messages") + "?dir=f&limit=100&from=t0_0",
			path("v3", "rooms", room, "event", message),
			path("v3", "rooms", room, "context", root),
			path("v3", "rooms", room, "context", message),
			path("v1", "rooms", room, "relations", root),
			path("unstable", "rooms", room, "relations", message, "m.replace"),
		} {
			if body := late.get(route).ok().Raw; strings.Contains(body, secret) {
				t.Errorf("%s leaks to a newcomer: %s", route, body)
			}
			for _, member := range []user{alice, early} {
				if body := member.get(route).ok().Raw; !strings.Contains(body, secret) {
					t.Errorf("%s hides from %s: %s", route, member.UserID, body)
				}
			}
		}
		// These show his name as the prev_content of his leave, if at all.
		for _, route := range []string{path("v3", "rooms", room, "members"), path("v3", "rooms", room, "state")} {
			if body := late.get(route).ok().Raw; strings.Contains(body, secret) {
				t.Errorf("%s leaks to a newcomer: %s", route, body)
			}
		}
		eventually(t, func() error {
			return holds(strings.Contains(alice.search(secret).Raw, secret+" edit"), "alice finds nothing")
		})
		if body := late.search(secret).Raw; strings.Contains(body, secret+" ") {
			t.Errorf("a search leaks to a newcomer: %s", body)
		}

		if e := late.event(room, message); e.Get("content").Raw != `{}` || e.Get("sender").Str != bob.UserID.String() {
			t.Errorf("the copy is %s", e.Raw)
		}
		late.get(path("v3", "rooms", room, "state", "m.room.name")).is(`{"name":"the room's name"}`)
		if count := late.redactions(room); len(count) > 0 {
			t.Errorf("redactions were sent: %v", count)
		}
		eventually(t, func() error {
			profile := late.get(path("v3", "profile", bob.UserID))
			return holds(!strings.Contains(profile.Raw, secret), "the profile is still %s", profile.Raw)
		})
	})

	t.Run("a world-readable room shows copies to outsiders", func(t *testing.T) {
		alice, bob, carol := s.register(t, "alice"), s.register(t, "bob"), s.register(t, "carol")
		room := alice.createRoom("10", bob)
		alice.setState(room, "m.room.history_visibility", "", `{"history_visibility":"world_readable"}`)
		message := bob.say(room, "for all to see")
		carol.wantIntact(room, message)
		bob.deactivate(`"erase":true`)
		if e := carol.event(room, message); e.Get("content").Raw != `{}` {
			t.Errorf("someone who never joined gets %s", e.Raw)
		}
		alice.wantIntact(room, message)
	})
}
