package deactivation

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// An UnbindResult is the value of id_server_unbind_result.
type UnbindResult string

// The results.
const (
	UnbindSuccess   UnbindResult = "success"    // every 3PID was unbound, or none was bound
	UnbindNoSupport UnbindResult = "no-support" // anything else
)

// unbindsAtOnce bounds the connections that one request opens.
const unbindsAtOnce = 16

// binding is the data of an unbind job, and the only place where lethe stores a
// 3PID.
type binding struct {
	Medium   string `json:"medium"`
	Address  string `json:"address"`
	IDServer string `json:"id_server"`
}

// planUnbinds returns a job for each unbind, and the result if all succeed. An
// earlier request's unbinds count, as the host may have erased their 3PIDs.
func (s *Service) planUnbinds(ctx context.Context, user matrix.UserID, idServer string) ([]queue.Job, UnbindResult, error) {
	bindings, err := s.cfg.Accounts.Bindings(ctx, user)
	if err != nil {
		return nil, "", fmt.Errorf("deactivation: listing 3PIDs: %w", err)
	}
	jobs, err := s.jobs(ctx, queue.Filter{User: user, Kind: kindUnbind})
	if err != nil {
		return nil, "", err
	}
	for i, job := range jobs {
		jobs[i] = queue.Job{ID: job.ID, Added: job.Added, Data: job.Data}
	}
	result := UnbindSuccess
	for _, b := range bindings {
		if b.NeverBound && idServer == "" {
			continue
		}
		if b.IDServer = cmp.Or(idServer, b.IDServer); b.IDServer == "" || s.cfg.Unbinder == nil {
			result = UnbindNoSupport
			continue
		}
		data := outbox.Encode(binding{b.Medium, b.Address, b.IDServer})
		if !slices.ContainsFunc(jobs, func(job queue.Job) bool { return bytes.Equal(job.Data, data) }) {
			// Operators see a job's ID, and a digest of the 3PID would confirm a guess.
			jobs = append(jobs, queue.Job{ID: queue.ID{User: user, Kind: kindUnbind, Item: rand.Text()}, Added: time.Now(), Data: data})
		}
	}
	return jobs, result, nil
}

// unbindNow tries every job within one deadline, leaves each as it should be
// stored next, and reports whether all succeeded.
func (s *Service) unbindNow(ctx context.Context, jobs []queue.Job) bool {
	ctx, cancel := context.WithTimeout(ctx, s.cfg.UnbindDeadline)
	defer cancel()
	var failed atomic.Bool
	var all sync.WaitGroup
	slots := make(chan struct{}, unbindsAtOnce)
	for i := range jobs {
		slots <- struct{}{}
		all.Go(func() {
			defer func() { <-slots }()
			job := &jobs[i]
			err := s.unbind(ctx, job)
			if err != nil {
				failed.Store(true)
			}
			if delay, again := s.afterUnbind(ctx, job, err); again {
				job.Due, job.Reason = time.Now().Add(delay), err.Error()
			} else {
				job.State = queue.Done
			}
		})
	}
	all.Wait()
	return !failed.Load()
}

// retryUnbind never lets its job be given up, for that would keep the 3PID.
func (s *Service) retryUnbind(ctx context.Context, job *queue.Job) error {
	err := s.whileDeactivated(func(ctx context.Context, job *queue.Job, _ Record) error {
		ctx, cancel := context.WithTimeout(ctx, s.cfg.UnbindDeadline)
		defer cancel()
		return s.unbind(ctx, job)
	})(ctx, job)
	if delay, again := s.afterUnbind(ctx, job, err); again {
		return queue.Postpone(delay, err.Error())
	}
	return nil
}

func (s *Service) unbind(ctx context.Context, job *queue.Job) error {
	b, err := outbox.Decode[binding](job)
	if err != nil {
		return err
	}
	if s.cfg.Unbinder == nil {
		return fmt.Errorf("%w: no Unbinder is configured", matrix.ErrPermanent)
	}
	if err := s.cfg.Unbinder.Unbind(ctx, job.User, Binding{Medium: b.Medium, Address: b.Address, IDServer: b.IDServer}); err != nil {
		return scrubbed{err, b.Address}
	}
	return nil
}

// afterUnbind says whether and when to try again. Waiting as long as the job is
// old doubles the delay each time.
func (s *Service) afterUnbind(ctx context.Context, job *queue.Job, err error) (delay time.Duration, again bool) {
	if err == nil {
		return 0, false
	}
	age := time.Since(job.Added)
	if errors.Is(err, matrix.ErrPermanent) || age >= s.cfg.UnbindRetry {
		s.cfg.Logger.WarnContext(ctx, "a 3PID could not be unbound, and is dropped", "user", job.User, "error", err.Error())
		return 0, false
	}
	delay = min(max(age, time.Second), time.Hour)
	if refusal, ok := errors.AsType[*matrix.Error](err); ok {
		delay = max(delay, refusal.RetryAfter)
	}
	return min(delay, s.cfg.UnbindRetry-age), true
}

// scrubbed keeps an address out of logs, should an Unbinder quote it after all.
type scrubbed struct {
	err     error
	address string
}

func (e scrubbed) Unwrap() error { return e.err }

func (e scrubbed) Error() string {
	if e.address == "" {
		return e.err.Error()
	}
	return strings.ReplaceAll(e.err.Error(), e.address, "[3PID]")
}
