package deactivation_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction/erasure"
)

// An administrator's tool deactivates an account.
func Example() {
	const alice = "@alice:example.org"
	ctx, host := context.Background(), lethetest.NewHost("example.org")
	room := host.CreateRoom(alice, "11")
	l, err := lethe.New(lethe.Config{
		ServerName:   "example.org",
		Store:        memstore.New(),
		HTTP:         clientapi.Config{Auth: host},
		Membership:   &membership.Config{Host: host},
		Erasure:      &erasure.Config{Host: host},
		Deactivation: &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host)},
	})
	if err != nil {
		log.Fatal(err)
	}

	result, err := l.Deactivation.Deactivate(ctx, alice, deactivation.Request{Erase: true})
	fmt.Println(result.Unbind, err)

	for more := true; more; { // a server calls l.Run instead
		if more, err = l.Queue.Step(ctx); err != nil {
			log.Fatal(err)
		}
	}
	events := host.Timeline(room)
	fmt.Println(string(events[len(events)-1].Content))
	// Output:
	// success <nil>
	// {"membership":"leave","org.matrix.msc3759.deactivated":true}
}
