// Package outbox holds what the features that send events in the background
// have in common.
package outbox

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// DefaultBatch is how many events go to the host at once.
const DefaultBatch = 100

// A Sender is a host's Send method.
type Sender interface {
	Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error)
}

// Send returns exactly one outcome for each item, however the host fails.
func Send(ctx context.Context, host Sender, batch []matrix.Outgoing) []matrix.Sent {
	if len(batch) == 0 {
		return nil
	}
	sent, err := host.Send(ctx, batch)
	if err == nil && len(sent) != len(batch) {
		err = fmt.Errorf("the host's Send returned %d results for %d events", len(sent), len(batch))
	}
	if err != nil {
		return slices.Repeat([]matrix.Sent{{Err: err}}, len(batch))
	}
	return sent
}

// Spread makes the parts of one long piece of work take turns with other work:
// the first is due now, and the rest run when nothing else is due, or at worst
// one a minute.
func Spread(jobs []queue.Job) []queue.Job {
	now := time.Now()
	for i := range jobs {
		jobs[i].Due, jobs[i].Early = now.Add(time.Duration(i)*time.Minute), i > 0
	}
	return jobs
}

// Wait postpones a job that depends on others. The longer it has existed, the
// less often it looks.
func Wait(job *queue.Job, reason string) error {
	return queue.Postpone(min(max(time.Since(job.Added)/4, 100*time.Millisecond), time.Minute), reason)
}

// lateWrite is how long after a request a write that it gave up on is still
// expected to take effect.
const lateWrite = time.Hour

// AwaitWrite is the outcome of a stand-in job that does not find what its request
// was to store. The job waits while that write may yet take effect, and then ends.
func AwaitWrite(job *queue.Job) error {
	if time.Since(job.Added) < lateWrite {
		return Wait(job, "waiting to see whether a failed request was stored")
	}
	return nil
}

// Pending reports whether f selects a pending job of one of the kinds.
func Pending(ctx context.Context, q *queue.Queue, f queue.Filter, kinds ...string) (bool, error) {
	f.State = queue.Pending
	if len(kinds) == 1 {
		f.Kind = kinds[0]
	}
	for job, err := range q.Jobs(ctx, f) {
		if err != nil {
			return false, fmt.Errorf("listing jobs: %w", err)
		}
		if slices.Contains(kinds, job.Kind) {
			return true, nil
		}
	}
	return false, nil
}

// Encode returns a job's data. T must consist of strings, numbers and booleans,
// which always encode. Its JSON form is part of the stored format.
func Encode[T any](data T) []byte {
	encoded, _ := json.Marshal(data)
	return encoded
}

// Decode reads a job's data. Data that it cannot read is a permanent failure.
func Decode[T any](job *queue.Job) (data T, err error) {
	if json.Unmarshal(job.Data, &data) != nil {
		return data, fmt.Errorf("%w: the job's data is unreadable", matrix.ErrPermanent)
	}
	return data, nil
}
