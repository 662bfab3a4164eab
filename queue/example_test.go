package queue_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// An operator lists what was given up, and retries it.
func Example() {
	ctx := context.Background()
	q, err := queue.New(queue.Config{Store: memstore.New()})
	if err != nil {
		log.Fatal(err)
	}
	q.Handle("example", func(context.Context, *queue.Job) error {
		return fmt.Errorf("%w: the room is frozen", matrix.ErrPermanent)
	})
	if err := q.Put(ctx, queue.Job{ID: queue.ID{User: "@alice:example.org", Kind: "example"}}); err != nil {
		log.Fatal(err)
	}
	if _, err := q.Step(ctx); err != nil {
		log.Fatal(err)
	}

	for job, err := range q.Jobs(ctx, queue.Filter{State: queue.GivenUp}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(job.User, job.Reason)
		fmt.Println(q.Retry(ctx, job.ID))
	}
	// Output:
	// @alice:example.org refused for good: the room is frozen
	// true <nil>
}
