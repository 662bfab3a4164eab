package model

import (
	"bytes"
	"context"
	"net/http"
	"slices"

	"github.com/lethe/lethe/matrix"
)

// everything is a sync token for which the world answers in the host's place.
const everything = "everything"

// ServeHTTP is the host's handler, with a cheap way to read all that can be read.
func (w *world) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	if r.URL.RawQuery != "since="+everything {
		w.host.ServeHTTP(out, r)
		return
	}
	page := append(make([]byte, 0, 4096), `{"next_batch":"1","rooms":{"join":{`...)
	for _, room := range w.rooms {
		page = append(append(append(page, '"'), room...), `":{"timeline":{"events":[`...)
		for _, e := range w.messages {
			if e.Room == room && !w.purged[room] && len(e.redactions) == 0 {
				page = append(append(page, e.text...), ',')
			}
		}
		page = append(bytes.TrimSuffix(page, []byte(",")), `]}},`...)
	}
	_, _ = out.Write(append(bytes.TrimSuffix(page, []byte(",")), `}}}`...))
}

// glance follows each step. Readers and processes take turns, and nobody reads if
// nothing has changed, or if nobody has yet asked for anything to be hidden.
func (w *world) glance(step int) {
	asked := slices.ContainsFunc(w.users, func(u *user) bool { return len(u.closings) > 0 })
	if (asked || len(w.requests) > 0) && w.changes != w.glanced {
		w.glanced = w.changes
		w.look(step, choose(append(w.users[:3:3], w.outsider), step/processes))
	}
}

// look has u, or the outsider if u is locked out, read every message at once.
func (w *world) look(process int, u *user) {
	if u.locked != never {
		u = w.outsider
	}
	now := w.tick()
	response := serve(context.Background(), w.processes[w.home(u, process%processes)], u, http.MethodGet, "/sync?since="+everything, "")
	page := response.Body.Bytes()
	w.require(response.Code == http.StatusOK && !bytes.Contains(page, []byte("redacted_because")), "%s reads %d %s", u.id, response.Code, page)
	for _, e := range w.messages {
		if len(e.redactions) == 0 && !w.purged[e.Room] {
			w.require(bytes.Contains(page, e.mention), "%s is missing from what %s reads", e.ID, u.id)
			w.judgeSight(u, span{began: now, ended: now}, e, bytes.Contains(page, e.word))
		}
	}
}

// read is a request like any other, so faults strike it and changes overtake it.
func (w *world) read(a action, u *user, room matrix.RoomID) {
	s := new(span)
	w.request(a, u, s, http.MethodGet, "/rooms/"+string(room)+"/messages", "", func(response []byte) {
		if s.status != 0 {
			w.judgeResponse(u, *s, response)
		}
	})
}

func (w *world) judgeResponse(u *user, s span, response []byte) {
	for _, e := range w.messages {
		readable := bytes.Contains(response, e.word)
		if readable || len(e.redactions) == 0 && bytes.Contains(response, e.mention) {
			w.judgeSight(u, s, e, readable)
		}
	}
}

// judgeSight checks that a reader was served a message, or its copy, as they should.
func (w *world) judgeSight(u *user, s span, e *event, readable bool) {
	if w.purged[e.Room] {
		return // the host no longer knows the event
	}
	erased, mayErase := w.erases(u, s, e)
	hidden, mayHide := w.hides(u, s, e)
	switch {
	case readable && erased:
		w.require(false, "%s can read %s, which is erased", u.id, e.ID)
	case readable && hidden:
		w.require(false, "%s can read %s, which an acknowledged order would redact", u.id, e.ID)
	case !readable && !mayErase && !mayHide:
		w.require(false, "%s is served a copy of %s, without grounds", u.id, e.ID)
	case !readable && !mayErase && w.quiet:
		w.require(false, "%s is served a copy of %s, which nothing is going to redact", u.id, e.ID)
	case erased:
		w.seen["an erased message"]++
	case hidden:
		w.seen["a hidden child"]++
	}
}

// hides says whether an order must keep e from a reader, and whether one may.
func (w *world) hides(reader *user, s span, e *event) (must, may bool) {
	if !w.Hide {
		return false, false
	}
	for _, r := range w.requests {
		line := w.line(r, e)
		if line == nil || r.began() > s.ended || len(r.target.redactions) == 0 {
			continue
		}
		// Once the requester lacked permission, a child may have been passed over.
		obliges := r.answered() < s.began && w.processOf(reader) == w.processOf(r.user)
		allows, _ := w.permitted(r.user, e, s.began, s.ended)
		for _, below := range line {
			ever, always := w.permitted(r.user, below, r.began(), s.ended)
			// What another request redacted no longer leads to its children.
			leads := below == e || len(below.redactions) == 0 || below.redactions[0].reason == r.reason()
			if below == e && len(line) == 1 && e.stored > r.began() {
				_, always = w.permitted(r.user, e, e.stored, s.ended)
			}
			obliges, allows = obliges && always && leads, allows && ever
		}
		if !allows {
			w.seen["a child that its order would skip"]++
		}
		must, may = must || obliges, may || allows
	}
	return must, may
}

// erases says whether an erasure must keep e from a reader, and whether one may.
func (w *world) erases(reader *user, s span, e *event) (must, may bool) {
	if e.Sender == stranger || e.Sender == reader.id {
		return false, false
	}
	sender := w.user(e.Sender)
	// The first erasure that covers e has its moment between these. One that follows a
	// reactivation may take more.
	from, to, again := never, s.ended, false
	for _, c := range sender.closings {
		if !c.erase || c.refused() || c.began > s.ended || c.undone.ended < e.stored {
			continue
		}
		again = again || from != never && sender.firstDeactivation(from) != sender.firstDeactivation(c.began)
		if from = min(from, c.began); c.ok() && c.ended < s.began && c.undone.began > e.stored {
			must, to = true, min(to, c.ended)
		}
	}
	if from == never {
		return false, false
	}
	// Instances that share a store by mistake owe each other's readers nothing.
	must = must && w.processOf(reader) == w.processOf(sender)
	past := w.memberEvents(reader, e.Room)
	moments := []moment{from, to, e.stored}
	for _, m := range past {
		moments = append(moments, m.stored)
	}
	for _, at := range moments {
		if from <= at && (at <= to || again) {
			keeps := w.couldSee(past, e, at)
			must, may = must && (!keeps || at > to), may || !keeps
		}
	}
	if !may {
		w.seen["an erased message that its reader keeps"]++
	}
	return must, may
}

// couldSee says whether someone with these member events could see e at a moment.
// One who was joined then also sees what follows.
func (w *world) couldSee(past []*event, e *event, at moment) bool {
	joined := false
	for _, m := range past {
		switch {
		case m.stored <= min(at, e.stored):
			joined = m.is("join")
		case m.stored <= at && e.Room != w.rooms[1]: // whose history is not shared
			joined = joined || m.is("join")
		}
	}
	return joined
}
