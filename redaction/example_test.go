package redaction_test

import (
	"cmp"
	"context"
	"fmt"
	"log"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// Bob deletes his thread. His own reply is hidden at once and redacted in the
// background. Alice's reply stays, because Bob may not redact it.
func Example() {
	ctx := context.Background()
	const alice, bob = "@alice:example.org", "@bob:example.org"
	host, store := lethetest.NewHost("example.org"), memstore.New() // a real host brings its own
	jobs, err := queue.New(queue.Config{Store: store})
	if err != nil {
		log.Fatal(err)
	}
	service, err := redaction.New(redaction.Config{Host: host, Store: store, Queue: jobs, Hide: true})
	if err != nil {
		log.Fatal(err)
	}
	host.Subscribe(service.OnEvent)

	room := host.CreateRoom(alice, "11")
	host.SetMembership(room, bob, bob, matrix.Join)
	root := host.Add(matrix.Event{Room: room, Sender: bob, Type: "m.room.message"})
	inThread := fmt.Appendf(nil, `{"m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, root.ID)
	replies := []matrix.Event{
		host.Add(matrix.Event{Room: room, Sender: bob, Type: "m.room.message", Content: inThread}),
		host.Add(matrix.Event{Room: room, Sender: alice, Type: "m.room.message", Content: inThread}),
	}

	req, err := redaction.ParseRequest([]byte(`{"with_rel_types":["m.thread"]}`), matrix.Limits{})
	if err != nil {
		log.Fatal(err)
	}
	req.Caller, req.Room, req.Target = matrix.Caller{User: bob}, room, root.ID
	if _, err := service.Redact(ctx, req); err != nil {
		log.Fatal(err)
	}
	hidden, err := service.Hidden(ctx, replies)
	fmt.Println("hidden:", hidden, err)

	for more := true; more; { // a server calls jobs.Run instead
		if more, err = jobs.Step(ctx); err != nil {
			log.Fatal(err)
		}
	}
	replies, err = host.Events(ctx, room, []matrix.EventID{replies[0].ID, replies[1].ID})
	fmt.Println("redacted:", replies[0].Redacted, replies[1].Redacted, err)
	// Output:
	// hidden: [true false] <nil>
	// redacted: true false <nil>
}

// newService makes a service as the package's example does, with redaction by
// sender on.
func newService(host *lethetest.Host) *redaction.Service {
	store := memstore.New()
	jobs, err := queue.New(queue.Config{Store: store})
	if err != nil {
		log.Fatal(err)
	}
	service, err := redaction.New(redaction.Config{Host: host, Store: store, Queue: jobs, EventsBy: host.EventsBy})
	if err != nil {
		log.Fatal(err)
	}
	return service
}

// A host that keeps its own /redact route has the request checked before it
// redacts the target, and places the order afterwards.
func ExampleService_Prepare() {
	ctx := context.Background()
	const alice, bob = "@alice:example.org", "@bob:example.org"
	host := lethetest.NewHost("example.org")
	service := newService(host)
	room := host.CreateRoom(alice, "11")
	host.SetMembership(room, bob, bob, matrix.Join)
	message := host.Add(matrix.Event{Room: room, Sender: alice, Type: "m.room.message"})

	for _, user := range []matrix.UserID{bob, alice} {
		req := redaction.Request{Caller: matrix.Caller{User: user}, Room: room, Target: message.ID, RelTypes: []string{"m.replace"}}
		order, err := service.Prepare(ctx, req)
		if err != nil {
			fmt.Println(user, "is refused:", err)
			continue
		}
		host.Add(matrix.Event{Room: room, Sender: user, Type: matrix.TypeRedaction, Content: fmt.Appendf(nil, `{"redacts":%q}`, message.ID)})
		if err := service.Place(ctx, order); err != nil {
			log.Fatal(err)
		}
		fmt.Println(user, "has ordered", order.RelTypes)
	}
	// Output:
	// @bob:example.org is refused: M_FORBIDDEN: you may not redact this event: cannot-redact-others
	// @alice:example.org has ordered [m.replace]
}

// A moderator removes all that a spammer sent, two events at a time.
func ExampleService_Sweep() {
	const alice, spammer = "@alice:example.org", "@spammer:remote.example"
	host := lethetest.NewHost("example.org")
	service := newService(host)
	room := host.CreateRoom(alice, "11")
	for range 3 {
		host.Add(matrix.Event{Room: room, Sender: spammer, Type: "m.room.message"})
	}

	sweep := redaction.Sweep{Requester: alice, Sender: spammer, Rooms: []matrix.RoomID{room}, Reason: "spam", Limit: 2}
	for more := true; more; {
		report, err := service.Sweep(context.Background(), sweep)
		if err != nil {
			log.Fatal(err)
		}
		more = report.More
		fmt.Println("redacted:", report.Redacted, "more:", more)
	}
	// Output:
	// redacted: 2 more: true
	// redacted: 1 more: false
}

// The rules also work on values, without a service. A child may be redacted only
// if both the order and the requester's permission say so.
func ExampleOrder_Check() {
	const alice, bob = "@alice:example.org", "@bob:example.org"
	version, err := matrix.LookupRoomVersion("11")
	if err != nil {
		log.Fatal(err)
	}
	permission, err := redaction.NewPermission(matrix.State{Version: version, Events: []matrix.Event{
		{Sender: alice, Type: matrix.TypeCreate, StateKey: new("")},
		{Sender: bob, Type: matrix.TypeMember, StateKey: new(bob), Content: []byte(`{"membership":"join"}`)},
	}}, bob)
	if err != nil {
		log.Fatal(err)
	}
	message := matrix.Event{ID: "$a", Sender: bob, Type: "m.room.message"}
	if skip := permission.Check(message); skip != "" {
		log.Fatal(skip)
	}
	order := redaction.NewOrder(redaction.Request{Caller: matrix.Caller{User: bob}, RelTypes: []string{redaction.AnyType}}, message)

	edit := []byte(`{"m.new_content":{},"m.relates_to":{"rel_type":"m.replace","event_id":"$a"}}`)
	reply := []byte(`{"m.relates_to":{"rel_type":"m.thread","event_id":"$a"}}`)
	for _, child := range []matrix.Event{
		{ID: "$b", Sender: bob, Type: "m.room.message", Content: edit},
		{ID: "$c", Sender: alice, Type: "m.room.message", Content: edit},
		{ID: "$d", Sender: alice, Type: "m.room.message", Content: reply},
	} {
		fmt.Printf("%s %q\n", child.ID, cmp.Or(order.Check(child), permission.Check(child)))
	}
	// Output:
	// $b ""
	// $c "edit-by-other-sender"
	// $d "cannot-redact-others"
}

func ExampleStrip() {
	version, err := matrix.LookupRoomVersion("11")
	if err != nil {
		log.Fatal(err)
	}
	stripped, err := redaction.Strip(version, []byte(`{"type":"m.room.member","content":{"membership":"join","displayname":"Alice"}}`))
	fmt.Println(string(stripped), err)
	// Output: {"content":{"membership":"join"},"type":"m.room.member"} <nil>
}
