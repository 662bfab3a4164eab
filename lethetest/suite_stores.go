package lethetest

import (
	"context"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// writers is how many goroutines race in the rules about concurrency.
const writers = 8

// TestRedactionStore checks that store keeps the contract of [redaction.Store],
// and that of each optional interface of the package that it implements.
func TestRedactionStore(t testing.TB, store redaction.Store) {
	t.Helper()
	run(t, "redaction.Store", orderRules(store), transactionRules(store), listerRules(store), reportRules(store))
}

func someOrder() redaction.Order {
	const text = awkward + "\x00\n" // an event's or a request's, so anything
	return redaction.Order{
		Room:      someRoom(),
		Parent:    redaction.Parent{ID: someEvent(), Sender: someUser(), Type: "type" + text, IsState: true, RelType: "rel" + text},
		Requester: someUser(), RelTypes: []string{"", "*", "m.thread", "odd" + text}, Reason: "why" + text, Depth: 3,
	}
}

func orderRules(s redaction.Store) []rule {
	holds := func(ctx context.Context, on redaction.Order, want ...redaction.Order) {
		sameSet("Orders", result(s.Orders(ctx, on.Room, on.Parent.ID)), want, redaction.Order.Key)
	}
	return []rule{
		{"an order comes back exactly as it was saved, NUL included", func(ctx context.Context) {
			o := someOrder()
			succeed(s.SaveOrders(ctx, []redaction.Order{o}))
			holds(ctx, o, o)
		}},
		{"an order without requester or relation types is kept", func(ctx context.Context) {
			o := redaction.Order{Room: someRoom(), Parent: redaction.Parent{ID: someEvent(), RelType: "m.replace"}}
			succeed(s.SaveOrders(ctx, []redaction.Order{o}))
			holds(ctx, o, o)
		}},
		{"orders on one parent that differ in their Key are all kept", func(ctx context.Context) {
			o := someOrder()
			orders := []redaction.Order{o, o, o, o, o}
			orders[1].Requester, orders[2].RelTypes, orders[3].Reason, orders[4].Depth = someUser(), []string{"*"}, "", 0
			succeed(s.SaveOrders(ctx, orders[:2]))
			succeed(s.SaveOrders(ctx, orders[2:]))
			holds(ctx, o, orders...)
		}},
		{"an order that is stored already is ignored, and the first stands", func(ctx context.Context) {
			first := someOrder()
			again := first
			again.Parent.RelType = "" // as the parent looks once it is redacted
			succeed(s.SaveOrders(ctx, []redaction.Order{first, first}))
			together(writers, func(int) { succeed(s.SaveOrders(ctx, []redaction.Order{again})) })
			holds(ctx, first, first)
		}},
		{"orders belong to exactly one room and parent", func(ctx context.Context) {
			o := someOrder()
			otherRoom, otherParent := o, o
			otherRoom.Room, otherParent.Parent.ID = twin(o.Room), twin(o.Parent.ID)
			succeed(s.SaveOrders(ctx, []redaction.Order{o}))
			holds(ctx, otherRoom)
			holds(ctx, otherParent)
			succeed(s.SaveOrders(ctx, []redaction.Order{otherRoom, otherParent}))
			for _, each := range []redaction.Order{o, otherRoom, otherParent} {
				holds(ctx, each, each)
			}
		}},
		{"SaveOrders takes any number of orders", func(ctx context.Context) {
			succeed(s.SaveOrders(ctx, nil))
			orders := make([]redaction.Order, 1000)
			for i := range orders {
				orders[i] = someOrder()
			}
			succeed(s.SaveOrders(ctx, orders))
			for i := 0; i < len(orders); i += 111 {
				holds(ctx, orders[i], orders[i])
			}
		}},
	}
}

func transactionRules(s redaction.Store) []rule {
	holds := func(ctx context.Context, key string, want matrix.EventID) {
		equal("Transaction", result(s.Transaction(ctx, key)), want)
	}
	return []rule{
		{"a transaction is found under exactly its key", func(ctx context.Context) {
			key, event := unique(), someEvent()
			succeed(s.SaveTransaction(ctx, key, event, moment(time.Hour)))
			holds(ctx, key, event)
			holds(ctx, twin(key), "")
		}},
		{"a transaction that has expired is not found", func(ctx context.Context) {
			key := unique()
			succeed(s.SaveTransaction(ctx, key, someEvent(), moment(-time.Minute)))
			holds(ctx, key, "")
		}},
		{"saving a transaction replaces the one under its key, and no other", func(ctx context.Context) {
			other, event := unique(), someEvent()
			succeed(s.SaveTransaction(ctx, other, event, moment(time.Minute)))
			for _, expires := range []time.Duration{-time.Minute, time.Hour} {
				key, second := unique(), someEvent()
				succeed(s.SaveTransaction(ctx, key, someEvent(), moment(expires)))
				succeed(s.SaveTransaction(ctx, key, second, moment(time.Hour)))
				holds(ctx, key, second)
			}
			holds(ctx, other, event)
		}},
	}
}

// TestMembershipStore checks that store keeps the contract of
// [membership.Store].
func TestMembershipStore(t testing.TB, store membership.Store) {
	t.Helper()
	type forgets = []membership.Forget
	some := func(user matrix.UserID, room matrix.RoomID) membership.Forget {
		return membership.Forget{User: user, Room: room, After: someEvent()}
	}
	holds := func(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID, want ...membership.Forget) {
		sameSet("Forgets", result(store.Forgets(ctx, user, rooms)), want, printed)
	}
	run(t, "membership.Store", []rule{
		{"a forget adds to the earlier ones in its room, and repeats do no harm", func(ctx context.Context) {
			user, room := someUser(), someRoom()
			a, b, c := some(user, room), some(user, room), some(user, room)
			succeed(store.SaveForgets(ctx, forgets{a, b, a}))
			together(writers, func(int) { succeed(store.SaveForgets(ctx, forgets{b, c})) })
			holds(ctx, user, []matrix.RoomID{room}, a, b, c)
		}},
		{"Forgets returns exactly the user and the rooms asked for", func(ctx context.Context) {
			user, room := someUser(), someRoom()
			f := some(user, room)
			otherUser, otherRoom := f, f
			otherUser.User, otherRoom.Room = twin(user), twin(room)
			succeed(store.SaveForgets(ctx, forgets{f, otherUser, otherRoom}))
			holds(ctx, user, []matrix.RoomID{room, someRoom()}, f)
			holds(ctx, otherUser.User, []matrix.RoomID{room, otherRoom.Room}, otherUser)
			holds(ctx, user, nil)
		}},
		{"SaveForgets takes any number of forgets", func(ctx context.Context) {
			succeed(store.SaveForgets(ctx, nil))
			user, room := someUser(), someRoom()
			all := make(forgets, 1000)
			for i := range all {
				all[i] = some(user, room)
			}
			succeed(store.SaveForgets(ctx, all))
			holds(ctx, user, []matrix.RoomID{room}, all...)
		}},
		{"Forgets takes any number of rooms", func(ctx context.Context) {
			user := someUser()
			a, b := some(user, someRoom()), some(user, someRoom())
			succeed(store.SaveForgets(ctx, forgets{a, b}))
			holds(ctx, user, among(a.Room, b.Room), a, b)
		}},
	})
}

// TestErasureStore checks that store keeps the contract of [erasure.Store].
func TestErasureStore(t testing.TB, store erasure.Store) {
	t.Helper()
	save := func(ctx context.Context, user matrix.UserID, at, until int64) erasure.Erasure {
		e := erasure.Erasure{User: user, At: at, Until: until}
		succeed(store.SaveErasure(ctx, e))
		return e
	}
	holds := func(ctx context.Context, users []matrix.UserID, want ...erasure.Erasure) {
		sameSet("Erasures", result(store.Erasures(ctx, users)), want, printed)
	}
	run(t, "erasure.Store", []rule{
		{"positions keep all 64 bits", func(ctx context.Context) {
			e := save(ctx, someUser(), 1<<53+1, math.MaxInt64)
			holds(ctx, []matrix.UserID{e.User}, e)
		}},
		{"an erasure replaces the one with its User and At", func(ctx context.Context) {
			user := someUser()
			together(writers, func(int) { save(ctx, user, 5, math.MaxInt64) })
			holds(ctx, []matrix.UserID{user}, save(ctx, user, 5, 9))
		}},
		{"a user may have several erasures", func(ctx context.Context) {
			user := someUser()
			holds(ctx, []matrix.UserID{user}, save(ctx, user, 0, 9), save(ctx, user, 12, math.MaxInt64))
		}},
		{"Erasures returns exactly the users asked for", func(ctx context.Context) {
			e := save(ctx, someUser(), 1, 2)
			save(ctx, twin(e.User), 1, 3)
			holds(ctx, []matrix.UserID{someUser(), e.User}, e)
			holds(ctx, nil)
		}},
		{"Erasures takes any number of users", func(ctx context.Context) {
			a, b := save(ctx, someUser(), 1, 2), save(ctx, someUser(), 3, 4)
			holds(ctx, among(a.User, b.User), a, b)
		}},
	})
}

// TestDeactivationStore checks that store keeps the contract of
// [deactivation.Store].
func TestDeactivationStore(t testing.TB, store deactivation.Store) {
	t.Helper()
	save := func(ctx context.Context, user matrix.UserID, age time.Duration, erase bool) deactivation.Record {
		r := deactivation.Record{User: user, Since: moment(-age), Erase: erase}
		succeed(store.SaveDeactivation(ctx, r))
		return r
	}
	find := func(ctx context.Context, user matrix.UserID, want bool) deactivation.Record {
		r, found, err := store.Deactivation(ctx, user)
		succeed(err)
		expect(found == want, "Deactivation(%q) reports found = %t", user, found)
		return r
	}
	run(t, "deactivation.Store", []rule{
		{"a record comes back for exactly its user, to the millisecond", func(ctx context.Context) {
			for _, erase := range []bool{false, true} {
				r := save(ctx, someUser(), 0, erase)
				equal("the record", find(ctx, r.User, true), r)
				find(ctx, twin(r.User), false)
			}
		}},
		{"a second record keeps the first one's Since", func(ctx context.Context) {
			r := save(ctx, someUser(), time.Hour, false)
			save(ctx, r.User, 0, true)
			equal("Since", find(ctx, r.User, true).Since, r.Since)
		}},
		{"a record has Erase if any that was saved did", func(ctx context.Context) {
			for _, erases := range [][2]bool{{false, false}, {false, true}, {true, false}} {
				user := someUser()
				save(ctx, user, 0, erases[0])
				save(ctx, user, 0, erases[1])
				equal(fmt.Sprint("Erase after ", erases), find(ctx, user, true).Erase, erases[0] || erases[1])
			}
			user := someUser()
			together(writers, func(i int) { save(ctx, user, 0, i == 0) })
			equal("Erase after concurrent saves", find(ctx, user, true).Erase, true)
		}},
		{"a deleted record leaves no trace, and deleting it again succeeds", func(ctx context.Context) {
			r := save(ctx, someUser(), time.Hour, true)
			other := save(ctx, twin(r.User), 0, false)
			for range 2 {
				succeed(store.DeleteDeactivation(ctx, r.User))
				find(ctx, r.User, false)
			}
			find(ctx, other.User, true)
			r = save(ctx, r.User, 0, false)
			equal("the next record", find(ctx, r.User, true), r)
		}},
	}, recordListRules(store))
}
