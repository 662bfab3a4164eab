package lethetest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func orderID(o redaction.Order) redaction.OrderID {
	return redaction.OrderID{Parent: o.Parent.ID, Key: o.Key()}
}

// listerRules apply to a store that is a [redaction.OrderLister].
func listerRules(store redaction.Store) []rule {
	s, ok := store.(redaction.OrderLister)
	if !ok {
		return []rule{{text: "a room's orders can be listed and removed (needs redaction.OrderLister)"}}
	}
	// fill saves orders and records in a new room and in its twin.
	fill := func(ctx context.Context, parents int) (orders []redaction.Order) {
		room := someRoom()
		for i := range parents {
			o := someOrder()
			if o.Room = room; i%2 == 0 {
				o.Parent.ID = twin(o.Parent.ID) // which sorts apart by bytes, and not in most locales
			}
			orders = append(orders, o, redaction.Order{Room: room, Parent: o.Parent})
		}
		twins := slices.Clone(orders)
		for i := range twins {
			twins[i].Room = twin(room)
		}
		succeed(store.SaveOrders(ctx, slices.Concat(orders, twins)))
		slices.SortFunc(orders, func(a, b redaction.Order) int {
			return cmp.Or(cmp.Compare(a.Parent.ID, b.Parent.ID), cmp.Compare(a.Key(), b.Key()))
		})
		return orders
	}
	all := func(ctx context.Context, room matrix.RoomID) []redaction.Order {
		return result(s.RoomOrders(ctx, room, redaction.OrderID{}, 10_000))
	}
	return []rule{
		{"RoomOrders pages through one room's orders and records, sorted by bytes", func(ctx context.Context) {
			orders, after := fill(ctx, 5), redaction.OrderID{}
			for want := range slices.Chunk(orders, 3) {
				equal("RoomOrders", result(s.RoomOrders(ctx, want[0].Room, after, 3)), want)
				after = orderID(want[len(want)-1])
			}
			equal("RoomOrders after the last", result(s.RoomOrders(ctx, orders[0].Room, after, 3)), nil)
			equal("RoomOrders of an unknown room", all(ctx, someRoom()), nil)
		}},
		{"DeleteOrders removes any number of orders, and no others", func(ctx context.Context) {
			orders := fill(ctx, 150)
			room, ids := orders[0].Room, []redaction.OrderID{{}, {Parent: orders[0].Parent.ID}, {Parent: someEvent(), Key: orders[0].Key()}}
			for _, o := range orders[1:] {
				ids = append(ids, orderID(o))
			}
			succeed(s.DeleteOrders(ctx, room, nil))
			succeed(s.DeleteOrders(ctx, room, ids))
			equal("RoomOrders", all(ctx, room), orders[:1])
			equal("Orders", result(store.Orders(ctx, room, orders[0].Parent.ID)), orders[:1])
			equal("the number of orders in another room", len(all(ctx, twin(room))), len(orders))

			succeed(store.SaveOrders(ctx, orders[2:3]))
			equal("RoomOrders after a removed one", result(s.RoomOrders(ctx, room, orderID(orders[1]), 3)), orders[2:3])
		}},
	}
}

// reportRules apply to a store that is a [redaction.ReportStore].
func reportRules(store redaction.Store) []rule {
	s, ok := store.(redaction.ReportStore)
	if !ok {
		return []rule{{text: "a sweep's report is kept until it expires (needs redaction.ReportStore)"}}
	}
	type parts = map[string][]byte
	holds := func(ctx context.Context, id string, want parts) { equal("Report", result(s.Report(ctx, id)), want) }
	return []rule{
		{"SaveReport writes over the parts that it names, of one report, and keeps any bytes", func(ctx context.Context) {
			id, later := unique(), moment(time.Hour)
			succeed(s.SaveReport(ctx, id, nil, later))
			holds(ctx, id, nil)
			succeed(s.SaveReport(ctx, id, parts{"a": []byte("1"), "A": []byte("\x00\xff"), "empty": nil}, later))
			succeed(s.SaveReport(ctx, twin(id), parts{"a": []byte("other")}, later))
			succeed(s.SaveReport(ctx, id, parts{"a": []byte("2")}, later))
			holds(ctx, id, parts{"a": []byte("2"), "A": []byte("\x00\xff"), "empty": nil})
		}},
		{"each part of a report expires when its last writer said", func(ctx context.Context) {
			id, kept := unique(), parts{"kept": []byte("1")}
			succeed(s.SaveReport(ctx, id, parts{"kept": nil, "shortened": nil}, moment(time.Hour)))
			succeed(s.SaveReport(ctx, id, kept, moment(time.Hour)))
			succeed(s.SaveReport(ctx, id, parts{"shortened": nil}, moment(-time.Hour)))
			holds(ctx, id, kept)
		}},
		{"parts that are saved at once are all kept", func(ctx context.Context) {
			id := unique()
			together(writers, func(i int) {
				succeed(s.SaveReport(ctx, id, parts{fmt.Sprint(i): nil, "shared": nil}, moment(time.Hour)))
			})
			equal("the number of parts", len(result(s.Report(ctx, id))), writers+1)
		}},
	}
}
