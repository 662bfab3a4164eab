package lethetest

import (
	"context"
	"fmt"
	"math"
	"testing"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// TestLookup checks a store that is also a [clientapi.Lookup].
func TestLookup(t testing.TB, store interface {
	clientapi.Lookup
	membership.Store
	erasure.Store
	redaction.Store
},
) {
	t.Helper()
	type parents = map[matrix.RoomID][]matrix.EventID
	user, room, other, parent := someUser(), someRoom(), someRoom(), someEvent()
	forgets := []membership.Forget{{User: user, Room: room, After: someEvent()}, {User: user, Room: room, After: someEvent()}}
	erasures := []erasure.Erasure{{User: user, At: 1, Until: 2}, {User: user, At: 1 << 40, Until: math.MaxInt64}}
	orders := []redaction.Order{
		{Room: room, Parent: redaction.Parent{ID: parent, Sender: user, Type: "t\x00", IsState: true, RelType: "m.thread"}},
		{Room: room, Parent: redaction.Parent{ID: parent}, Requester: user, RelTypes: []string{"", awkward}, Reason: "\xff", Depth: 3},
		{Room: other, Parent: redaction.Parent{ID: someEvent()}, Requester: user, RelTypes: []string{"*"}},
	}
	save := func(ctx context.Context) {
		succeed(store.SaveForgets(ctx, append([]membership.Forget{{User: twin(user), Room: room, After: someEvent()}, {User: user, Room: other, After: someEvent()}}, forgets...)))
		for _, e := range append([]erasure.Erasure{{User: twin(user)}}, erasures...) {
			succeed(store.SaveErasure(ctx, e))
		}
		succeed(store.SaveOrders(ctx, append([]redaction.Order{{Room: other, Parent: redaction.Parent{ID: parent}}, {Room: room, Parent: redaction.Parent{ID: twin(parent)}}}, orders...)))
	}
	check := func(ctx context.Context, rooms []matrix.RoomID, users []matrix.UserID, on parents) {
		gotForgets, gotErasures, gotOrders, err := store.Lookup(ctx, user, rooms, users, on)
		succeed(err)
		what := fmt.Sprintf("a look-up of %d rooms, %d users and parents in %d rooms", len(rooms), len(users), len(on))
		sameSet(what, gotForgets, forgets[:min(len(rooms), 1)*len(forgets)], printed)
		sameSet(what, gotErasures, erasures[:min(len(users), 1)*len(erasures)], printed)
		sameSet(what, gotOrders, orders[:min(len(on), 1)*len(orders)], printed)
	}
	run(t, "clientapi.Lookup", []rule{
		{"Lookup returns just the rows that are asked for, whichever lists are empty", func(ctx context.Context) {
			save(ctx)
			for _, rooms := range [][]matrix.RoomID{nil, {room, someRoom()}} {
				for _, users := range [][]matrix.UserID{nil, {user, someUser()}} {
					for _, on := range []parents{nil, {room: {parent, someEvent()}, other: {orders[2].Parent.ID}, someRoom(): {parent}}} {
						check(ctx, rooms, users, on)
					}
				}
			}
		}},
		{"Lookup takes lists of any length", func(ctx context.Context) {
			save(ctx)
			check(ctx, among(someRoom(), room), among(someUser(), user), parents{room: among(someEvent(), parent), other: {orders[2].Parent.ID}})
		}},
	})
}
