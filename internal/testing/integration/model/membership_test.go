package model

import (
	"bytes"
	"context"
	"net/http"
	"slices"

	"github.com/lethe/lethe/matrix"
)

func (e *event) about(u *user) bool {
	return e.Type == "m.room.member" && *e.StateKey == string(u.id)
}

func (e *event) is(memberships ...string) bool {
	_, rest, _ := bytes.Cut(e.Content, []byte(`"membership":"`))
	return slices.ContainsFunc(memberships, func(m string) bool { return bytes.HasPrefix(rest, []byte(m)) })
}

func (e *event) enters() bool { return e.is("join", "invite", "knock") }

func (w *world) memberEvents(u *user, room matrix.RoomID) (past []*event) {
	for _, e := range w.events {
		if e.about(u) && e.Room == room {
			past = append(past, e)
		}
	}
	return past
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
	w.logf("%s becomes %s in %s: %s", u.id, m, room, w.setMembership(room, sender, u.id, m).ID)
}

// setMembership sends a member event that holds something for a redaction to remove.
func (w *world) setMembership(room matrix.RoomID, sender, user matrix.UserID, m matrix.Membership) matrix.Event {
	content := []byte(`{"membership":"` + m + `","displayname":"a name"}`)
	return w.host.Add(matrix.Event{Room: room, Sender: sender, Type: "m.room.member", StateKey: new(string(user)), Content: content})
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

// repeatForgets has each client repeat a forget that got no answer, since sync does
// not tell of one. It reports whether there was any.
func (w *world) repeatForgets() (repeated bool) {
	for _, u := range w.users {
		for _, room := range w.rooms {
			if u.locked == never && slices.ContainsFunc(u.forgets[room], func(s *span) bool { return !s.ok() && !s.refused() }) {
				w.forget(action{}, u, room)
				repeated = true
			}
		}
	}
	return repeated
}

// forgets says whether u must have forgotten a room, and whether u may have. It
// leaves open what a request did that was never answered, or that raced with a
// change of membership.
func (w *world) forgets(u *user, f fate, room matrix.RoomID) (must, may bool) {
	past, entered := w.memberEvents(u, room), w.lastEntry(u, room)
	if len(past) > 0 && !past[len(past)-1].enters() {
		must = w.AutoForget || slices.ContainsFunc(past, func(e *event) bool { return e.ours && e.stored > max(entered, u.reopened) })
		may = f.closed || u.reopened > entered
		for _, s := range u.forgets[room] {
			must = must || s.ok() && s.began > max(entered, past[0].stored)
			may = may || !s.refused() && s.ended > entered
		}
	}
	return must, may
}

func (w *world) judgeForgets(u *user, f fate) {
	forgotten, err := w.processOf(u).Membership.Forgotten(context.Background(), u.id, w.rooms...)
	w.require(err == nil, "Forgotten: %v", err)
	for _, room := range w.rooms {
		if w.purged[room] {
			_, listed := u.initial[room]
			w.require(w.OwnLog || !listed, "%s's initial sync lists %s, which is purged", u.id, room)
			continue
		}
		past := w.memberEvents(u, room)
		must, may := w.forgets(u, f, room)
		is := slices.Contains(forgotten, room)
		w.require(is || !must, "%s has not forgotten %s", u.id, room)
		w.require(!is || must || may, "%s has forgotten %s, without grounds", u.id, room)
		if u.locked == never && len(past) > 0 {
			_, listed := u.initial[room]
			w.require(w.OwnLog || listed != is, "%s's initial sync lists %s: %t, and forgotten is %t", u.id, room, listed, is)
		}
		if u.locked == never && len(past) > 1 {
			status := serve(context.Background(), w.processOf(u), u, http.MethodGet, "/rooms/"+string(room)+"/messages", "").Code
			w.require(is == (status == http.StatusForbidden), "%s reads %s with status %d, and forgotten is %t", u.id, room, status, is)
		}
		if is {
			w.seen["a forgotten room"]++
		}
	}
}
