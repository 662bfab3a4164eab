package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

// These tests run the homeserver without lethe.

func TestTheHomeserverRefuses(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	admin, member, stranger := s.register(), s.register(), s.register()
	room, private := s.publicRoom(admin, member), s.createRoom(admin.Token)
	message := s.say(admin, room)
	state := func(eventType string, key matrix.UserID) string {
		return path("PUT /rooms/%s/state/%s/%s", room, eventType, key)
	}
	send := func(eventType string) string { return path("PUT /rooms/%s/send/%s/1", room, eventType) }

	for _, c := range []struct {
		name        string
		user        lethetest.User
		route, body string
		code        string
	}{
		{"a request without a token", lethetest.User{}, send("m.room.message"), `{}`, "M_MISSING_TOKEN"},
		{"a name that is taken", stranger, "POST /register", `{"password":"long enough","username":"` + string(admin.ID[1:27]) + `"}`, "M_USER_IN_USE"},
		{"a name with a colon", stranger, "POST /register", `{"password":"long enough","username":"a:b"}`, "M_INVALID_USERNAME"},
		{"a short password", stranger, "POST /register", `{"password":"short","username":"a"}`, "M_WEAK_PASSWORD"},
		{"another user's profile", member, path("PUT /profile/%s/displayname", admin.ID), `{}`, "M_FORBIDDEN"},
		{"a stranger's message", stranger, send("m.room.message"), `{}`, "M_FORBIDDEN"},
		{"a stranger's reading", stranger, path("GET /rooms/%s/messages", room), ``, "M_FORBIDDEN"},
		{"a join without an invite", stranger, path("POST /rooms/%s/join", private), `{}`, "M_FORBIDDEN"},
		{"a join for someone else", admin, state("m.room.member", stranger.ID), `{"membership":"join"}`, "M_FORBIDDEN"},
		{"a member's ban", member, state("m.room.member", stranger.ID), `{"membership":"ban"}`, "M_FORBIDDEN"},
		{"a member's kick", member, state("m.room.member", admin.ID), `{"membership":"leave"}`, "M_FORBIDDEN"},
		{"a member's state", member, state("m.room.name", ""), `{}`, "M_FORBIDDEN"},
		{"a member's redaction of another's message", member, send("m.room.redaction"), fmt.Sprintf(`{"redacts":%q}`, message), "M_FORBIDDEN"},
		{"a second create event", admin, state("m.room.create", ""), `{}`, "M_FORBIDDEN"},
		{"a power level that is no number", admin, state("m.room.power_levels", ""), `{"ban":"x"}`, "M_BAD_JSON"},
		{"a body that is not JSON", member, send("m.room.message"), `{`, "M_NOT_JSON"},
		{"content that is no object", member, send("m.room.message"), `null`, "M_BAD_JSON"},
		{"a number out of range", member, send("m.room.message"), `{"n":1e999}`, "M_BAD_JSON"},
		{"content that is too deep", member, send("m.room.message"), strings.Repeat(`{"a":`, 1001) + "1" + strings.Repeat("}", 1001), "M_BAD_JSON"},
		{"content that is too large", member, send("m.room.message"), `{"a":"` + strings.Repeat("x", 64<<10) + `"}`, "M_TOO_LARGE"},
		{"a sync token of another server's", member, "GET /sync?since=x", ``, "M_INVALID_PARAM"},
	} {
		if got := s.do(c.user.Token, c.route, c.body); got.Get("errcode").Str != c.code {
			t.Errorf("%s: got %d %s, want %s", c.name, got.status, got.Raw, c.code)
		}
	}
}

func TestHistoryVisibility(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	alice, bob := s.register(), s.register()
	// Whether Bob reads what was said before his invite, after it, after his join and after his leave.
	for visibility, want := range map[string][4]bool{
		"world_readable": {true, true, true, true},
		"shared":         {true, true, true, false},
		"invited":        {false, true, true, false},
		"joined":         {false, false, true, false},
	} {
		room := s.createRoom(alice.Token)
		s.do(alice.Token, path("PUT /rooms/%s/state/m.room.history_visibility/", room), `{"history_visibility":"`+visibility+`"}`).want(200)
		said := []matrix.EventID{s.say(alice, room)}
		s.do(alice.Token, path("PUT /rooms/%s/state/m.room.member/%s", room, bob.ID), `{"membership":"invite"}`).want(200)
		said = append(said, s.say(alice, room))
		for _, move := range []string{"join", "leave"} {
			s.do(bob.Token, path("POST /rooms/%s/%s", room, move), "{}").want(200)
			said = append(said, s.say(alice, room))
		}
		var got [4]bool
		for i, event := range said {
			got[i] = s.read(bob, room, event).status == 200
		}
		if got != want {
			t.Errorf("%s: got %v, want %v", visibility, got, want)
		}
	}
}

func TestASyncWaitsForNewsAndRepeatsNone(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	alice := s.register()
	room := s.publicRoom(alice)
	since := s.do(alice.Token, "GET /sync", "").want(200).Get("next_batch").Str
	synced := make(chan response)
	go func() { synced <- s.do(alice.Token, "GET /sync?timeout=30000&since="+since, "") }()
	message := s.say(alice, room)
	got := (<-synced).want(200).Get("rooms.join.*.timeline.events.#.event_id").Array()
	if len(got) != 1 || got[0].Str != string(message) {
		t.Errorf("the sync has %v, want only %s", got, message)
	}
}
