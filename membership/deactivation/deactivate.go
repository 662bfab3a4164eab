package deactivation

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/lethe/lethe/internal/guard"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// grace is how long a request may take, unbinding aside, before workers assume
// that its process died.
const grace = 15 * time.Second

// A Result is the outcome of a deactivation. Its JSON form is the body of the
// 200.
type Result struct {
	Unbind UnbindResult `json:"id_server_unbind_result"`
}

// intent is the data of the job that stands in for a request until the request
// has queued its work. It goes in before the record and acts only once the
// record is there. So the record alone decides, and never lacks its work.
type intent struct {
	IDServer string `json:"id_server,omitempty"`
	Erase    bool   `json:"erase,omitempty"`
}

// Deactivate deactivates a local account. It checks no credentials and ignores
// req.Auth; see [Service.Authorize]. Asking again is harmless, and may add
// Erase. A user of another server is 400 M_INVALID_PARAM, and an account that
// [Config.Exists] does not know is 404 M_NOT_FOUND.
//
// Once the deactivation is stored it will be completed, even if this call then
// fails or ctx ends. A failure of an identity server never makes the call fail.
func (s *Service) Deactivate(ctx context.Context, user matrix.UserID, req Request) (Result, error) {
	if err := s.checkAccount(ctx, user); err != nil {
		return Result{}, err
	}
	unlock, err := s.users.Share(ctx, user)
	if err != nil {
		return Result{}, err
	}
	defer unlock()
	unbinds, result, err := s.planUnbinds(ctx, user, req.IDServer)
	if err != nil {
		return Result{}, err
	}
	// Locking the account may well close the client's connection.
	patience := s.cfg.UnbindDeadline + grace
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()

	// Each request has a stand-in of its own, which no other can use up.
	standIn := queue.ID{User: user, Kind: kindRequest, Item: rand.Text()}
	data := outbox.Encode(intent{IDServer: req.IDServer, Erase: req.Erase})
	if err := s.cfg.Queue.Put(ctx, queue.Job{ID: standIn, Due: time.Now().Add(patience), Data: data}); err != nil {
		return Result{}, err
	}
	record := Record{User: user, Since: time.Now(), Erase: req.Erase}
	if err := s.cfg.Store.SaveDeactivation(ctx, record); err != nil {
		return Result{}, fmt.Errorf("deactivation: saving: %w", err)
	}
	defer func() {
		if err := s.queueWork(ctx, user, append(unbinds, queue.Job{ID: standIn, State: queue.Done})); err != nil {
			s.cfg.Logger.WarnContext(ctx, "the rest of a deactivation will start late", "user", user, "error", err)
		}
	}()
	if err := s.lock(ctx, record); err != nil {
		return Result{}, fmt.Errorf("deactivation: %w", err)
	}
	if !s.unbindNow(ctx, unbinds) {
		result = UnbindNoSupport
	}
	return Result{Unbind: result}, nil
}

// Import records accounts that the host deactivated before it had lethe. It
// sends nothing, unbinds nothing, deletes nothing and queues no work; a call of
// [Service.Deactivate] does all that for an imported account. From the import
// on, the user's invites are rejected, and the user keeps no room from being
// abandoned. Importing again is harmless, and a zero Since means now.
//
// A record with Erase puts the user's erasure in force from now, unless one is
// in force already. To give the erasure its original position, call the Import
// method of package erasure first. Import refuses the users whom Deactivate
// refuses, and then stores none of the records.
func (s *Service) Import(ctx context.Context, records ...Record) error {
	for _, r := range records {
		if err := s.checkAccount(ctx, r.User); err != nil {
			return fmt.Errorf("deactivation: importing %q: %w", r.User, err)
		}
	}
	for _, r := range records {
		if r.Since.IsZero() {
			r.Since = time.Now()
		}
		// No job would make up for an erasure that a crash left out.
		if r.Erase {
			if err := s.cfg.Eraser.Erase(ctx, r.User); err != nil {
				return fmt.Errorf("deactivation: importing %q: %w", r.User, err)
			}
		}
		if err := s.cfg.Store.SaveDeactivation(ctx, r); err != nil {
			return fmt.Errorf("deactivation: importing %q: %w", r.User, err)
		}
	}
	return nil
}

// checkAccount refuses a user who cannot be deactivated.
func (s *Service) checkAccount(ctx context.Context, user matrix.UserID) error {
	if !s.local(user) {
		return matrix.Errorf(400, "M_INVALID_PARAM", "only a user of this server can be deactivated")
	}
	if s.cfg.Exists == nil {
		return nil
	}
	switch exists, err := s.cfg.Exists(ctx, user); {
	case err != nil:
		return fmt.Errorf("deactivation: looking up the account: %w", err)
	case exists:
		return nil
	}
	// The host may have dropped the account since an earlier request.
	if _, deactivated, err := s.record(ctx, user); deactivated || err != nil {
		return err
	}
	return matrix.Errorf(404, "M_NOT_FOUND", "there is no such account")
}

// queueWork writes the unbinds together with the job that may erase the host's
// record of their 3PIDs.
func (s *Service) queueWork(ctx context.Context, user matrix.UserID, with []queue.Job) error {
	work := []queue.Job{{ID: queue.ID{User: user, Kind: kindAccount}}, {ID: queue.ID{User: user, Kind: kindRooms}}}
	if s.cfg.OnFinished != nil {
		work = append(work, queue.Job{ID: queue.ID{User: user, Kind: kindFinish}})
	}
	return s.cfg.Queue.Put(ctx, append(work, with...)...)
}

func (s *Service) finishRequest(ctx context.Context, job *queue.Job) error {
	asked, err := outbox.Decode[intent](job)
	if err != nil {
		return err
	}
	switch record, ok, err := s.record(ctx, job.User); {
	case err != nil:
		return err
	case !ok || asked.Erase && !record.Erase:
		return outbox.AwaitWrite(job)
	}
	unbinds, _, err := s.planUnbinds(ctx, job.User, asked.IDServer)
	if err != nil {
		return err
	}
	return s.queueWork(ctx, job.User, unbinds)
}

// lock does what must hold before the response.
func (s *Service) lock(ctx context.Context, r Record) error {
	if err := s.cfg.Accounts.Lock(ctx, r.User); err != nil {
		return fmt.Errorf("locking the account: %w", err)
	}
	if r.Erase {
		return s.erase(ctx, r.User)
	}
	return nil
}

// erase puts the user's erasure in force, and ends it again if a Cancel in another
// process came too early to do so. Cancel deletes the record and then looks for the
// erasure; this goes the other way round, so one of the two sees the other's write.
func (s *Service) erase(ctx context.Context, user matrix.UserID) error {
	eraseErr := s.cfg.Eraser.Erase(ctx, user)
	// A write that failed may have been stored, and a cancelled job loses its lease.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace)
	defer cancel()
	wanted, err := s.wantsErasure(ctx, user)
	if !wanted && err == nil {
		err = s.cfg.Eraser.Resume(ctx, user)
	}
	return cmp.Or(eraseErr, err)
}

func (s *Service) wantsErasure(ctx context.Context, user matrix.UserID) (bool, error) {
	record, ok, err := s.record(ctx, user)
	return ok && record.Erase, err
}

// closeAccount locks again: the request may have died first, or a login may have
// been under way.
func (s *Service) closeAccount(ctx context.Context, _ *queue.Job, r Record) error {
	// An erasure that Cancel has ended must not be taken for one that is missing.
	wanted := func(ctx context.Context) (bool, error) { return s.wantsErasure(ctx, r.User) }
	if err := s.lock(guard.With(ctx, wanted), r); err != nil {
		return err
	}
	if s.cfg.FreeAddresses != nil {
		if err := s.unlessCancelled(ctx, r.User, s.cfg.FreeAddresses); err != nil {
			return fmt.Errorf("freeing the account's addresses: %w", err)
		}
	}
	if !r.Erase {
		return nil
	}
	if s.cfg.DeleteUpload != nil {
		if err := s.cfg.Queue.Add(ctx, queue.Job{ID: queue.ID{User: r.User, Kind: kindUploads}}); err != nil {
			return err
		}
	}
	if err := s.unlessCancelled(ctx, r.User, s.cfg.Accounts.EraseData); err != nil {
		return fmt.Errorf("erasing the account's data: %w", err)
	}
	if s.cfg.AccountData != nil {
		return s.unlessCancelled(ctx, r.User, s.cfg.AccountData.DeleteAll)
	}
	return nil
}

// unlessCancelled takes a step that cannot be undone only if the user still has a
// record. A Cancel in another process does not wait for this one's attempts.
func (s *Service) unlessCancelled(ctx context.Context, user matrix.UserID, step func(context.Context, matrix.UserID) error) error {
	if _, deactivated, err := s.record(ctx, user); !deactivated {
		return err
	}
	return step(ctx, user)
}
