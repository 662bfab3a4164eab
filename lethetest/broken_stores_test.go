package lethetest_test

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A brokenStore makes the one mistake that it names.
type brokenStore struct {
	*memstore.Store
	mistake string
}

func storeWith(mistake string) brokenStore { return brokenStore{memstore.New(), mistake} }

var errTooMany = errors.New("too many SQL variables")

func TestRedactionStoreSuiteCatches(t *testing.T) {
	catches(t, "redaction.Store", func(t testing.TB, mistake string) { lethetest.TestRedactionStore(t, storeWith(mistake)) },
		flaw{"drops NUL", "an order comes back exactly"},
		flaw{"joins relation types with commas", "an order comes back exactly"},
		flaw{"skips orders that cover nothing", "an order without requester"},
		flaw{"keeps one order for each parent", "orders on one parent"},
		flaw{"refuses a repeat", "an order that is stored already"},
		flaw{"ignores letter case", "orders belong to exactly one"},
		flaw{"ignores expiry", "a transaction that has expired"},
		flaw{"keeps the first transaction", "saving a transaction replaces"},
	)
}

func (s brokenStore) SaveOrders(ctx context.Context, orders []redaction.Order) error {
	for _, o := range orders {
		stored, _ := s.Store.Orders(ctx, o.Room, o.Parent.ID)
		switch {
		case s.mistake == "drops NUL":
			o.Reason = strings.ReplaceAll(o.Reason, "\x00", "")
		case s.mistake == "joins relation types with commas":
			o.RelTypes = strings.Split(strings.Join(o.RelTypes, ","), ",")
		case s.mistake == "skips orders that cover nothing" && len(o.RelTypes) == 0,
			s.mistake == "keeps one order for each parent" && len(stored) > 0:
			continue
		case s.mistake == "refuses a repeat" && len(stored) > 0:
			return errors.New("duplicate key")
		}
		if err := s.Store.SaveOrders(ctx, []redaction.Order{o}); err != nil {
			return err
		}
	}
	return nil
}

func (s brokenStore) Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]redaction.Order, error) {
	if s.mistake == "ignores letter case" {
		parent = matrix.EventID(strings.ToLower(string(parent)))
	}
	return s.Store.Orders(ctx, room, parent)
}

func (s brokenStore) SaveTransaction(ctx context.Context, key string, event matrix.EventID, expires time.Time) error {
	switch old, _ := s.Transaction(ctx, key); {
	case s.mistake == "ignores expiry":
		expires = time.Now().Add(time.Hour)
	case s.mistake == "keeps the first transaction" && old != "":
		return nil
	}
	return s.Store.SaveTransaction(ctx, key, event, expires)
}

func TestMembershipStoreSuiteCatches(t *testing.T) {
	catches(t, "membership.Store", func(t testing.TB, mistake string) { lethetest.TestMembershipStore(t, storeWith(mistake)) },
		flaw{"keeps one forget", "a forget adds to the earlier ones"},
		flaw{"ignores letter case", "Forgets returns exactly"},
		flaw{"binds every room in one statement", "Forgets takes any number"},
	)
}

func (s brokenStore) Forgets(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID) ([]membership.Forget, error) {
	switch {
	case s.mistake == "ignores letter case":
		user = matrix.UserID(strings.ToLower(string(user)))
	case s.mistake == "binds every room in one statement" && len(rooms) > 65535:
		return nil, errTooMany
	}
	forgets, err := s.Store.Forgets(ctx, user, rooms)
	if s.mistake == "keeps one forget" {
		forgets = first(1, forgets)
	}
	return forgets, err
}

func TestErasureStoreSuiteCatches(t *testing.T) {
	catches(t, "erasure.Store", func(t testing.TB, mistake string) { lethetest.TestErasureStore(t, storeWith(mistake)) },
		flaw{"keeps positions as floats", "positions keep all 64 bits"},
		flaw{"keeps the first erasure", "an erasure replaces"},
		flaw{"keeps the first erasure", "a user may have several"},
		flaw{"reads the first 500 users", "Erasures takes any number"},
	)
}

func (s brokenStore) SaveErasure(ctx context.Context, e erasure.Erasure) error {
	switch old, _ := s.Erasures(ctx, []matrix.UserID{e.User}); {
	case s.mistake == "keeps positions as floats":
		e.At = int64(float64(e.At))
	case s.mistake == "keeps the first erasure" && len(old) > 0:
		return nil
	}
	return s.Store.SaveErasure(ctx, e)
}

func (s brokenStore) Erasures(ctx context.Context, users []matrix.UserID) ([]erasure.Erasure, error) {
	if s.mistake == "reads the first 500 users" {
		users = first(500, users)
	}
	return s.Store.Erasures(ctx, users)
}

func TestDeactivationStoreSuiteCatches(t *testing.T) {
	catches(t, "deactivation.Store", func(t testing.TB, mistake string) { lethetest.TestDeactivationStore(t, storeWith(mistake)) },
		flaw{"keeps whole seconds", "a record comes back"},
		flaw{"overwrites", "a second record keeps"},
		flaw{"overwrites", "a record has Erase"},
		flaw{"never deletes", "a deleted record"},
		flaw{"lists past its limit", "Deactivations returns"},
	)
}

func (s brokenStore) SaveDeactivation(ctx context.Context, r deactivation.Record) error {
	switch s.mistake {
	case "keeps whole seconds":
		r.Since = r.Since.Truncate(time.Second)
	case "overwrites":
		_ = s.DeleteDeactivation(ctx, r.User)
	}
	return s.Store.SaveDeactivation(ctx, r)
}

func (s brokenStore) Deactivations(ctx context.Context, after matrix.UserID, limit int) ([]deactivation.Record, error) {
	if s.mistake == "lists past its limit" {
		limit++
	}
	return s.Store.Deactivations(ctx, after, limit)
}

func (s brokenStore) DeleteDeactivation(ctx context.Context, user matrix.UserID) error {
	if s.mistake == "never deletes" {
		return nil
	}
	return s.Store.DeleteDeactivation(ctx, user)
}

func TestQueueStoreSuiteCatches(t *testing.T) {
	catches(t, "queue.Store", func(t testing.TB, mistake string) { lethetest.TestQueueStore(t, storeWith(mistake)) },
		flaw{"keeps data as text", "a job comes back exactly"},
		flaw{"lets the earlier of two count", "a job replaces the one"},
		flaw{"keeps jobs that are done", "putting a job that is Done"},
		flaw{"lists one page", "PutJobs and Jobs take any number"},
		flaw{"ignores the room filter", "Jobs yields exactly"},
		flaw{"holds its only connection while it lists", "the store may be used while"},
		flaw{"ignores Early", "claims take due jobs"},
		flaw{"claims given-up jobs", "a claim takes only pending"},
		flaw{"never lets a lease expire", "a leased job is claimed again"},
		flaw{"claims in two steps", "concurrent claims never"},
		flaw{"drops the lease on saving", "SaveJob writes the job back"},
		flaw{"lets a stale lease write", "a worker that lost its lease"},
		flaw{"hides a lost lease", "a worker that lost its lease"},
	)
}

func (s brokenStore) PutJobs(ctx context.Context, jobs []queue.Job) error {
	jobs = slices.Clone(jobs)
	if s.mistake == "lets the earlier of two count" {
		slices.Reverse(jobs)
	}
	for i := range jobs {
		switch job := &jobs[i]; {
		case s.mistake == "keeps data as text":
			job.Data = []byte(strings.ToValidUTF8(string(job.Data), "?"))
		case s.mistake == "ignores Early":
			job.Early = false
		case s.mistake == "keeps jobs that are done" && job.State == queue.Done:
			job.State = queue.GivenUp
		case s.mistake == "claims given-up jobs" && job.State == queue.GivenUp:
			job.State = queue.Pending
		case s.mistake == "holds its only connection while it lists" && job.State == queue.Done:
			<-ctx.Done()
		}
	}
	return s.Store.PutJobs(ctx, jobs)
}

func (s brokenStore) ClaimJob(ctx context.Context, c queue.Claim) (queue.Job, bool, error) {
	switch s.mistake {
	case "never lets a lease expire":
		c.Until = c.Until.AddDate(1, 0, 0)
	case "claims in two steps":
		jobs, _ := seq.Collect(s.Jobs(ctx, queue.Filter{Kind: c.Kinds[0]}))
		time.Sleep(time.Millisecond) // on the test's own clock, so every claim has read by now
		if _, ok, err := s.Store.ClaimJob(ctx, c); ok {
			return jobs[0], ok, err
		}
	}
	return s.Store.ClaimJob(ctx, c)
}

func (s brokenStore) SaveJob(ctx context.Context, job queue.Job) error {
	err := s.Store.SaveJob(ctx, job)
	switch {
	case s.mistake == "drops the lease on saving" && err == nil, s.mistake == "lets a stale lease write" && err != nil:
		return errors.Join(err, s.PutJobs(ctx, []queue.Job{job}))
	case s.mistake == "hides a lost lease":
		return nil
	}
	return err
}

func (s brokenStore) Jobs(ctx context.Context, f queue.Filter) iter.Seq2[queue.Job, error] {
	switch s.mistake {
	case "lists one page":
		return edited(s.Store.Jobs(ctx, f), func(jobs []queue.Job) []queue.Job { return first(1000, jobs) })
	case "ignores the room filter":
		f.Room = ""
	}
	return s.Store.Jobs(ctx, f)
}

func TestAccountDataLogSuiteCatches(t *testing.T) {
	catches(t, "accountdata.Log", func(t testing.TB, mistake string) { lethetest.TestAccountDataLog(t, storeWith(mistake)) },
		flaw{"drops NUL", "content comes back byte for byte"},
		flaw{"skips a write that changes nothing", "each user's writes get positions"},
		flaw{"includes the position asked for", "AccountDataSince has the last write"},
		flaw{"leaves tombstones out", "AccountDataSince has the last write"},
		flaw{"forgets what it pruned", "pruning removes only"},
		flaw{"prunes whatever the time", "pruning removes only"},
		flaw{"reads the position after the entries", "a reader passes over no write"},
	)
}

func (s brokenStore) PutAccountData(ctx context.Context, e accountdata.Entry) error {
	switch old, _ := s.AccountData(ctx, e.Key); {
	case s.mistake == "drops NUL":
		e.Content = []byte(strings.ReplaceAll(string(e.Content), `\u0000`, ""))
	case s.mistake == "skips a write that changes nothing" && string(old) == string(e.Content):
		return nil
	case s.mistake == "reads the position after the entries":
		time.Sleep(time.Millisecond)
	}
	return s.Store.PutAccountData(ctx, e)
}

func (s brokenStore) AccountDataSince(ctx context.Context, user matrix.UserID, since int64) (accountdata.Changes, error) {
	changes, err := s.Store.AccountDataSince(ctx, user, since)
	switch s.mistake {
	case "includes the position asked for":
		return s.Store.AccountDataSince(ctx, user, since-1)
	case "leaves tombstones out":
		changes.Entries = slices.DeleteFunc(changes.Entries, func(e accountdata.Entry) bool { return accountdata.IsTombstone(e.Content) })
	case "forgets what it pruned":
		changes.Pruned = 0
	case "reads the position after the entries":
		time.Sleep(2 * time.Millisecond)
		later, _ := s.Store.AccountDataSince(ctx, user, since)
		changes.Position = later.Position
	}
	return changes, err
}

func (s brokenStore) PruneTombstones(ctx context.Context, before time.Time) error {
	if s.mistake == "prunes whatever the time" {
		before = time.Now().Add(time.Hour)
	}
	return s.Store.PruneTombstones(ctx, before)
}
