package model

import (
	"bytes"
	"slices"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// A cause is the event for which a job was queued. It is zero for a job that
// anything else queued.
type cause struct {
	*event
	repeat bool // the hook had been given the event before
}

// A claim is a job that a worker holds.
type claim struct {
	queue.ID
	cause cause
	at    moment
}

// notePut blames the hook for a job only if nothing else has queued it too. A
// member event may lead to its leave by way of another job.
func (w *world) notePut(t *task, jobs []queue.Job) {
	c := t.cause
	if e := t.claim.cause.event; e != nil && e.Type == "m.room.member" {
		c = t.claim.cause
	}
	for _, job := range jobs {
		if _, queued := w.causes[job.ID]; !queued || c.event == nil {
			w.causes[job.ID] = c
		}
	}
}

func (w *world) noteClaim(t *task, id queue.ID) {
	t.claim = claim{id, w.causes[id], w.tick()}
	delete(w.causes, id)
	if w.Layout == twoInstances && t.Process == 1 && t.serves(id.User) {
		w.seen["a job of the second instance"]++
	}
	for _, u := range w.users {
		if r := u.reopening; u.id == id.User && r != nil && r.attempt != nil && r.attempt.process != t.process {
			r.raced = true
		}
	}
}

// held reports whether t waits in the host's Send, with its lease intact.
func (t *task) held() bool { return t.sending != nil && t.paused && !t.lapsed && !t.dead.Load() }

// beginSend checks that a repeated event has not started a send beside the first. A
// plain store cannot rule that out.
func (w *world) beginSend(t *task, out *matrix.Outgoing) {
	w.await(t)
	for _, first := range w.tasks {
		if w.PlainStore || !t.claim.cause.repeat || t.lapsed || t.dead.Load() || !first.held() {
			continue
		}
		same := first.sending.Key == out.Key && first.sending.Sender == out.Sender && bytes.Equal(first.sending.Content, out.Content)
		sameWork := first.claim.ID == t.claim.ID || first.claim.cause.event == t.claim.cause.event
		w.require(!same || !sameWork, "a repeat of %s starts a second send of %s beside the first", t.claim.cause.ID, out.Content)
	}
	t.sending = out
}

// echo makes an event that calls for a send: a late child, or an invite for a closed
// account. It then holds a worker in Send, repeats the event that this worker is
// sending for, and lets another worker run.
func (w *world) echo(a action, u *user, room matrix.RoomID) {
	if len(u.deactivations) > 0 && !w.purged[room] {
		w.logf("%s is invited to %s: %s", u.id, room, w.setMembership(room, stranger, u.id, matrix.Invite).ID)
	} else if len(w.requests) > 0 {
		if target := choose(w.requests, a.Pick).target; !w.purged[target.Room] {
			w.say(target.Room, target.Sender, target, choose(relations, a.Kind), 0)
		}
	}
	w.deliver(action{Verb: deliver, Process: a.Process}, w.events[len(w.events)-1])
	w.work(action{Verb: work, Process: a.Process, Fault: slow, At: atLateSend}, 12)
	if i := slices.IndexFunc(w.tasks, func(t *task) bool { return t.held() && t.claim.cause.event != nil }); i >= 0 {
		w.seen["a repeat during a send"]++
		w.deliver(a, w.tasks[i].claim.cause.event)
		w.work(action{Verb: work, Process: a.Kind % processes}, 6)
	}
}
