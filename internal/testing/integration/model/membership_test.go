package model

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func (e *event) about(u *user) bool {
	return e.Type == "m.room.member" && *e.StateKey == string(u.id)
}

func (e *event) is(memberships ...string) bool {
	return slices.ContainsFunc(memberships, func(m string) bool { return strings.Contains(string(e.Content), `"membership":"`+m+`"`) })
}

func (e *event) enters() bool { return e.is("join", "invite", "knock") }

func (w *world) memberEvents(u *user, room matrix.RoomID) []*event {
	return slices.DeleteFunc(slices.Clone(w.events), func(e *event) bool { return e.Room != room || !e.about(u) })
}

// lastEntry returns when u last joined, was invited or knocked, or 0.
func (w *world) lastEntry(u *user, room matrix.RoomID) (at moment) {
	for _, e := range w.memberEvents(u, room) {
		if e.enters() {
			at = e.stored
		}
	}
	return at
}

// move changes a membership. A deactivated user may still join: a join over
// federation can be under way for long.
func (w *world) move(u *user, room matrix.RoomID, n int) {
	options := []matrix.Membership{matrix.Join, matrix.Invite, matrix.Join, matrix.Knock, matrix.Ban}
	if past := w.memberEvents(u, room); len(past) > 0 {
		switch now := past[len(past)-1]; {
		case now.is("join"):
			options = []matrix.Membership{matrix.Leave, matrix.Leave, matrix.Ban, matrix.Join}
		case now.is("invite", "knock"):
			options = []matrix.Membership{matrix.Join, matrix.Leave, matrix.Invite}
		case now.is("ban"):
			options = []matrix.Membership{matrix.Leave}
		}
	}
	m, sender := choose(options, n), matrix.UserID(stranger)
	if m == matrix.Join || m == matrix.Knock {
		sender = u.id
	}
	w.logf("%s becomes %s in %s: %s", u.id, m, room, w.host.SetMembership(room, sender, u.id, m).ID)
}

func (w *world) forget(a action, u *user, room matrix.RoomID) {
	if u.busy {
		return
	}
	s := new(span)
	u.busy, u.forgets[room] = true, append(u.forgets[room], s)
	w.request(a, u, s, http.MethodPost, "/rooms/"+string(room)+"/forget", "", func([]byte) {
		u.busy = false
		if s.ok() && !w.OwnLog {
			u.replica.Forget(room)
		}
		past := w.memberEvents(u, room)
		if n := len(past); n > 0 && past[n-1].stored < s.began && (s.ok() || s.status == http.StatusBadRequest) {
			w.require(s.ok() != past[n-1].enters(), "forgetting after %s was answered with %d", past[n-1].Content, s.status)
		}
	})
}

// judgeForgets leaves open what a request that was never answered, or that raced
// with a change of membership, did.
func (w *world) judgeForgets(u *user, f fate) {
	forgotten, err := w.processes[0].Membership.Forgotten(context.Background(), u.id, w.rooms...)
	w.require(err == nil, "Forgotten: %v", err)
	for _, room := range w.rooms {
		past, entered := w.memberEvents(u, room), w.lastEntry(u, room)
		var must, may bool
		if len(past) > 0 && !past[len(past)-1].enters() {
			must = w.AutoForget || slices.ContainsFunc(past, func(e *event) bool { return e.ours && e.stored > entered })
			may = f.closed
			for _, s := range u.forgets[room] {
				must = must || s.ok() && s.began > max(entered, past[0].stored)
				may = may || !s.refused() && s.ended > entered
			}
		}
		is := slices.Contains(forgotten, room)
		w.require(is || !must, "%s has not forgotten %s", u.id, room)
		w.require(!is || must || may, "%s has forgotten %s, without grounds", u.id, room)
		if u.locked == never && len(past) > 0 {
			_, listed := u.initial[room]
			w.require(w.OwnLog || listed != is, "%s's initial sync lists %s: %t, and forgotten is %t", u.id, room, listed, is)
		}
		if u.locked == never && len(past) > 1 {
			status := serve(context.Background(), w.processes[0], u, http.MethodGet, "/rooms/"+string(room)+"/messages", "").Code
			w.require(is == (status == http.StatusForbidden), "%s reads %s with status %d, and forgotten is %t", u.id, room, status, is)
		}
		if is {
			w.seen["a forgotten room"]++
		}
	}
}

// A closing is a request to deactivate an account.
type closing struct {
	span
	erase bool
}

func (u *user) firstDeactivation() moment {
	if len(u.deactivations) == 0 {
		return never
	}
	return u.deactivations[0].began
}

func (w *world) deactivate(a action, u *user) {
	c := &closing{erase: a.Kind%2 == 1}
	u.deactivations = append(u.deactivations, c)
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
	return len(erasures) > 0
}

// A fate is what became of an account.
type fate struct{ closed, erased bool }

// judgeDeactivation lets a request that failed count or not, but never by half.
func (w *world) judgeDeactivation(u *user) fate {
	progress, closed, err := w.processes[0].Deactivation.Progress(context.Background(), u.id)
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
	for _, room := range w.rooms {
		past := w.memberEvents(u, room)
		for i, e := range past {
			const marked = `{"membership":"leave","org.matrix.msc3759.deactivated":true}`
			w.require(!e.ours || f.closed && string(e.Content) == marked && past[i-1].enters(), "%s should not have sent %s", u.id, e.ID)
			if e.ours {
				w.seen["a deactivated user's leave"]++
			}
		}
		w.require(!f.closed || len(past) == 0 || !past[len(past)-1].enters(), "%s is deactivated and still in %s", u.id, room)
	}
	// Only a redaction can be refused for good: its sender may leave meanwhile.
	for job, err := range w.store.Jobs(context.Background(), queue.Filter{User: u.id}) {
		w.require(err == nil, "Jobs: %v", err)
		w.require(strings.Contains(job.Reason, "redacting") && strings.Contains(job.Reason, "M_FORBIDDEN"), "a job is left: %+v: %s", job.ID, job.Reason)
	}
	return f
}
