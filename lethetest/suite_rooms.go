package lethetest

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction/erasure"
)

// TestMembershipHost checks that host keeps the contract of [membership.Host].
// It needs the fixture's NewUser, NewRoom and Send, and uses RemoteInvite.
func TestMembershipHost(t testing.TB, host membership.Host, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	run(t, "membership.Host", stateRules(host, f), historyRules(host, f))
}

// TestErasureHost checks that host keeps the contract of [erasure.Host]. It
// needs the fixture's NewUser, NewRoom and Send, and uses RemoteInvite.
func TestErasureHost(t testing.TB, host erasure.Host, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	run(t, "erasure.Host", stateRules(host, f), eventRules(host, f), historyRules(host, f), positionRules(host, f))
}

type stateHost interface {
	State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error)
}

type eventHost interface {
	Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error)
}

// A view is what every host must report of an event.
type view struct {
	ID       matrix.EventID
	Room     matrix.RoomID
	Sender   matrix.UserID
	Type     string
	StateKey string // quoted, or "none": a pointer would print as an address
	Content  string
	Redacted bool
}

func views(events ...matrix.Event) []view {
	all := make([]view, len(events))
	for i, e := range events {
		all[i] = view{e.ID, e.Room, e.Sender, e.Type, "none", canonical(e.Content), e.Redacted}
		if e.StateKey != nil {
			all[i].StateKey = "`" + *e.StateKey + "`"
		}
		if e.Type == matrix.TypeMember {
			all[i].Content = string(e.Membership()) // a host may add the profile
		}
	}
	return all
}

func canonical(content []byte) string {
	if c, err := rawjson.Canonical(content); err == nil {
		return string(c)
	}
	return string(content)
}

func sameEvents(what string, got []matrix.Event, want ...matrix.Event) {
	sameSet(what, views(got...), views(want...), func(v view) string { return string(v.ID) })
}

func stateOf(ctx context.Context, h stateHost, room matrix.RoomID, keys ...matrix.StateKey) matrix.State {
	return result(h.State(ctx, room, keys))
}

// memberOf returns the user's member event, or the zero Event.
func memberOf(ctx context.Context, h stateHost, room matrix.RoomID, user matrix.UserID) matrix.Event {
	e, _ := stateOf(ctx, h, room, matrix.MemberKey(user)).Event(matrix.MemberKey(user))
	return e
}

func eventOf(ctx context.Context, h eventHost, room matrix.RoomID, id matrix.EventID) matrix.Event {
	events := result(h.Events(ctx, room, []matrix.EventID{id}))
	i := slices.IndexFunc(events, func(e matrix.Event) bool { return e.ID == id })
	expect(i >= 0, "Events does not return %q, which is stored", id)
	return events[i]
}

// lifeOfAMember takes a user through every membership, and out of each.
var lifeOfAMember = []matrix.Membership{
	matrix.Knock, matrix.Leave, matrix.Invite, matrix.Leave, matrix.Invite, matrix.Join, matrix.Leave, matrix.Ban,
}

func stateRules(h stateHost, f Fixture) []rule {
	shows := func(ctx context.Context, want matrix.Event) {
		key := matrix.StateKey{Type: want.Type, Key: *want.StateKey}
		got, _ := stateOf(ctx, h, want.Room, key).Event(key)
		equal(fmt.Sprintf("State at %+v, just after %s was sent", key, want.Content), views(got), views(want))
	}
	return append([]rule{
		{"State has the room's version, whichever keys are asked for", func(ctx context.Context) {
			s, createKey := f.newScene(), matrix.StateKey{Type: matrix.TypeCreate}
			create, _ := stateOf(ctx, h, s.room, createKey).Event(createKey)
			equal("the sender of the create event", create.Sender, s.creator)
			id := rawjson.Value(create.Content).Get("room_version").Text()
			for _, key := range []matrix.StateKey{createKey, {Type: ourTypes + "none"}} {
				got := stateOf(ctx, h, s.room, key).Version
				equal("Version.ID", got.ID, id)
				if known, err := matrix.LookupRoomVersion(id); err == nil {
					equal("Version", got, known)
				}
			}
		}},
		{"State has the current event of each key that has one", func(ctx context.Context) {
			s := f.newScene()
			s.set(ourTypes+"a", "", `{"n":1}`)
			want := []matrix.Event{s.set(ourTypes+"a", "", `{"n":"\u0000"}`), s.set(ourTypes+"a", "key", `{"n":3}`), s.set(ourTypes+"b", "", `{}`)}
			keys := []matrix.StateKey{{Type: ourTypes + "none"}, {Type: ourTypes + "a"}, {Type: ourTypes + "a", Key: "key"}, {Type: ourTypes + "b"}}
			state := stateOf(ctx, h, s.room, keys...)
			var got []matrix.Event
			for _, key := range keys {
				if e, ok := state.Event(key); ok {
					got = append(got, e)
				}
			}
			sameEvents("State", got, want...)
		}},
		{"State shows each change of membership at once, knocks and invites included", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			equal("the membership of a stranger", memberOf(ctx, h, s.room, user).Membership(), "")
			for _, m := range lifeOfAMember {
				shows(ctx, s.move(user, m))
			}
		}},
		{"State shows the leave of a room's last member", func(ctx context.Context) {
			s := f.newScene()
			shows(ctx, s.move(s.creator, matrix.Leave))
		}},
		{"an unknown room is the zero State, not an error", func(ctx context.Context) {
			user := f.NewUser().ID
			equal("State", stateOf(ctx, h, unknownRoom(user), matrix.MemberKey(user)), matrix.State{})
		}},
	}, f.given("RemoteInvite", rule{"State shows an invite to a room on another server", func(ctx context.Context) {
		user := f.NewUser().ID
		invite := memberOf(ctx, h, f.RemoteInvite(user), user)
		equal("the membership", invite.Membership(), matrix.Invite)
		expect(invite.ID != "", "the invite has no ID")
	}})...)
}

func eventRules(h eventHost, f Fixture) []rule {
	return []rule{
		{`Events returns messages and state, past and present, as they were sent, \u0000 included`, func(ctx context.Context) {
			s := f.newScene()
			want := []matrix.Event{
				s.say(s.creator), s.send(s.creator, ourTypes+"odd", nil, `{"a":[null,{}],"text":"a\u0000b<é😀\\\""}`),
				s.set(ourTypes+"a", "", `{"n":1}`), s.set(ourTypes+"a", "", `{"n":2}`),
			}
			sameEvents("Events", result(h.Events(ctx, s.room, idsOf(want))), want...)
		}},
		{"Events takes any number of IDs, and passes over unknown ones", func(ctx context.Context) {
			s := f.newScene()
			var want []matrix.Event
			var ids []matrix.EventID
			for range 25 {
				for range 50 {
					ids = append(ids, unknownEvent())
				}
				want = append(want, s.say(s.creator))
				ids = append(ids, want[len(want)-1].ID)
			}
			sameEvents("Events", result(h.Events(ctx, s.room, ids)), want...)
		}},
		{"an unknown room is no error for Events", func(ctx context.Context) {
			sameEvents("Events", result(h.Events(ctx, unknownRoom(f.NewUser().ID), []matrix.EventID{unknownEvent()})))
		}},
		{"an event has the room that it is in, not the one asked for", func(ctx context.Context) {
			s := f.newScene()
			e := s.say(s.creator)
			for _, got := range result(h.Events(ctx, f.NewRoom(s.creator), []matrix.EventID{e.ID})) {
				equal("Room", got.Room, e.Room)
			}
		}},
	}
}

func idsOf(events []matrix.Event) []matrix.EventID {
	ids := make([]matrix.EventID, len(events))
	for i, e := range events {
		ids[i] = e.ID
	}
	return ids
}

func historyOf(ctx context.Context, h history.Host, room matrix.RoomID, q matrix.HistoryQuery) []matrix.Event {
	return slices.DeleteFunc(collect(h.History(ctx, room, q)), func(e matrix.Event) bool { return !q.Matches(e) })
}

func memberQuery(user matrix.UserID) matrix.HistoryQuery {
	return matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(user)}
}

func historyRules(h membership.Host, f Fixture) []rule {
	return append([]rule{
		{"History has a user's past member events at once, knocks and invites included", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			f.sceneOf(s.creator).move(user, matrix.Invite) // in another room
			var want []matrix.Event
			for _, m := range lifeOfAMember {
				want = append(want, s.move(user, m))
				sameEvents("History", historyOf(ctx, h, s.room, memberQuery(user)), want...)
			}
		}},
		{"History yields every event, however many", func(ctx context.Context) {
			s := f.newScene()
			want := []matrix.Event{memberOf(ctx, h, s.room, s.creator)}
			for i := range 110 {
				want = append(want, s.set(matrix.TypeMember, string(s.creator), fmt.Sprintf(`{"displayname":"%d","membership":"join"}`, i)))
			}
			sameEvents("History", historyOf(ctx, h, s.room, memberQuery(s.creator)), want...)
			stopEarly(h.History(ctx, s.room, memberQuery(s.creator)))
		}},
		{"History by Server has every user of that server, also once all have left", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			want := []matrix.Event{
				memberOf(ctx, h, s.room, s.creator), s.move(user, matrix.Join), s.move(user, matrix.Leave),
				s.move(f.NewUser().ID, matrix.Ban), s.move(s.creator, matrix.Leave),
			}
			q := matrix.HistoryQuery{Type: matrix.TypeMember, Server: user.Server()}
			sameEvents("History", historyOf(ctx, h, s.room, q), want...)
		}},
		{"an unknown room has no History, and is no error", func(ctx context.Context) {
			user := f.NewUser().ID
			sameEvents("History", historyOf(ctx, h, unknownRoom(user), memberQuery(user)))
		}},
	}, f.given("RemoteInvite", rule{"History has an invite to a room on another server", func(ctx context.Context) {
		user := f.NewUser().ID
		room := f.RemoteInvite(user)
		sameEvents("History", historyOf(ctx, h, room, memberQuery(user)), memberOf(ctx, h, room, user))
	}})...)
}

func positionRules(h erasure.Host, f Fixture) []rule {
	return []rule{
		{"positions rise from event to event, across rooms, and Position divides past from future", func(ctx context.Context) {
			older := f.newScene()
			for range 5 {
				older.say(older.creator) // so that a count per room, such as depth, shows
			}
			scenes := []scene{older, f.sceneOf(older.creator)}
			for i := range 6 {
				s := scenes[i%2]
				before := result(h.Position(ctx))
				id := s.say(s.creator).ID
				after, at := result(h.Position(ctx)), eventOf(ctx, h, s.room, id).Position
				expect(0 < at && before < at && at <= after,
					"an event has position %d; Position was %d before it was sent and %d after", at, before, after)
			}
		}},
		{"History has past visibility settings and memberships, at the positions that Events gives", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			var last int64
			for i, setting := range []string{"joined", "invited", "world_readable"} {
				for _, e := range []matrix.Event{
					s.set(matrix.TypeHistoryVisibility, "", `{"history_visibility":"`+setting+`"}`),
					s.move(user, []matrix.Membership{matrix.Invite, matrix.Join, matrix.Leave}[i]),
				} {
					at := eventOf(ctx, h, s.room, e.ID).Position
					expect(at > last, "Events gives %s position %d, after an event at %d", e.Content, at, last)
					last = at
				}
			}
			for _, q := range []matrix.HistoryQuery{{Type: matrix.TypeHistoryVisibility}, memberQuery(user)} {
				events := historyOf(ctx, h, s.room, q)
				expect(len(events) >= 3, "History has %d of the 3 events of type %s that were sent", len(events), q.Type)
				for _, e := range events {
					equal("the position in History of "+string(e.Content), e.Position, eventOf(ctx, h, s.room, e.ID).Position)
				}
			}
		}},
	}
}
