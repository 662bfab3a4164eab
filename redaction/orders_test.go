package redaction_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func idOf(o redaction.Order) redaction.OrderID {
	return redaction.OrderID{Parent: o.Parent.ID, Key: o.Key()}
}

func ordersIn(t *testing.T, r *memrig.Rig, room matrix.RoomID) []redaction.Order {
	orders, err := r.Redaction.Orders(t.Context(), room, redaction.OrderID{}, 10_000)
	r.Must(err)
	return orders
}

func TestOrdersListsStandingOrdersInPagesAndNoRecords(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		hide(r, 0)
		long := thread(r, 600) // leaves more records than the store is asked for at once
		room, want := long[0].Room, []matrix.Event{long[0]}
		for range 4 {
			want = append(want, r.Say(room, memrig.Remote, "spam"))
		}
		for _, e := range append(thread(r, 0), want...) {
			redact(r, memrig.Alice, e, withAll).OK()
		}
		r.Settle()
		var got []matrix.EventID
		var sizes []int
		for after, more := (redaction.OrderID{}), true; more; {
			page, err := r.Redaction.Orders(t.Context(), room, after, 2)
			r.Must(err)
			for _, o := range page {
				got, after = append(got, o.Parent.ID), idOf(o)
			}
			sizes, more = append(sizes, len(page)), len(page) == 2
		}
		if !slices.Equal(got, ids(want)) || !slices.Equal(sizes, []int{2, 2, 1}) {
			t.Errorf("pages of %v hold %v, want %v", sizes, got, ids(want))
		}
	})
}

func TestAWithdrawnOrderHidesAndRedactsNothingMore(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		hide(r, 0)
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		edit := r.Relate(root, memrig.Bob, "m.replace")
		r.Relate(root, memrig.Remote, "m.thread")
		redact(r, memrig.Alice, root, `{"with_rel_types":["*"],"reason":"abuse"}`).OK()
		id := idOf(ordersIn(t, r, root.Room)[0])
		redact(r, memrig.Bob, root, withEdits).OK()

		for i, tc := range []struct {
			room matrix.RoomID
			id   redaction.OrderID
		}{{root.Room, id}, {root.Room, id}, {"!other", id}, {root.Room, redaction.OrderID{}}, {root.Room, redaction.OrderID{Parent: root.ID}}} {
			if found, err := r.Redaction.Withdraw(t.Context(), tc.room, tc.id); err != nil || found != (i == 0) {
				t.Errorf("call %d: %v, %v", i, found, err)
			}
		}
		wantHidden(t, r, root.Room, edit)
		r.Relate(root, memrig.Remote, "m.thread")
		if r.Settle(); len(r.Redactions(root.Room)) != 3 || !isRedacted(r, edit) {
			t.Errorf("%d redactions, want the root's two and the edit's", len(r.Redactions(root.Room)))
		}
	})
}

func TestWithdrawingAnOrderWithdrawsThoseBelowItAndNoOthers(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.Descendants = 2
		r.Restart()
		room := r.Room(memrig.Alice)
		var families [2][]matrix.Event
		for i := range families {
			root := r.Say(room, memrig.Remote, "root")
			reply := r.Relate(root, memrig.Remote, "m.thread")
			families[i] = []matrix.Event{root, reply, r.Relate(reply, memrig.Remote, "m.replace")}
			redact(r, memrig.Alice, root, `{"with_rel_types":["*"],"reason":"abuse"}`).OK()
		}
		r.Settle()
		orders := ordersIn(t, r, room)
		top := orders[slices.IndexFunc(orders, func(o redaction.Order) bool { return o.Parent.ID == families[0][0].ID })]
		_, err := r.Redaction.Withdraw(t.Context(), room, idOf(top))
		r.Must(err)
		var left []matrix.EventID
		for _, o := range ordersIn(t, r, room) {
			left = append(left, o.Parent.ID)
		}
		if len(orders) != 6 || !slices.Equal(left, ids(families[1])) {
			t.Errorf("of %d orders, those on %v are left, want those on %v", len(orders), left, ids(families[1]))
		}
	})
}

func TestWithdrawAllLeavesOnlyOtherRoomsAndOtherServersRows(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		hide(r, 0)
		purged, kept := thread(r, 600)[0], thread(r, 1)[0]
		redact(r, memrig.Alice, purged, withAll).OK()
		redact(r, memrig.Alice, kept, withAll).OK()
		r.Settle()
		foreign := redaction.NewOrder(request("@mod:elsewhere.example", purged, "*"), purged)
		r.Must(r.Store.SaveOrders(t.Context(), []redaction.Order{foreign}))

		r.Must(r.Redaction.WithdrawAll(t.Context(), purged.Room))
		rows, err := r.Store.RoomOrders(t.Context(), purged.Room, redaction.OrderID{}, 1000)
		if r.Must(err); len(rows) != 1 || rows[0].Requester != foreign.Requester || len(ordersIn(t, r, purged.Room)) != 0 || len(ordersIn(t, r, kept.Room)) != 1 {
			t.Errorf("%d rows are left, and %d orders in the other room", len(rows), len(ordersIn(t, r, kept.Room)))
		}
	})
}

func TestAStoreWithoutTheLaterMethodsSaysWhatItLacks(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		useMeter(r)
		_, listing := r.Redaction.Orders(t.Context(), "!room", redaction.OrderID{}, 0)
		_, withdrawing := r.Redaction.Withdraw(t.Context(), "!room", redaction.OrderID{})
		for _, err := range []error{listing, withdrawing, r.Redaction.WithdrawAll(t.Context(), "!room")} {
			if !errors.Is(err, errors.ErrUnsupported) {
				t.Errorf("got %v", err)
			}
		}
	})
}
