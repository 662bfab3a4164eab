package deactivation

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/lethe/lethe/internal/keylock"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// The kinds of job.
const (
	kindRequest = "deactivation.request" // finish a request that died
	kindAccount = "deactivation.account" // lock, and with erase remove data
	kindRooms   = "deactivation.rooms"   // list rooms until none is left
	kindLeave   = "deactivation.leave"
	kindUnbind  = "deactivation.unbind"
)

var kinds = []string{kindRequest, kindAccount, kindRooms, kindLeave, kindUnbind}

// A Service deactivates accounts. It is safe for concurrent use.
type Service struct {
	cfg Config

	// Work on a user shares the lock; Cancel takes it alone, to wait for that.
	users keylock.Locks[matrix.UserID]

	retrying atomic.Bool // a rejection that failed before is being sent
}

// New returns a service, and registers its background work with cfg.Queue.
func New(cfg Config) (*Service, error) {
	required := need.Fields{
		"ServerName": cfg.ServerName != "", "Host": cfg.Host != nil, "Accounts": cfg.Accounts != nil,
		"Auth": cfg.Auth != nil, "Store": cfg.Store != nil, "Queue": cfg.Queue != nil,
		"Eraser": cfg.Eraser != nil, "Forgetter": cfg.Forgetter != nil,
	}
	if err := required.Check("deactivation"); err != nil {
		return nil, err
	}
	cfg.Batch = need.Positive(cfg.Batch, outbox.DefaultBatch)
	cfg.UnbindDeadline = need.Positive(cfg.UnbindDeadline, 10*time.Second)
	cfg.UnbindRetry = need.Positive(cfg.UnbindRetry, 24*time.Hour)
	cfg.Logger = need.Logger(cfg.Logger)
	s := &Service{cfg: cfg}
	cfg.Queue.Handle(kindRequest, s.finishRequest)
	cfg.Queue.Handle(kindAccount, s.whileDeactivated(s.closeAccount))
	cfg.Queue.Handle(kindRooms, s.whileDeactivated(s.listRooms))
	cfg.Queue.Handle(kindLeave, s.whileDeactivated(s.leave))
	cfg.Queue.Handle(kindUnbind, s.retryUnbind)
	return s, nil
}

func (s *Service) local(user matrix.UserID) bool {
	return user.Server() == s.cfg.ServerName && user.Validate() == nil
}

// whileDeactivated makes a handler whose job is done, untried, if the user has
// no record.
func (s *Service) whileDeactivated(work func(context.Context, *queue.Job, Record) error) queue.Handler {
	return func(ctx context.Context, job *queue.Job) error {
		unlock, err := s.users.Share(ctx, job.User)
		if err != nil {
			return err
		}
		defer unlock()
		record, ok, err := s.record(ctx, job.User)
		if !ok {
			return err
		}
		return work(ctx, job, record)
	}
}

func (s *Service) record(ctx context.Context, user matrix.UserID) (Record, bool, error) {
	if !s.local(user) {
		return Record{}, false, nil
	}
	record, ok, err := s.cfg.Store.Deactivation(ctx, user)
	if err != nil {
		return Record{}, false, fmt.Errorf("deactivation: reading the record: %w", err)
	}
	return record, ok, nil
}

// OnEvent makes a deactivated user leave a room that they are invited to, or
// turn up in, afterwards. Call it for every event once it is stored, invites
// from other servers included: at least once, in any order. An error means
// "call again". It reads only the event's room, type, state key and content.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	if entering := e.Membership().Active() && e.Room.Validate() == nil; !entering {
		return nil
	}
	user := matrix.UserID(*e.StateKey)
	if _, ok, err := s.record(ctx, user); !ok {
		return err
	}
	// Others choose how many of these there are, so they give way to other work.
	job := leaveJob(user, e.Room)
	job.Due, job.Early = time.Now().Add(time.Hour), true
	return s.cfg.Queue.Put(ctx, job)
}

// Cancel is for reactivation: it drops whatever is still queued, and waits for
// the attempts under way in this process. Call it before unlocking the account.
// It undoes nothing: left rooms stay left, and erased events erased.
func (s *Service) Cancel(ctx context.Context, user matrix.UserID) error {
	if !s.local(user) {
		return nil
	}
	unlock, err := s.users.Lock(ctx, user)
	if err != nil {
		return err
	}
	defer unlock()
	if err := s.cfg.Store.DeleteDeactivation(ctx, user); err != nil {
		return fmt.Errorf("deactivation: deleting the record: %w", err)
	}
	jobs, err := s.jobs(ctx, queue.Filter{User: user})
	if err != nil {
		return err
	}
	for i := range jobs {
		jobs[i] = queue.Job{ID: jobs[i].ID, State: queue.Done}
	}
	if err := s.cfg.Queue.Put(ctx, jobs...); err != nil {
		return err
	}
	return s.cfg.Eraser.Resume(ctx, user)
}
