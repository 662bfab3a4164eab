package main

import (
	"crypto/rand"
	"fmt"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

const purgeAfter = 200 * time.Millisecond

func TestResidue(t *testing.T) { onEachDatabase(t, testResidue) }

func testResidue(t *testing.T, db database) {
	identity := startIdentityServer(t)
	s := startPeer(t, db, "-purge-after", purgeAfter.String(), "-erase-media", "-identity-server", identity.host, "-identity-ca", identity.ca)
	st := s.storage(t)

	t.Run("the suite", func(t *testing.T) {
		f, clients := fixture(t, s.server, nil, user{}), map[matrix.UserID]user{}
		register := f.NewUser
		f.NewUser = func() lethetest.User {
			account, u := register(), s.anonymous(t)
			u.AccessToken, clients[account.ID] = account.Token, u
			return account
		}
		f.Bind = func(account matrix.UserID, b deactivation.Binding) {
			clients[account].addEmail(b.Address, identity, true)
		}
		localpart := func(u lethetest.User) string { return id.UserID(u.ID).Localpart() }
		lethetest.TestResidue(t, lethetest.Residue{
			Handler: httputil.NewSingleHostReverseProxy(must(url.Parse(s.url))(t)), Storage: st.places,
			PurgeAfter: purgeAfter, ErasesUploads: true, FreesContacts: true,
			Skip: []string{
				"presence",    // which is off in this server
				"a state key", // which goes at the next start: see TestPurge
			},
			Extra: map[string]func(lethetest.User, string) string{
				"the password's hash": func(u lethetest.User, _ string) (hash string) {
					check(t, st.dbs["users"].QueryRow(`SELECT password_hash FROM userapi_accounts WHERE localpart = $1`, localpart(u)).Scan(&hash))
					return hash
				},
				"a visit": func(u lethetest.User, word string) string { // which Dendrite records every few hours
					must(st.dbs["users"].Exec(`INSERT INTO userapi_daily_visits VALUES ($1, 'DEVICE', 1, $2)`, localpart(u), word))(t)
					return word
				},
				"a pusher": func(u lethetest.User, word string) string { // of a kind that Dendrite never calls
					clients[u.ID].do("POST", path("v3", "pushers", "set"), `{"kind":"email","app_id":"m.email","pushkey":"`+word+`","data":{}}`).ok()
					return word
				},
				"an OpenID token": func(u lethetest.User, _ string) string {
					return clients[u.ID].do("POST", path("v3", "user", u.ID, "openid", "request_token"), "{}").ok().Get("access_token").Str
				},
			},
		}, f)
	})

	inEachVersion(t, "redacted state is served neither as state nor as prev_content", func(t *testing.T, version string) {
		alice, newcomer, invitee, secret := s.register(t, "alice"), s.register(t, "bob"), s.register(t, "carol"), rand.Text()
		room := alice.createRoom(version)
		name := func(name string) id.EventID {
			return alice.setState(room, "m.room.member", alice.UserID.String(), `{"membership":"join","displayname":"`+name+`"}`)
		}
		targets := []id.EventID{
			alice.setState(room, "m.room.topic", "", `{"topic":"`+secret+`"}`),
			alice.setState(room, "m.room.name", "", `{"name":"`+secret+`"}`),
			name(secret),
		}
		name("second name")
		name("third name")
		alice.setState(room, "m.room.avatar", "", `{"url":"mxc://localhost/picture"}`)
		alice.invite(room, invitee)
		for _, target := range targets {
			alice.redact(room, target)
		}
		var last id.EventID
		for range 21 { // more than the timeline of a sync
			last = alice.say(room, "later")
		}
		newcomer.join(room)
		for _, route := range []string{
			path("v3", "sync"), path("v3", "rooms", room, "context", last), path("v3", "rooms", room, "state"),
			path("v3", "rooms", room, "members"), path("v3", "rooms", room, "messages") + "?dir=b&limit=100",
		} {
			eventually(t, func() error {
				return holds(!strings.Contains(newcomer.get(route).ok().Raw, secret), "%s serves what was redacted", route)
			})
		}
		st.awaitOnlyIn(t, secret)

		state := newcomer.get(path("v3", "sync")).ok().Get("rooms.join").Map()[room.String()].Get("state.events")
		if topic := state.Get(`#(type=="m.room.topic")`); !isRedacted(topic) || topic.Get("unsigned.redacted_because.event_id").Str == "" ||
			topic.Get("unsigned.redacted_because.[type,content.reason]").Raw != `["m.room.redaction","tidying up"]` {
			t.Errorf("the topic is not marked as redacted: %s", topic.Raw)
		}
		if member := state.Get(fmt.Sprintf(`#(state_key==%q)`, alice.UserID)); member.Get("unsigned.prev_content.displayname").Str != "second name" {
			t.Errorf("prev_content that nobody redacted has gone: %s", member.Raw)
		}
		if invite := invitee.get(path("v3", "sync")).ok().Get("rooms.invite").Raw; !strings.Contains(invite, "mxc://localhost/picture") {
			t.Errorf("the invite has lost state that nobody redacted: %s", invite)
		}
	})

	t.Run("what is stored for an erased user before their leave goes too", func(t *testing.T) {
		alice, bob := s.register(t, "alice"), s.register(t, "bob")
		room := alice.createRoom("10", bob)
		sendToDevice := func() (text string) {
			text = rand.Text()
			alice.do("PUT", path("v3", "sendToDevice", "org.example.note", rand.Text()),
				fmt.Sprintf(`{"messages":{%q:{%q:{"text":%q}}}}`, bob.UserID, bob.DeviceID, text)).ok()
			st.awaitOnlyIn(t, text, "syncapi_send_to_device.content")
			return text
		}
		parent := bob.say(room, "parent")
		bob.relate(room, parent, "m.thread", "child")
		before := sendToDevice()
		release := s.holdRedactions(t, parent) // and with them the leave
		bob.redact(room, parent, "*")
		bob.deactivate(`"erase":true`)
		st.awaitOnlyIn(t, before)
		after := sendToDevice()
		release()
		st.awaitOnlyIn(t, after)
	})

	t.Run("only the account and what belongs to rooms still name an erased user", func(t *testing.T) {
		alice, bob := s.register(t, "alice"), s.register(t, "erased")
		room := alice.createRoom("10", bob)
		check(t, bob.MarkRead(bob.ctx, room, alice.say(room, "read")))
		alice.say(room, "unread")
		eventually(t, func() error {
			places := st.holding(t, bob.UserID.Localpart())
			return holds(slices.Contains(places, "syncapi_receipts.user_id") && slices.Contains(places, "userapi_notifications.localpart"), "only in %q", places)
		})
		bob.deactivate(`"erase":true`)
		alice.awaitDeactivated(room, bob.UserID)
		st.awaitOnlyIn(t, bob.UserID.Localpart(),
			"adapter_events.sender", "keyserver_key_changes.user_id",
			"lethe_deactivations.user_id", "lethe_erasures.user_id", "lethe_forgets.user_id",
			"roomserver_event_json.event_json", "roomserver_event_state_keys.event_state_key",
			"syncapi_account_data_type.user_id", // of tombstones
			"syncapi_current_room_state.headered_event_json", "syncapi_current_room_state.sender", "syncapi_current_room_state.state_key",
			"syncapi_memberships.user_id", "syncapi_output_room_events.headered_event_json", "syncapi_output_room_events.sender",
			"userapi_account_datas.localpart", "userapi_accounts.localpart", "userapi_profiles.localpart",
		)
		if found := alice.do("POST", path("v3", "user_directory", "search"), `{"search_term":"erased"}`).ok(); found.Get("results.#").Int() > 0 {
			t.Errorf("the directory lists the user: %s", found.Raw)
		}
	})
}
