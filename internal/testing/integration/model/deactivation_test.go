package model

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction/erasure"
)

// A closing is a request to deactivate an account.
type closing struct {
	span
	erase  bool
	undone span // from the first attempt at a reactivation until one succeeded
}

// firstDeactivation returns when the first deactivation began that no
// reactivation had undone by a moment.
func (u *user) firstDeactivation(by moment) moment {
	for _, c := range u.closings {
		if c.undone.ended > by {
			return c.began
		}
	}
	return never
}

func (w *world) deactivate(a action, u *user) {
	if u.reopening != nil {
		return
	}
	c := &closing{erase: a.Kind%2 == 1, undone: span{began: never, ended: never}}
	u.deactivations, u.closings = append(u.deactivations, c), append(u.closings, c)
	body := fmt.Sprintf(`{"erase":%t,"auth":{"type":"m.login.password","password":%q}}`, c.erase, password)
	w.request(a, u, &c.span, http.MethodPost, "/account/deactivate", body, func(response []byte) {
		if c.ok() {
			w.require(u.locked != never && (!c.erase || w.erased(u)), "%s got 200 before the lock or the erasure", u.id)
			w.require(!strings.Contains(string(response), "success") || u.unbound, "%s was told of an unbind that never happened", u.id)
		}
	})
}

func (w *world) erased(u *user) bool {
	erasures, _ := w.store.Erasures(context.Background(), []matrix.UserID{u.id})
	return slices.ContainsFunc(erasures, func(e erasure.Erasure) bool { return e.Until == math.MaxInt64 })
}

// noteClosing checks that what only a deactivation does is done for one.
func (w *world) noteClosing(id matrix.UserID, what string) *user {
	u := w.user(id)
	w.require(len(u.deactivations) > 0, "%s is %s, and has not asked to be deactivated, or was reactivated", id, what)
	return u
}

// A reopening is an operator's effort to reactivate an account.
type reopening struct {
	attempt *task // while one is under way
	raced   bool  // another process worked for the user during it
}

// reactivate picks an account whose requests for deactivation have all ended.
func (w *world) reactivate(a action) {
	closed := slices.DeleteFunc(slices.Clone(w.users), func(u *user) bool {
		return len(u.deactivations) == 0 || u.reopening != nil && u.reopening.attempt != nil ||
			slices.ContainsFunc(u.deactivations, func(c *closing) bool { return c.ended == never })
	})
	if len(closed) > 0 {
		w.reopen(a, choose(closed, a.User))
	}
}

// reopen unlocks the account if Cancel succeeds. Cancel waits for the work of its
// own process only, so the operator calls it again if another was at work.
func (w *world) reopen(a action, u *user) {
	a.Process = w.home(u, a.Process)
	w.logf("process %d reactivates %s", a.Process, u.id)
	w.start(a, func(ctx context.Context, t *task) {
		r := &reopening{attempt: t}
		r.raced = slices.ContainsFunc(w.tasks, func(other *task) bool { return other.claim.User == u.id && other.process != t.process })
		u.reopening = r
		for _, c := range u.deactivations {
			c.undone.began = min(c.undone.began, t.began)
		}
		err := t.Deactivation.Cancel(ctx, u.id)
		w.await(t)
		w.require(err == nil || t.struck || t.dead.Load(), "reactivating %s failed, and no fault was injected: %v", u.id, err)
		if r.attempt = nil; err != nil || t.dead.Load() || r.raced || u.busy {
			return
		}
		w.logf("  %s is back", u.id)
		w.require(!w.erased(u), "%s is reactivated, and still erased", u.id)
		u.reopened = w.tick()
		for _, c := range u.deactivations {
			c.undone.ended = u.reopened
		}
		u.deactivations, u.reopening = nil, nil
		w.open(u)
		w.seen["a reactivation"]++
	})
}

// A fate is what became of an account.
type fate struct{ closed, erased bool }

// judgeDeactivation lets a request that failed count or not, but never by half.
func (w *world) judgeDeactivation(u *user) fate {
	progress, closed, err := w.processOf(u).Deactivation.Progress(context.Background(), u.id)
	w.require(err == nil, "Progress: %v", err)
	f := fate{closed, progress.Erase}
	var must, may fate
	for _, c := range u.deactivations {
		must = fate{must.closed || c.ok(), must.erased || c.ok() && c.erase}
		may = fate{may.closed || !c.refused(), may.erased || !c.refused() && c.erase}
	}
	w.require((f.closed || !must.closed) && (f.erased || !must.erased), "%s is %+v, and was promised %+v", u.id, f, must)
	w.require((may.closed || !f.closed) && (may.erased || !f.erased), "%s is %+v, and asked for %+v", u.id, f, may)

	account, _ := w.host.Account(u.id)
	w.require(account.Locked == f.closed && u.unbound == f.closed, "%s is %+v, but locked: %t, unbound: %t", u.id, f, account.Locked, u.unbound)
	w.require(w.erased(u) == f.erased && (account.DisplayName == "") == f.erased,
		"%s is %+v, but has an erasure: %t, and the name %q", u.id, f, w.erased(u), account.DisplayName)
	w.require(len(account.Uploads) == 0 == f.erased, "%s is %+v, and has %d uploads", u.id, f, len(account.Uploads))
	for _, room := range w.rooms {
		past := w.memberEvents(u, room)
		for i, e := range past {
			const marked = `{"membership":"leave","org.matrix.msc3759.deactivated":true}`
			w.require(!e.ours || (f.closed || e.stored < u.reopened) && string(e.Content) == marked && past[i-1].enters(), "%s should not have sent %s", u.id, e.ID)
			if e.ours {
				w.seen["a deactivated user's leave"]++
			}
		}
		w.require(!f.closed || len(past) == 0 || !past[len(past)-1].enters(), "%s is deactivated and still in %s", u.id, room)
	}
	// Only a redaction can be refused for good: its sender may leave meanwhile, or
	// its room be purged.
	for job, err := range w.store.Jobs(context.Background(), queue.Filter{User: u.id}) {
		w.require(err == nil, "Jobs: %v", err)
		refused := strings.Contains(job.Reason, "redacting") && strings.Contains(job.Reason, "M_FORBIDDEN")
		w.require(refused || w.purged[job.Room] && strings.Contains(job.Reason, "does not return the events"), "a job is left: %+v: %s", job.ID, job.Reason)
	}
	return f
}
