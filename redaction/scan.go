package redaction

import (
	"context"
	"slices"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// maxPasses ends the scan of a thread that keeps growing; OnEvent has its new
// replies.
const maxPasses = 6

// A scan is the data of a job that finds the children of some parents.
type scan struct {
	Order   string           `json:"order"`
	Parents []matrix.EventID `json:"parents"`
	Passes  int              `json:"passes,omitempty"`
	Listed  string           `json:"listed,omitempty"` // a digest of what the last pass found

	// Awaits is set in a stand-in. It is the key of a mark on the first parent,
	// which is stored together with the orders.
	Awaits string `json:"awaits,omitempty"`
}

func scanJob(orders []Order, awaits string) queue.Job {
	first := orders[0]
	data := scan{Order: first.Key(), Awaits: awaits}
	for _, order := range orders {
		data.Parents = append(data.Parents, order.Parent.ID)
	}
	return queue.Job{
		ID:   queue.ID{User: first.Requester, Room: first.Room, Kind: kindScan, Item: item(data.Order, data.Parents)},
		Data: outbox.Encode(data),
	}
}

func item(order string, events []matrix.EventID) string {
	return digest.Of(order, digest.Of(events...))
}

// scan lists the children and queues them in batches. Since the host's index
// may lag, it lists again until the result is empty or no longer changes.
func (s *Service) scan(ctx context.Context, job *queue.Job) error {
	data, err := outbox.Decode[scan](job)
	if err != nil {
		return err
	}
	if data.Awaits != "" && data.Passes == 0 && len(data.Parents) > 0 {
		switch rows, err := s.orders(ctx, job.Room, data.Parents[0]); {
		case err != nil:
			return err
		case !slices.ContainsFunc(rows, func(o Order) bool { return o.Key() == data.Awaits }):
			return outbox.AwaitWrite(job)
		}
	}
	busy, err := outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: job.User, Room: job.Room}, kindSend)
	if err != nil {
		return err
	}
	if busy && data.Passes > 0 {
		return outbox.Wait(job, "waiting for the children found so far")
	}
	ids, err := s.children(ctx, job.Room, data.Parents...)
	if err != nil {
		return err
	}
	listed := digest.Of(ids...)
	if data.Passes > 0 && (len(ids) == 0 || listed == data.Listed) {
		return nil
	}
	var batches []queue.Job
	for chunk := range slices.Chunk(ids, s.cfg.Batch) {
		batches = append(batches, batch{Order: data.Order, Children: chunk}.job(job.User, job.Room))
	}
	if err := s.cfg.Queue.Add(ctx, outbox.Spread(batches)...); err != nil {
		return err
	}
	if data.Passes++; data.Passes >= maxPasses {
		return nil
	}
	// A batch that was already running may stand in for one of these, and may
	// have decided before the request. The next pass then queues them again.
	if !busy {
		data.Listed = listed
	}
	job.Data = outbox.Encode(data)
	return queue.Postpone(s.cfg.IndexLag, "waiting for the host's index to catch up")
}
