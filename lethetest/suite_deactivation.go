package lethetest

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
)

// TestDeactivationHost checks that host keeps the contract of
// [deactivation.Host]. It needs the fixture's NewUser, NewRoom and Send, and
// uses RemoteInvite.
func TestDeactivationHost(t testing.TB, host deactivation.Host, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	run(t, "deactivation.Host", stateRules(host, f), roomListRules(host, f), leaveRules(host, f))
}

// TestAccounts checks that accounts keeps the contract of
// [deactivation.Accounts], and that host still sends a locked user's leaves. It
// needs the fixture's NewUser, Login, NewRoom, Send and Sync, and uses Bind and
// DisplayName.
func TestAccounts(t testing.TB, accounts deactivation.Accounts, host deactivation.Host, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "Login", "NewRoom", "Send", "Sync")
	run(t, "deactivation.Accounts", lockRules(accounts, host, f), accountDataRules(accounts, f))
}

// enterRooms has a user join one room, be invited to one and knock on one.
func (f Fixture) enterRooms(user matrix.UserID) (members []matrix.Event) {
	creator := f.NewUser().ID
	for _, m := range active {
		members = append(members, f.sceneOf(creator).move(user, m))
	}
	return members
}

func leaveOf(user matrix.UserID, room matrix.RoomID) matrix.Outgoing {
	return matrix.Outgoing{
		Key: unique(), Room: room, Sender: user, Type: matrix.TypeMember, StateKey: new(string(user)),
		Content: membership.DeactivatedLeave(matrix.Stable | matrix.Unstable),
	}
}

// leaveAll ends some memberships in one batch, and checks what State then shows.
func leaveAll(ctx context.Context, h deactivation.Host, user matrix.UserID, members []matrix.Event) {
	var batch []matrix.Outgoing
	for _, e := range members {
		batch = append(batch, leaveOf(user, e.Room))
	}
	for i, sent := range sendAll(ctx, h, batch...) {
		got, what := memberOf(ctx, h, batch[i].Room, user), fmt.Sprintf("after %s and a leave, the member event's ", members[i].Membership())
		equal(what+"content", canonical(got.Content), canonical(batch[i].Content))
		equal(what+"sender", got.Sender, user)
		equal(what+"ID", got.ID, sent.ID)
	}
}

func roomListRules(h deactivation.Host, f Fixture) []rule {
	lists := func(ctx context.Context, user matrix.UserID, want ...deactivation.Room) {
		got := collect(h.Rooms(ctx, user))
		for _, room := range want {
			expect(slices.Contains(got, room), "Rooms yields %d rooms, but not %q with the membership %s", len(got), room.ID, room.Membership)
		}
	}
	return append([]rule{
		{"Rooms yields joins, invites and knocks, as soon as they are stored", func(ctx context.Context) {
			user := f.NewUser().ID
			for _, e := range f.enterRooms(user) {
				lists(ctx, user, deactivation.Room{ID: e.Room, Membership: e.Membership()})
			}
			stopEarly(h.Rooms(ctx, user))
		}},
		{"Rooms yields every room, however many", func(ctx context.Context) {
			user := f.NewUser().ID
			want := make([]deactivation.Room, 25)
			for i := range want {
				want[i] = deactivation.Room{ID: f.NewRoom(user), Membership: matrix.Join}
			}
			lists(ctx, user, want...)
		}},
		{"a user without rooms is no error for Rooms", func(ctx context.Context) {
			equal("Rooms", collect(h.Rooms(ctx, f.NewUser().ID)), nil)
		}},
	}, f.given("RemoteInvite", rule{"Rooms yields an invite to a room on another server", func(ctx context.Context) {
		user := f.NewUser().ID
		lists(ctx, user, deactivation.Room{ID: f.RemoteInvite(user), Membership: matrix.Invite})
	}})...)
}

func leaveRules(h deactivation.Host, f Fixture) []rule {
	return append([]rule{
		{"Send ends a join, an invite and a knock, with exactly the content given", func(ctx context.Context) {
			user := f.NewUser().ID
			leaveAll(ctx, h, user, f.enterRooms(user))
		}},
		{"Send lets a room's last member leave", func(ctx context.Context) {
			s := f.newScene()
			leaveAll(ctx, h, s.creator, []matrix.Event{memberOf(ctx, h, s.room, s.creator)})
		}},
		{"Send rejects a second invite as it did the first", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			for range 2 {
				leaveAll(ctx, h, user, []matrix.Event{s.move(user, matrix.Invite)})
			}
		}},
		{"what the room's rules refuse is a permanent error, of that item alone", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			s.move(user, matrix.Ban)
			refusesOnly(ctx, h, "the leave of a banned user", leaveOf(user, s.room), leaveOf(user, f.NewRoom(user)))
			equal("the membership", memberOf(ctx, h, s.room, user).Membership(), matrix.Ban)
		}},
	}, f.given("RemoteInvite", rule{"Send rejects an invite to a room on another server", func(ctx context.Context) {
		user := f.NewUser().ID
		room := f.RemoteInvite(user)
		sendAll(ctx, h, leaveOf(user, room))
		now := memberOf(ctx, h, room, user).Membership()
		expect(!now.Active(), "after the rejection, State shows the membership %s", now)
	}})...)
}

func lockRules(a deactivation.Accounts, h deactivation.Host, f Fixture) []rule {
	twoDevices := func() []User {
		first := f.NewUser()
		second := first
		second.Token = f.Login(first)
		expect(second.Token != "" && f.Sync(first, "") != nil && f.Sync(second, "") != nil, "a new user cannot log in and sync")
		return []User{first, second}
	}
	// keepsRooms checks that change touches none of a user's member events.
	keepsRooms := func(change func(context.Context, matrix.UserID) error) func(context.Context) {
		return func(ctx context.Context) {
			user := f.NewUser().ID
			members := f.enterRooms(user)
			succeed(change(ctx, user))
			for _, e := range members {
				equal("the member event", views(memberOf(ctx, h, e.Room, user)), views(e))
			}
		}
	}
	return []rule{
		{"Lock ends every token of the user's at once, and nobody else's", func(ctx context.Context) {
			devices, other := twoDevices(), f.NewUser()
			succeed(a.Lock(ctx, devices[0].ID))
			for i, device := range devices {
				expect(f.Sync(device, "") == nil, "the token of device %d still works", i+1)
			}
			expect(f.Sync(other, "") != nil, "another user's token no longer works")
		}},
		{"Lock ends logging in", func(ctx context.Context) {
			user := twoDevices()[0]
			succeed(a.Lock(ctx, user.ID))
			expect(f.Login(user) == "", "the password still logs in")
		}},
		{"Lock leaves no room", keepsRooms(a.Lock)},
		{"EraseData sends nothing into rooms", keepsRooms(a.EraseData)},
		{"a locked user's leaves can still be sent", func(ctx context.Context) {
			user := f.NewUser().ID
			members := f.enterRooms(user)
			succeed(a.Lock(ctx, user))
			succeed(a.EraseData(ctx, user))
			leaveAll(ctx, h, user, members)
		}},
		{"each method succeeds when there is nothing left to do", func(ctx context.Context) {
			user := f.NewUser().ID
			for range 2 {
				succeed(a.Lock(ctx, user))
				succeed(a.EraseData(ctx, user))
				equal("Bindings", result(a.Bindings(ctx, user)), nil)
			}
		}},
	}
}

func someBinding() deactivation.Binding {
	return deactivation.Binding{Medium: "email", Address: unique() + "@example.org", IDServer: "id.example.org"}
}

func accountDataRules(a deactivation.Accounts, f Fixture) []rule {
	holds := func(ctx context.Context, when string, user matrix.UserID, want ...deactivation.Binding) {
		got := slices.Clone(result(a.Bindings(ctx, user)))
		for i := range got {
			if got[i].IDServer == "" {
				got[i].IDServer = someBinding().IDServer // a host need not know it
			}
		}
		sameSet("Bindings "+when, got, want, printed)
	}
	return slices.Concat(
		f.given("Bind", rule{"Bindings has each of the user's 3PIDs until EraseData, which takes no other's", func(ctx context.Context) {
			user, other := f.NewUser().ID, f.NewUser().ID
			first, second, others := someBinding(), someBinding(), someBinding()
			f.Bind(user, first)
			f.Bind(user, second)
			f.Bind(other, others)
			succeed(a.Lock(ctx, user))
			holds(ctx, "after Lock", user, first, second)
			succeed(a.EraseData(ctx, user))
			holds(ctx, "after EraseData", user)
			holds(ctx, "of another user", other, others)
		}}),
		f.given("DisplayName", rule{"EraseData removes the user's profile, and no other", func(ctx context.Context) {
			user, other := f.NewUser().ID, f.NewUser().ID
			succeed(a.Lock(ctx, user))
			succeed(a.EraseData(ctx, user))
			equal("the display name", f.DisplayName(user), "")
			expect(f.DisplayName(other) != "", "another user has no display name")
		}}),
	)
}

// recordListRules checks the optional method that [deactivation.Store] describes.
func recordListRules(store deactivation.Store) []rule {
	const text = "Deactivations returns the records after a user, in byte order and up to the limit"
	lister, ok := store.(interface {
		Deactivations(ctx context.Context, after matrix.UserID, limit int) ([]deactivation.Record, error)
	})
	if !ok {
		return []rule{{text: text + " (the store lacks the method)"}}
	}
	return []rule{{text, func(ctx context.Context) {
		var want []deactivation.Record
		prefix := "@" + unique()
		for i, name := range []string{"B", "_", "a", "b"} { // a collation for people sorts these differently
			want = append(want, deactivation.Record{User: matrix.UserID(prefix + name + ":example.org"), Since: moment(0), Erase: i%2 == 0})
		}
		for _, r := range slices.Backward(want) {
			succeed(store.SaveDeactivation(ctx, r))
		}
		equal("the first page", result(lister.Deactivations(ctx, matrix.UserID(prefix+"A:example.org"), 2)), want[:2])
		equal("the second page", result(lister.Deactivations(ctx, want[1].User, 2)), want[2:])
		equal("the length of a page from the start", len(result(lister.Deactivations(ctx, "", 3))), 3)
	}}}
}
