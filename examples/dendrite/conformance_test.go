package main

import (
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/matrix-org/dendrite/setup/jetstream"
	users "github.com/matrix-org/dendrite/userapi/api"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe/examples/dendrite/adapters"
	"github.com/lethe/lethe/examples/dendrite/homeserver"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

func TestConformance(t *testing.T) { onEachDatabase(t, testConformance) }

func testConformance(t *testing.T, db database) {
	var host *adapters.Host
	var handler http.Handler
	here := behindProxy(t, func(flags []string) *server {
		r := serveHere(t, append(flags, db(t)...))
		host, handler = r.host, r.handler
		return &server{tb: t, url: r.url, federation: r.federation}
	})
	remote := startPeer(t, sqlite, "-stock").register(t, "remote")

	for name, suite := range map[string]func(*testing.T, lethetest.Fixture){
		"account data": func(t *testing.T, f lethetest.Fixture) { lethetest.TestAccountDataStore(t, host, f) },
		"redaction": func(t *testing.T, f lethetest.Fixture) {
			lethetest.TestRedactionHost(t, adapters.Redactor{Host: host}, f)
		},
		"redaction by sender": func(t *testing.T, f lethetest.Fixture) {
			lethetest.TestSweepHost(t, redaction.Config{Host: adapters.Redactor{Host: host}, EventsBy: host.EventsBy, RoomsOf: host.RoomsOf}, f)
		},
		"wiring": func(t *testing.T, f lethetest.Fixture) {
			lethetest.TestWiring(t, lethetest.Wiring{Handler: handler, Lethe: host.Lethe}, f)
		},
		"membership":   func(t *testing.T, f lethetest.Fixture) { lethetest.TestMembershipHost(t, host, f) },
		"erasure":      func(t *testing.T, f lethetest.Fixture) { lethetest.TestErasureHost(t, host, f) },
		"deactivation": func(t *testing.T, f lethetest.Fixture) { lethetest.TestDeactivationHost(t, host, f) },
		"accounts":     func(t *testing.T, f lethetest.Fixture) { lethetest.TestAccounts(t, host, host, f) },
		"passwords":    func(t *testing.T, f lethetest.Fixture) { lethetest.TestPasswords(t, host, host, f) },
		"tokens":       func(t *testing.T, f lethetest.Fixture) { lethetest.TestTokenAuth(t, host, f) },
	} {
		t.Run(name, func(t *testing.T) { suite(t, fixture(t, here.server, host, remote.in(t))) })
	}

	positions := func(t *testing.T, room id.RoomID, q matrix.HistoryQuery) map[id.EventID]int64 {
		all := map[id.EventID]int64{}
		for e, err := range host.History(t.Context(), matrix.RoomID(room), q) {
			check(t, err)
			all[id.EventID(e.ID)] = e.Position
		}
		return all
	}
	awaitNoPosition := func(t *testing.T, room id.RoomID, q matrix.HistoryQuery, never, current id.EventID) {
		eventually(t, func() error {
			all := positions(t, room, q)
			position, stored := all[never]
			return holds(stored && position == 0 && all[current] > 0, "want a position for %s and none for %s: %v", current, never, all)
		})
	}

	t.Run("backfilled state has no position in a history", func(t *testing.T) {
		alice, remote := here.register(t, "alice"), remote.in(t)
		room := remote.createRoom("10")
		old := remote.setState(room, matrix.TypeHistoryVisibility, "", `{"history_visibility":"world_readable"}`)
		current := remote.setState(room, matrix.TypeHistoryVisibility, "", `{"history_visibility":"shared"}`)
		alice.join(room)
		alice.backfill(room, old)
		awaitNoPosition(t, room, matrix.HistoryQuery{Type: matrix.TypeHistoryVisibility}, old, current)
	})

	t.Run("a soft-failed join has no position in a history", func(t *testing.T) {
		alice, remote := here.register(t, "alice"), remote.in(t)
		room, key := alice.share("10", remote), remote.UserID.String()
		var join id.EventID
		release := here.hold(t, "held up", func() {
			remote.say(room, "held up") // so that the join is deeper than the ban
			join = remote.setState(room, matrix.TypeMember, key, `{"membership":"join","displayname":"still here"}`)
		})
		ban := alice.setState(room, matrix.TypeMember, key, `{"membership":"ban"}`)
		release()
		awaitNoPosition(t, room, matrix.HistoryQuery{Type: matrix.TypeMember, Key: key}, join, ban)
	})

	// Dendrite accepts it, as it does when it fails to read the target.
	t.Run("a redaction that strips nothing does not count as sent", func(t *testing.T) {
		alice := here.register(t, "alice")
		room := alice.createRoom("10")
		redaction := func(target id.EventID) matrix.Outgoing {
			return matrix.Outgoing{Room: matrix.RoomID(room), Sender: matrix.UserID(alice.UserID), Type: matrix.TypeRedaction, Redacts: matrix.EventID(target), Content: []byte("{}")}
		}
		message := alice.say(room, "twice")
		sent := must(host.Send(t.Context(), []matrix.Outgoing{redaction(message), redaction("$unknown"), redaction(message)}))(t)
		if sent[0].Err != nil || sent[1].Err == nil || sent[2].Err != nil {
			t.Errorf("want only the second to fail: %+v", sent)
		}
	})

	t.Run("the feed is done with a message that it can never use", func(t *testing.T) {
		stream := host.Config.Global.JetStream.Prefixed(jetstream.OutputRoomEvent)
		purged := `{"new_room_event":{"event":{"_room_version":"10","_event_id":"$purged","room_id":"!purged:localhost",` +
			`"type":"m.room.member","sender":"@alice:localhost","state_key":"@alice:localhost","content":{"membership":"leave"}}}}`
		for _, message := range []string{"no JSON", purged} {
			sequence := must(host.Streams.Publish(stream, []byte(message)))(t).Sequence
			eventually(t, func() error {
				feed := must(host.Streams.ConsumerInfo(stream, "Lethe"))(t)
				return holds(feed.AckFloor.Stream >= sequence, "the feed is stuck after %d, with %s at %d", feed.AckFloor.Stream, message, sequence)
			})
		}
	})

	t.Run("an account that does not exist cannot be deactivated, and its name stays usable", func(t *testing.T) {
		alice := here.register(t, "alice")
		for _, name := range []string{"typo", strings.ToUpper(alice.UserID.Localpart())} {
			account := matrix.UserID(id.NewUserID(name, here.name))
			_, err := host.Lethe.Deactivation.Deactivate(t.Context(), account, deactivation.Request{})
			if refusal, ok := errors.AsType[*matrix.Error](err); !ok || refusal.Status != http.StatusNotFound {
				t.Errorf("deactivating %s gives %v, want 404", account, err)
			}
			if _, stored, err := host.Lethe.Deactivation.Progress(t.Context(), account); stored || err != nil {
				t.Errorf("a deactivation of %s is stored (%v)", account, err)
			}
		}
		must(here.anonymous(t).RegisterDummy(t.Context(), &mautrix.ReqRegister[any]{Username: "typo", Password: password}))(t)
	})

	// What no client can see any more.
	t.Run("an erasure runs to its end and leaves no account data", func(t *testing.T) {
		alice, remote := here.register(t, "alice"), remote.in(t)
		room, account := alice.createRoom("10"), matrix.UserID(alice.UserID)
		check(t, alice.AddTag(alice.ctx, room, "m.favourite", 0.5))
		alice.do("POST", path("v3", "rooms", room, "read_markers"), `{"m.fully_read":"`+alice.say(room, "read").String()+`"}`).ok()
		remote.invite(remote.createRoom("10"), alice)

		alice.deactivate(`"erase":true`)
		eventually(t, func() error {
			progress, _, err := host.Lethe.Deactivation.Progress(t.Context(), account)
			return errors.Join(err, holds(progress.Done && len(progress.GivenUp) == 0, "not finished: %+v", progress))
		})
		tombstones := 0
		for entry, err := range host.AllAccountData(t.Context(), account) {
			if check(t, err); string(entry.Content) == "{}" {
				tombstones++
			} else {
				t.Errorf("%s is still %s", entry.Type, entry.Content)
			}
		}
		if tombstones != 3 {
			t.Errorf("%d tombstones, want those of the tags, the read marker and the push rules", tombstones)
		}
		if forgotten := must(host.Lethe.Membership.Forgotten(t.Context(), account, matrix.RoomID(room)))(t); len(forgotten) != 1 {
			t.Error("the room is not forgotten")
		}
	})

	t.Run("a login that was under way during a deactivation gets no token", func(t *testing.T) {
		alice := here.register(t, "alice")
		alice.deactivate()
		// The step of Dendrite's login that follows its password check.
		err := host.UserAPI.PerformDeviceCreation(t.Context(), &users.PerformDeviceCreationRequest{
			Localpart: alice.UserID.Localpart(), ServerName: host.Config.Global.ServerName, AccessToken: "too-late",
		}, new(users.PerformDeviceCreationResponse))
		if err == nil {
			t.Error("the login succeeded")
		}
		alice.AccessToken = "too-late"
		here.wantLocked(alice)
	})
}

// serveHere runs the server in this process, where the suites can call its adapters.
func serveHere(t *testing.T, flags []string) running { return servePrepared(t, flags, nil) }

// servePrepared is serveHere with a function that alters Dendrite first.
func servePrepared(t *testing.T, flags []string, prepare func(*homeserver.Server)) running {
	s := settings{prepare: prepare}
	s.PasswordCost = 4
	check(t, s.parse(append(flags, "-listen", "127.0.0.1:0", "-data", t.TempDir(), "-open-registration", "-no-rate-limit"), io.Discard))
	ready, ended := make(chan running), make(chan error, 1)
	go func() { ended <- serve(t.Context(), s, func(r running) { ready <- r }) }()
	select {
	case r := <-ready:
		t.Cleanup(func() { check(t, <-ended) })
		return r
	case err := <-ended:
		t.Fatal(err)
		return running{}
	}
}

// fixture sets scenes through the client API.
func fixture(t *testing.T, s *server, host *adapters.Host, remote user) lethetest.Fixture {
	clients, creators := map[matrix.UserID]user{}, map[matrix.RoomID]user{}
	return lethetest.Fixture{
		Lag: patience,
		NewUser: func() lethetest.User {
			u, password := s.anonymous(t), rand.Text()
			res := must(u.RegisterDummy(u.ctx, &mautrix.ReqRegister[any]{Username: "u" + strings.ToLower(rand.Text()), Password: password}))(t)
			u.UserID, u.AccessToken, clients[matrix.UserID(res.UserID)] = res.UserID, res.AccessToken, u
			return lethetest.User{ID: matrix.UserID(res.UserID), Password: password, Token: res.AccessToken}
		},
		Login: func(account lethetest.User) string {
			u, err := s.login(t, id.UserID(account.ID), account.Password)
			if !errors.Is(err, mautrix.MForbidden) {
				check(t, err)
			}
			return u.AccessToken
		},
		NewRoom: func(creator matrix.UserID) matrix.RoomID {
			room := matrix.RoomID(clients[creator].createRoom("11"))
			creators[room] = clients[creator]
			return room
		},
		SoftFail: func(e matrix.Event) matrix.EventID { return creators[e.Room].softFail(host.Server, e) },
		Send: func(e matrix.Event) matrix.EventID {
			if e.StateKey == nil {
				return matrix.EventID(clients[e.Sender].send(id.RoomID(e.Room), e.Type, string(e.Content)))
			}
			return matrix.EventID(clients[e.Sender].setState(id.RoomID(e.Room), e.Type, *e.StateKey, string(e.Content)))
		},
		Sync: func(account lethetest.User, since string) []byte {
			u := s.anonymous(t)
			u.AccessToken = account.Token
			if r := u.get(path("v3", "sync") + "?since=" + since); r.status != http.StatusUnauthorized {
				return []byte(r.ok().Raw)
			}
			return nil
		},
		Bind: func(account matrix.UserID, b deactivation.Binding) {
			// As Dendrite's route leaves it once an identity server has agreed.
			check(t, host.Accounts.SaveThreePIDAssociation(t.Context(), b.Address, id.UserID(account).Localpart(), host.Config.Global.ServerName, b.Medium))
			must(host.SpareDB.ExecContext(t.Context(), `INSERT INTO adapter_bindings VALUES ($1, $2, $3, $4)`, account, b.Medium, b.Address, b.IDServer))(t)
		},
		DisplayName: func(account matrix.UserID) string {
			return s.anonymous(t).get(path("v3", "profile", account)).ok().Get("displayname").Str
		},
		RemoteInvite: func(account matrix.UserID) matrix.RoomID {
			room := remote.createRoom("10")
			remote.invite(room, clients[account])
			return matrix.RoomID(room)
		},
	}
}
