package main

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lethe/lethe/examples/tutorial/homeserver"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

func TestAThreadIsHiddenFromThe200On(t *testing.T) {
	t.Parallel()
	s := newSite(t).start()
	s.stop() // so that no redaction of the reply is sent
	alice, bob := s.register(), s.register()
	room := s.publicRoom(alice, bob)
	root := s.say(alice, room)
	reply := s.reply(bob, room, root)

	sent := s.do(alice.Token, path("PUT /rooms/%s/redact/%s/t1", room, root), `{"with_rel_types":["m.thread"]}`).eventID()
	if got := s.read(bob, room, reply).want(200); got.Get("content.body").Exists() || s.redacted(bob, room, reply) {
		t.Errorf("want the reply hidden, and not yet redacted: %s", got.Raw)
	}
	for user, want := range map[lethetest.User]string{alice: "t1", bob: ""} {
		if got := s.read(user, room, sent).Get("unsigned.transaction_id").Str; got != want {
			t.Errorf("the redaction has the transaction ID %q, want %q", got, want)
		}
	}
}

func TestTheFeedGoesOnWhereItStopped(t *testing.T) {
	t.Parallel()
	s := newSite(t).start()
	alice := s.register()
	room := s.publicRoom(alice)
	await(t, "the feed has saved its cursor", func() bool {
		cursor, err := s.host.Feed(s.lethe).Load(t.Context())
		check(t, err)
		return cursor == position(s)
	})
	s.stop()
	missed := s.say(alice, room)

	restarted := openSite(t, s.server.Config)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var got []matrix.EventID
	feed := restarted.host.Feed(s.lethe)
	feed.Hook = func(_ context.Context, e matrix.Event) error {
		got = append(got, e.ID)
		cancel()
		return nil
	}
	check(t, feed.Run(ctx))
	if len(got) != 1 || got[0] != missed {
		t.Errorf("after a restart the hook got %v, want only %s", got, missed)
	}
}

func position(s *site) int64 {
	at, err := s.host.Position(s.t.Context())
	check(s.t, err)
	return at
}

func TestAPurgeSparesANewcomerAndReusesNoPosition(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	alice, bob := s.register(), s.register()
	other, room := s.publicRoom(alice), s.publicRoom(alice)
	members := func() (ids []matrix.EventID) {
		for e, err := range s.host.History(t.Context(), room, matrix.HistoryQuery{Type: matrix.TypeMember, Server: "example.org"}) {
			check(t, err)
			ids = append(ids, e.ID)
		}
		return ids
	}
	seen := members()
	s.do(bob.Token, path("POST /rooms/%s/join", room), "{}").want(200)
	if err := s.host.Purge(t.Context(), room, seen); err == nil || len(members()) != 2 {
		t.Fatalf("a purge that has not seen a join gives %v, and leaves %v", err, members())
	}

	before := position(s)
	check(t, s.host.Purge(t.Context(), room, members()))
	if after := position(s); after != before || len(members()) > 0 {
		t.Fatalf("the purge moved the position from %d to %d, and left %v", before, after, members())
	}
	events, err := s.host.Events(t.Context(), other, []matrix.EventID{s.say(alice, other)})
	check(t, err)
	if events[0].Position <= before {
		t.Errorf("the next event has position %d, and %d was in use", events[0].Position, before)
	}
}

func TestAModeratorRedactsWhatASpammerSent(t *testing.T) {
	t.Parallel()
	s := newSite(t).start()
	alice, spammer := s.register(), s.register()
	room := s.publicRoom(alice, spammer)
	first, innocent, second := s.say(spammer, room), s.say(alice, room), s.say(spammer, room)
	s.do(alice.Token, path("POST /_matrix/client/v1/rooms/%s/redact/user/%s", room, spammer.ID), "{}").want(200)
	for event, want := range map[matrix.EventID]bool{first: true, innocent: false, second: true} {
		if got := s.redacted(alice, room, event); got != want {
			t.Errorf("%s is redacted: %t, want %t", event, got, want)
		}
	}
}

func TestLoginsAndDeactivationsShareALimitOnGuesses(t *testing.T) {
	t.Parallel()
	s := newSite(t).start()
	alice := s.register() // the first attempt
	s.server.GuessesPerMinute, alice.Password = 3, "a wrong guess"
	s.do("", "POST /login", loginOf(alice)).want(403)
	s.do("", "POST /account/deactivate", `{"auth":`+loginOf(alice)+`}`).want(401)
	s.do("", "POST /account/deactivate", `{"auth":`+loginOf(alice)+`}`).want(429)
	s.do("", "POST /login", loginOf(alice)).want(429)
}

func TestNoSecretIsStoredOrLogged(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	s := openSite(t, homeserver.Config{Path: filepath.Join(t.TempDir(), "a?b#c%.db"), Logger: logger}).start()
	alice := s.register()
	holdsSecret := func(text string) bool {
		return strings.Contains(text, alice.Password) || strings.Contains(text, alice.Token)
	}
	for place, err := range lethetest.SQLPlaces(t.Context(), s.server.DB) {
		if check(t, err); holdsSecret(string(place.Data)) {
			t.Errorf("%s holds a secret", place.Name)
		}
	}
	_, err := os.Stat(s.server.Path)
	check(t, err)

	s.stop()
	check(t, s.server.DB.Close()) // so that every request fails, and is logged
	s.do("", "POST /login", loginOf(alice)).want(500)
	s.do("", "GET /account/whoami?access_token="+alice.Token, "").want(500)
	s.do("", "POST /account/deactivate?access_token="+alice.Token, `{"auth":`+loginOf(alice)+`}`).want(500)
	if strings.Count(log.String(), "database is closed") < 3 || holdsSecret(log.String()) {
		t.Errorf("want three failures in the log, and no secret:\n%s", &log)
	}
}

func TestTheReadmeCountsTheAdapters(t *testing.T) {
	count := 0
	for _, name := range []string{"adapters", "feed", "accountdata", "redaction", "membership", "erasure", "deactivation"} {
		code, err := os.ReadFile("adapters/" + name + ".go")
		check(t, err)
		code = regexp.MustCompile(`(?ms)^import \(.*?^\)`).ReplaceAll(code, nil)
		count += len(regexp.MustCompile(`(?m)^[ \t]*[^/\s]`).FindAll(code, -1))
	}
	readme, err := os.ReadFile("README.md")
	check(t, err)
	if want := fmt.Sprintf("**%d lines**", count); !bytes.Contains(readme, []byte(want)) {
		t.Errorf("README.md does not say %s", want)
	}
}
