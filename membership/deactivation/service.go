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
	kindEntered = "deactivation.entered" // queue a leave for a room that was entered later
	kindLeave   = "deactivation.leave"
	kindUnbind  = "deactivation.unbind"
	kindReview  = "deactivation.review"  // check whether rooms that were left earlier are abandoned
	kindUploads = "deactivation.uploads" // list uploads until none is left
	kindDelete  = "deactivation.delete"  // delete some uploads
	kindFinish  = "deactivation.finish"  // wait for the rest, and tell the host
)

// kinds has each kind before the kinds that its jobs add.
var kinds = []string{kindRequest, kindAccount, kindRooms, kindEntered, kindLeave, kindReview, kindUploads, kindDelete, kindUnbind, kindFinish}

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
		"Store": cfg.Store != nil, "Queue": cfg.Queue != nil,
		"Eraser": cfg.Eraser != nil, "Forgetter": cfg.Forgetter != nil,
		"Uploads": cfg.Uploads != nil || cfg.DeleteUpload == nil,
	}
	if err := required.Check("deactivation"); err != nil {
		return nil, err
	}
	cfg.Batch = need.Positive(cfg.Batch, outbox.DefaultBatch)
	cfg.UnbindDeadline = need.Positive(cfg.UnbindDeadline, 10*time.Second)
	cfg.UnbindRetry = need.Positive(cfg.UnbindRetry, 24*time.Hour)
	cfg.Logger = need.Logger(cfg.Logger)
	s := &Service{cfg: cfg}
	s.handle(kindRequest, s.finishRequest)
	s.handle(kindAccount, s.whileDeactivated(s.closeAccount))
	s.handle(kindRooms, s.whileDeactivated(s.listRooms))
	s.handle(kindEntered, s.whileDeactivated(s.queueLeave))
	s.handle(kindLeave, s.whileDeactivated(s.leave))
	s.handle(kindUnbind, s.retryUnbind)
	// Work that is turned off has no handler, and waits for a process that has it on.
	if cfg.Review != nil {
		s.handle(kindReview, s.whileDeactivated(s.review))
	}
	if cfg.DeleteUpload != nil {
		s.handle(kindUploads, s.whileDeactivated(s.listUploads))
		s.handle(kindDelete, s.whileDeactivated(s.deleteUploads))
	}
	if cfg.OnFinished != nil {
		s.handle(kindFinish, s.finish)
	}
	return s, nil
}

func (s *Service) local(user matrix.UserID) bool {
	server := user.Server()
	return (server == s.cfg.ServerName || s.cfg.OtherServerNames.Has(server)) && user.Validate() == nil
}

// handle registers a handler for the jobs of local users. A queue that does not
// know the server's names may claim those of another instance, which must stay.
func (s *Service) handle(kind string, h queue.Handler) {
	s.cfg.Queue.Handle(kind, func(ctx context.Context, job *queue.Job) error {
		if s.local(job.User) {
			return h(ctx, job)
		}
		s.cfg.Logger.WarnContext(ctx, "the queue claimed another server's job: set its Config.ServerName", "kind", kind, "user", job.User)
		return outbox.Wait(job, "waiting for the user's own server")
	})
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

// Cancel is for reactivation: it drops whatever is still queued, and waits for
// the attempts under way in this process. An attempt in another process finishes
// the call to the host that it has begun, and deletes nothing after that. Call
// Cancel before the host opens the account again. It undoes nothing: left rooms
// stay left, erased events stay erased, and deleted uploads stay deleted.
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
