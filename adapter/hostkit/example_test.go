package hostkit_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// A feed goes on from its stored cursor. In a server, the table and the cursor
// are in the database, and the hook is the OnEvent method of a lethe.Lethe.
func Example() {
	table := []matrix.Event{{ID: "$a", Position: 1}, {ID: "$b", Position: 2}, {ID: "$c", Position: 3}}
	stored := int64(1)

	ctx, stop := context.WithCancel(context.Background())
	err := hostkit.Feed{
		Next: func(_ context.Context, after int64) ([]matrix.Event, error) { return table[after:], nil },
		Load: func(context.Context) (int64, error) { return stored, nil },
		Save: func(_ context.Context, cursor int64) error {
			fmt.Println("cursor", cursor)
			stop()
			return nil
		},
		Hook: func(_ context.Context, e matrix.Event) error {
			fmt.Println("event", e.ID)
			return nil
		},
	}.Run(ctx)
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// event $b
	// event $c
	// cursor 3
}
