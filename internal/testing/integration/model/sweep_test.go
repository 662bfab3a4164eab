package model

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"net/http"
	"slices"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// A sweeping is a request to redact what one user sent: a client's, which is done
// when it is answered, or an administrator's, which is stored.
type sweeping struct {
	span
	redaction.Sweep
	user *user
	id   string // of an administrator's, once it is acknowledged
	sent int
}

func (s seams) EventsBy(c ctx, room matrix.RoomID, sender matrix.UserID, from string, limit int) (ids []matrix.EventID, next string, err error) {
	ids, err = call(c, s.w, "EventsBy", func(c ctx) (ids []matrix.EventID, err error) {
		ids, next, err = s.w.host.EventsBy(c, room, sender, from, min(limit, 3)) // a page may be short
		return ids, err
	})
	return ids, next, err
}

func (s seams) RoomsOf(c ctx, user matrix.UserID) iter.Seq2[matrix.RoomID, error] {
	return list(c, s.w, "RoomsOf", func(c ctx) iter.Seq2[matrix.RoomID, error] { return s.w.host.RoomsOf(c, user) })
}

// sweep mostly comes from Alice, who may redact everything.
func (w *world) sweep(a action, room matrix.RoomID) {
	u := choose(append(w.users[:3:3], w.users[0], w.users[0], w.users[0]), a.User)
	s := &sweeping{user: u, Sweep: redaction.Sweep{
		Requester: u.id, Sender: choose([]matrix.UserID{w.users[1].id, w.users[2].id, stranger, w.users[0].id}, a.Pick/3),
		Rooms: []matrix.RoomID{room}, Reason: fmt.Sprint("sweep ", len(w.sweeps)),
	}}
	w.sweeps = append(w.sweeps, s)
	if a.Kind%2 == 0 || w.PlainStore { // which cannot keep a report
		s.Limit = choose([]int{25, 1, 2}, a.Kind/2)
		w.sweepNow(a, s)
		return
	}
	if s.AsSender = a.Kind%4 == 1; a.Kind%3 > 0 {
		s.Rooms = nil
	}
	a.Process = w.home(u, a.Process)
	w.logf("an administrator starts %+v", s.Sweep)
	w.start(a, func(ctx context.Context, t *task) {
		s.span = span{began: t.began, ended: never}
		id, err := t.Redaction.StartSweep(ctx, s.Sweep)
		w.await(t)
		w.require(err == nil || t.struck || t.dead.Load(), "%s failed, and no fault was injected: %v", s.Reason, err)
		if s.ended = w.tick(); err == nil && !t.dead.Load() {
			s.id, s.status = id, http.StatusOK
		}
	})
}

func (w *world) sweepNow(a action, s *sweeping) {
	path := fmt.Sprintf("/v1/rooms/%s/redact/user/%s?limit=%d", s.Rooms[0], s.Sender, s.Limit)
	w.request(a, s.user, &s.span, http.MethodPost, path, fmt.Sprintf(`{"reason":%q}`, s.Reason), func(response []byte) {
		w.require(s.sent <= s.Limit && (s.sent == 0 || !s.refused()), "%s sent %d redactions, and got %d", s.Reason, s.sent, s.status)
		if !s.ok() {
			return
		}
		var answer struct {
			More     bool                `json:"is_more_events"`
			Redacted struct{ Total int } `json:"redacted_events"`
		}
		w.require(json.Unmarshal(response, &answer) == nil, "%s was answered with %s", s.Reason, response)
		w.require(!answer.More || answer.Redacted.Total > 0, "%s asks a bot to loop without progress: %s", s.Reason, response)
		redacted := 0
		for _, e := range w.events {
			if !s.covers(e) {
				continue
			}
			if slices.ContainsFunc(e.redactions, func(r *sentRedaction) bool { return r.stored > s.began }) {
				redacted++
			}
			if _, always := w.permitted(s.user, e, s.began, s.ended); always && e.stored < s.began && len(e.redactions) == 0 {
				w.require(answer.More, "%s leaves %s, and says that there is no more", s.Reason, e.ID)
			}
		}
		w.require(answer.Redacted.Total <= redacted, "%s counts %d events, and %d were redacted meanwhile", s.Reason, answer.Redacted.Total, redacted)
	})
}

// covers says whether e is among what the request may redact. Of all state, that
// is only a member event about its own sender, with a name to remove.
func (s *sweeping) covers(e *event) bool {
	if e.Sender != s.Sender || s.Rooms != nil && e.Room != s.Rooms[0] {
		return false
	}
	if e.StateKey == nil {
		return e.Type != "m.room.redaction"
	}
	return e.Type == "m.room.member" && *e.StateKey == string(e.Sender) && bytes.Contains(e.Content, []byte("displayname"))
}

// noteSwept judges a redaction as it is sent, if its reason is that of a sweep.
func (w *world) noteSwept(e *event, sent *sentRedaction) {
	i := slices.IndexFunc(w.sweeps, func(s *sweeping) bool { return s.Reason == sent.reason })
	if i < 0 {
		return
	}
	s := w.sweeps[i]
	s.sent++
	sent.swept, sent.background = true, false
	w.seen["a swept event"]++
	if e.StateKey != nil {
		w.seen["a swept member event"]++
	}
	w.require(s.covers(e), "%s redacts %s, a %s of %s: %s", s.Reason, e.ID, e.Type, e.Sender, e.Content)
	ever, _ := w.permitted(w.user(sent.Sender), e, sent.since, sent.stored)
	w.require(ever && (sent.Sender == s.Requester || s.AsSender && sent.Sender == s.Sender), "%s may not redact %s for %s", sent.Sender, e.ID, s.Reason)
	w.require(len(e.redactions) == 0 || e.redactions[0].stored > sent.since, "%s redacts %s again", s.Reason, e.ID)
}

// judgeSweeps checks that an administrator's work passes nothing over in silence.
func (w *world) judgeSweeps() {
	for _, s := range w.sweeps {
		if s.id == "" {
			continue
		}
		report, err := w.processOf(s.user).Redaction.SweepStatus(context.Background(), s.id)
		w.require(err == nil && report.Status == "complete", "%s is %q; error: %v", s.Reason, report.Status, err)
		for _, e := range w.events {
			why, failed := report.Failed[e.ID]
			w.require(!failed || s.covers(e), "%s reports %s, which is none of its business", s.Reason, e.ID)
			if !s.covers(e) || e.stored > s.began || len(e.redactions) > 0 || w.purged[e.Room] || !w.wasIn(e.Sender, e.Room, s.began) {
				continue
			}
			w.require(failed, "%s neither redacts %s nor reports it", s.Reason, e.ID)
			w.seen["a reported event"]++
			senders := []*user{s.user}
			if s.AsSender && s.Sender != stranger && w.processOf(s.user).serves(s.Sender) {
				senders = append(senders, w.user(s.Sender))
			}
			for _, u := range senders {
				_, always := w.permitted(u, e, s.began, w.leaveAfter(u, e.Room, s.span))
				w.require(!always, "%s reports %s as %q, though %s could redact it", s.Reason, e.ID, why, u.id)
			}
		}
	}
}

// wasIn says whether a user had any membership in a room by some moment.
func (w *world) wasIn(user matrix.UserID, room matrix.RoomID, by moment) bool {
	return slices.ContainsFunc(w.standing, func(e *event) bool {
		return e.Room == room && e.Type == "m.room.member" && *e.StateKey == string(user) && e.stored < by
	})
}

// leaveAfter returns when a deactivation that followed a request made u leave a room.
// That leave has to wait for the request's redactions.
func (w *world) leaveAfter(u *user, room matrix.RoomID, s span) moment {
	if closing := u.firstDeactivation(s.began); s.ended < closing {
		for _, e := range w.memberEvents(u, room) {
			if e.ours && e.stored > closing {
				return e.stored
			}
		}
	}
	return never
}
