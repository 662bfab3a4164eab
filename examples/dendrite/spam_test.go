package main

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"testing"

	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
	"maunium.net/go/mautrix/synapseadmin"
)

// An admin is a user with mautrix's client of the admin API.
type admin struct {
	user
	api *synapseadmin.Client
}

func (u user) asAdmin() admin { return admin{u, &synapseadmin.Client{Client: u.Client}} }

// loginAdmin logs in to the account that the server has just made for -admin.
func (s *server) loginAdmin(tb testing.TB) user {
	tb.Helper()
	printed := regexp.MustCompile(`administrator (@\S+) with the password (\S+)`).FindStringSubmatch(s.greeting)
	if printed == nil {
		tb.Fatalf("no administrator in:\n%s", s.greeting)
	}
	return must(s.login(tb, id.UserID(printed[1]), printed[2]))(tb)
}

func (a admin) startRedacting(sender user, req synapseadmin.ReqRedactUser) string {
	a.tb.Helper()
	return must(a.api.RedactUser(a.ctx, sender.UserID, req))(a.tb).RedactID
}

func (a admin) status(redactID string) synapseadmin.RespRedactUserStatus {
	a.tb.Helper()
	return must(a.api.RedactUserStatus(a.ctx, redactID))(a.tb)
}

// awaitComplete waits for the work to end with just these failures, each with a reason.
func (a admin) awaitComplete(redactID string, failed ...id.EventID) {
	a.tb.Helper()
	var res synapseadmin.RespRedactUserStatus
	eventually(a.tb, func() error {
		res = a.status(redactID)
		return holds(res.Status != "scheduled" && res.Status != "active", "the status is %+v", res)
	})
	got := slices.Sorted(maps.Keys(res.FailedRedactions))
	if slices.Sort(failed); res.Status != "complete" || res.FailedRedactions == nil || !slices.Equal(got, failed) ||
		slices.Contains(slices.Collect(maps.Values(res.FailedRedactions)), "") {
		a.tb.Errorf("the status is %+v, want complete, and reasons for %v", res, failed)
	}
}

// spam sends n messages, and returns them oldest first.
func (u user) spam(room id.RoomID, n int) (events []id.EventID) {
	u.tb.Helper()
	for i := range n {
		events = append(events, u.say(room, fmt.Sprint("spam ", i)))
	}
	return events
}

// joinOf returns the subject's member event, which holds a display name.
func (u user) joinOf(room id.RoomID, subject user) id.EventID {
	u.tb.Helper()
	return id.EventID(u.stateIDs(room)["m.room.member "+subject.UserID.String()])
}

func (u user) ban(room id.RoomID, subject user) {
	u.tb.Helper()
	must(u.BanUser(u.ctx, room, &mautrix.ReqBanUser{UserID: subject.UserID}))(u.tb)
}

// wantRedactedBy waits for the events' redactions, which must be the sender's.
func (u user) wantRedactedBy(sender user, room id.RoomID, events ...id.EventID) {
	u.tb.Helper()
	u.awaitRedacted(room, events...)
	for _, eventID := range events {
		because := u.event(room, eventID).Get("unsigned.redacted_because")
		if because.Get("sender").Str != sender.UserID.String() || because.Get("content.reason").Str != "spam" {
			u.tb.Errorf("%s was redacted by %s, want %s and the reason", eventID, because.Raw, sender.UserID)
		}
	}
}

func TestSpam(t *testing.T) { onEachDatabase(t, testSpam) }

func testSpam(t *testing.T, db database) {
	here, there := startPeer(t, db, "-admin", "root"), startPeer(t, sqlite, "-stock")
	operator := here.loginAdmin(t)

	for route, cleanUp := range map[string]func(root admin, room id.RoomID, spammer user){
		"MSC4194": func(root admin, room id.RoomID, spammer user) {
			res := must(root.UnstableRedactUserEvents(root.ctx, room, spammer.UserID, &mautrix.ReqRedactUser{Reason: "spam"}))(root.tb)
			if res.IsMoreEvents || res.RedactedEvents.Total != 6 || res.RedactedEvents.SoftFailed != 1 {
				root.tb.Errorf("got %+v, want a join, a reaction and four messages, of which one is soft-failed", res)
			}
		},
		"the admin API": func(root admin, _ id.RoomID, spammer user) {
			root.awaitComplete(root.startRedacting(spammer, synapseadmin.ReqRedactUser{Reason: "spam"}))
		},
	} {
		inEachVersion(t, route+" removes a remote spammer's events, soft-failed ones too", func(t *testing.T, version string) {
			root, spammer, witness := operator.in(t), there.register(t, "mallory"), there.register(t, "carol")
			room := root.share(version, spammer, witness)
			innocent := witness.say(room, "innocent")
			spam := append(spammer.spam(room, 3), spammer.relate(room, innocent, "m.annotation", "spam"))
			root.wantIntact(room, spam...)
			join := root.joinOf(room, spammer)
			var last id.EventID
			release := here.hold(t, "a parting shot", func() { last = spammer.say(room, "a parting shot") })
			root.ban(room, spammer)
			release()
			root.event(room, witness.say(room, "after it"))
			root.get(path("v3", "rooms", room, "event", last)).refused(404, "M_NOT_FOUND") // so it was soft-failed

			cleanUp(root.asAdmin(), room, spammer)
			root.wantRedactedBy(root, room, spam...)
			witness.wantRedactedBy(root, room, append(spam, last)...)
			eventually(t, func() error {
				count := witness.redactions(room)
				return holds(len(count) == 6 && count[join] == 1, "the redactions are %v, want those five and the join's", count)
			})
			witness.wantIntact(room, innocent)
			witness.awaitMembership(room, spammer.UserID, "ban")
		})
	}

	t.Run("a bot's loop over its own events ends, and takes no room state", func(t *testing.T) {
		bot, bob := here.register(t, "bot"), here.register(t, "bob")
		if features := must(bot.Versions(bot.ctx))(t).UnstableFeatures; !features["org.matrix.msc4194"] {
			t.Errorf("the features are %v", features)
		}
		room, elsewhere := bot.createRoom("10", bob), bot.createRoom("10")
		topic, his, other := bot.setState(room, "m.room.topic", "", `{"topic":"stays"}`), bob.say(room, "his"), bot.say(elsewhere, "other")
		spam := bot.spam(room, 30)

		var totals []int
		for more := true; more && len(totals) < 10; {
			res := must(bot.UnstableRedactUserEvents(bot.ctx, room, bot.UserID, &mautrix.ReqRedactUser{Reason: "spam", Limit: 12}))(t)
			if more, totals = res.IsMoreEvents, append(totals, res.RedactedEvents.Total); len(totals) == 1 {
				bob.awaitRedacted(room, spam[18:]...) // the newest go first
				bob.wantIntact(room, spam[:18]...)
			}
		}
		if !slices.Equal(totals, []int{12, 12, 7}) {
			t.Errorf("the calls redacted %v, want 30 messages and a join, 12 at a time", totals)
		}
		bob.wantRedactedBy(bot, room, spam...)
		bob.wantIntact(room, topic, his)
		bot.wantIntact(elsewhere, other)
		if res := must(bot.UnstableRedactUserEvents(bot.ctx, room, bot.UserID, nil))(t); res.IsMoreEvents || res.RedactedEvents.Total != 0 {
			t.Errorf("one more call gives %+v", res)
		}
		if _, err := bob.UnstableRedactUserEvents(bob.ctx, room, bot.UserID, nil); !errors.Is(err, mautrix.MForbidden) {
			t.Errorf("an ordinary member gets %v, want M_FORBIDDEN", err)
		}
	})

	t.Run("a banned local user's events go wherever somebody may redact them, and the rest are listed", func(t *testing.T) {
		root, alice, spammer := operator.in(t).asAdmin(), here.register(t, "alice"), here.register(t, "mallory")
		joined, moderated, beyond := alice.createRoom("10", spammer), root.createRoom("11", alice, spammer), alice.createRoom("11", spammer)
		own, banned, stuck := spammer.spam(joined, 3), spammer.spam(moderated, 3), spammer.spam(beyond, 2)
		innocent, join := alice.say(moderated, "innocent"), alice.joinOf(beyond, spammer)
		root.ban(moderated, spammer)
		alice.ban(beyond, spammer)

		root.awaitComplete(root.startRedacting(spammer, synapseadmin.ReqRedactUser{Reason: "spam"}), append(stuck, join)...)
		alice.wantRedactedBy(spammer, joined, own...)
		alice.wantRedactedBy(root.user, moderated, banned...)
		alice.wantIntact(beyond, stuck...)
		alice.wantIntact(moderated, innocent)
	})

	t.Run("the administrator can choose the rooms, the number, the time and the sender", func(t *testing.T) {
		root, spammer := operator.in(t).asAdmin(), here.register(t, "mallory")
		room, other := root.createRoom("10", spammer), root.createRoom("10", spammer)
		spam, spared := spammer.spam(room, 4), spammer.spam(other, 1)

		root.awaitComplete(root.startRedacting(spammer, synapseadmin.ReqRedactUser{Rooms: []id.RoomID{room}, Reason: "spam", Limit: 2, UseAdmin: true}))
		root.wantRedactedBy(root.user, room, spam[2:]...)
		root.wantIntact(room, spam[:2]...)

		at := root.event(room, spam[0]).Get("origin_server_ts").Int()
		body := fmt.Sprintf(`{"rooms":[],"reason":"spam","after_ts":%d,"before_ts":%[1]d}`, at)
		root.awaitComplete(root.do("POST", "/_synapse/admin/v1/user/"+spammer.UserID.String()+"/redact", body).ok().Get("redact_id").Str)
		root.wantRedactedBy(spammer, room, spam[0])
		root.wantIntact(other, spared...) // too late
		if join := root.awaitMembership(room, spammer.UserID, "join"); !join.Get("displayname").Exists() {
			t.Errorf("the join was too early, yet is now %s", join.Raw)
		}
	})

	testOperator(t, here.server, operator)

	t.Run("only an administrator closes somebody else's account", func(t *testing.T) {
		root, alice, spammer := operator.in(t).asAdmin(), here.register(t, "alice"), here.register(t, "mallory")
		room := alice.createRoom("10", spammer)
		message := spammer.say(room, "spam")
		erase := synapseadmin.ReqDeleteUser{Erase: true}
		if err := alice.asAdmin().api.DeactivateAccount(alice.ctx, spammer.UserID, erase); !errors.Is(err, mautrix.MForbidden) {
			t.Errorf("an ordinary user gets %v, want M_FORBIDDEN", err)
		}
		if err := root.api.DeactivateAccount(root.ctx, id.NewUserID("typo", here.name), erase); !errors.Is(err, mautrix.MNotFound) {
			t.Errorf("an unknown account gives %v, want M_NOT_FOUND", err)
		}
		root.get("/_synapse/admin/v1/users/" + root.UserID.String() + "/admin").is(`{"admin":true}`)
		root.get("/_synapse/admin/v1/users/" + alice.UserID.String() + "/admin").is(`{"admin":false}`)
		must(spammer.Whoami(spammer.ctx))(t)

		check(t, root.api.DeactivateAccount(root.ctx, spammer.UserID, erase))
		here.wantLocked(spammer)
		alice.awaitDeactivated(room, spammer.UserID)
		root.join(room)
		root.wantHidden(room, message)
	})
}

// testSpamAndSIGKILL does what a moderation bot does: it asks for the redactions
// and closes the account, without waiting in between.
func testSpamAndSIGKILL(t *testing.T, s *server, root admin, alice user) {
	spammer := s.register(t, "mallory")
	rooms, beyond := []id.RoomID{alice.createRoom("10", spammer), alice.createRoom("11", spammer)}, alice.createRoom("10", spammer)
	spam := [][]id.EventID{spammer.spam(rooms[0], 20), spammer.spam(rooms[1], 20)}
	stuck := append(spammer.spam(beyond, 2), alice.joinOf(beyond, spammer))
	alice.ban(beyond, spammer)

	release := s.holdRedactions(t)
	redactID := root.startRedacting(spammer, synapseadmin.ReqRedactUser{Reason: "spam"})
	check(t, root.api.DeactivateAccount(root.ctx, spammer.UserID, synapseadmin.ReqDeleteUser{}))
	s.kill() // before any redaction
	s.start()
	s.wantLocked(spammer)
	if res := root.status(redactID); res.Status != "scheduled" && res.Status != "active" {
		t.Errorf("with nothing redacted, the status is %+v", res)
	}
	release()
	eventually(t, func() error {
		return holds(len(alice.redactions(rooms[0]))+len(alice.redactions(rooms[1])) > 0, "nothing is redacted")
	})
	s.kill() // most often in the middle of a batch
	s.start()

	root.awaitComplete(redactID, stuck...)
	for i, room := range rooms {
		// The administrator is not in these rooms, so these came before the leave.
		alice.wantRedactedBy(spammer, room, spam[i]...)
		alice.awaitDeactivated(room, spammer.UserID)
	}
}
