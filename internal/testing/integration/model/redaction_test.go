package model

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/lethe/lethe/matrix"
)

// A relation is a way to point at a parent. The oracle never reads content: it
// knows what each was built to be.
type relation struct {
	relType string
	content string // with %q for the parent
	flawed  bool   // it lacks a field that its type requires
}

var (
	thread   = relation{"m.thread", `{"m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, false}
	reaction = relation{"m.annotation", `{"m.relates_to":{"rel_type":"m.annotation","key":"x","event_id":%q}}`, false}
	edit     = relation{"m.replace", `{"m.new_content":{},"m.relates_to":{"rel_type":"m.replace","event_id":%q}}`, false}

	relations = []relation{
		thread, reaction, edit, thread, reaction, edit,
		{"m.reference", `{"m.relates_to":{"rel_type":"m.reference","event_id":%q}}`, false},
		{"m.annotation", `{"m.relates_to":{"rel_type":"m.annotation","event_id":%q}}`, true},
		{"m.replace", `{"m.relates_to":{"rel_type":"m.replace","event_id":%q}}`, true},
		{"", `{"m.relates_to":{"m.in_reply_to":{"event_id":%q}}}`, false},
	}
)

func (w *world) say(room matrix.RoomID, sender matrix.UserID, parent *event, r relation, lag time.Duration) *event {
	word := fmt.Sprintf("Word%d.", len(w.messages)) // a rare first byte makes it quick to find
	content := `{"body":"` + word + `"}`
	if parent != nil {
		content = `{"body":"` + word + `",` + fmt.Sprintf(r.content, parent.ID)[1:]
	}
	e := w.byID[w.host.Add(matrix.Event{Room: room, Sender: sender, Type: "m.room.message", Content: []byte(content)}).ID]
	e.relation, e.parent, e.indexed = r, parent, time.Now().Add(lag)
	e.word, e.mention = []byte(word), []byte(e.ID+`",`)
	e.text = []byte(`{"event_id":"` + string(e.mention) + `"sender":"` + string(sender) + `","type":"m.room.message","content":` + content + `}`)
	w.messages = append(w.messages, e)
	w.logf("%s posts %s in %s, indexed after %v: %s", sender, e.ID, room, lag, content)
	return e
}

// message picks one of the first three half the time, so that actions meet.
func (w *world) message(pick int) *event {
	if pick%2 == 0 {
		return choose(w.messages[:3], pick/2)
	}
	return choose(w.messages, pick/2)
}

func (w *world) post(a action) {
	parent := w.message(a.Pick)
	room := parent.Room
	if a.Pick%20 == 19 {
		room = choose(w.rooms, a.Kind)
	}
	if w.purged[room] {
		return
	}
	sender := choose([]matrix.UserID{parent.Sender, parent.Sender, w.users[0].id, w.users[1].id, w.users[2].id, stranger}, a.User)
	w.say(room, sender, parent, choose(relations, a.Kind), choose([]time.Duration{indexLag, 0, 2 * time.Second}, a.Kind/len(relations)))
}

// promote decides anew which of Bob and Carol are moderators.
func (w *world) promote(room matrix.RoomID, n int) {
	levels, moderators := map[matrix.UserID]int{}, []matrix.UserID{}
	if room != w.rooms[1] {
		levels[w.users[0].id] = 100 // in version 12 the creator must not be listed
	}
	for i, u := range w.users[1:] {
		if levels[u.id] = 49; n>>i&1 == 0 {
			levels[u.id], moderators = 50, append(moderators, u.id)
		}
	}
	content, _ := json.Marshal(map[string]map[matrix.UserID]int{"users": levels})
	e := w.host.Add(matrix.Event{Room: room, Sender: w.users[0].id, Type: "m.room.power_levels", StateKey: new(""), Content: content})
	w.byID[e.ID].moderators = moderators
	w.logf("the moderators of %s are now %v", room, moderators)
}

func (w *world) suspend(u *user) {
	u.suspended = !u.suspended
	w.standing = append(w.standing, &event{stored: w.tick(), suspends: u})
	w.changes++
	w.logf("%s is suspended: %t", u.id, u.suspended)
}

// A request is one transaction of a client's, however often it is attempted.
type request struct {
	user     *user
	target   *event
	types    []string
	txn      int
	attempts []*span
	answer   string
}

// reason is the same for requests that ask the same, and tells the oracle what
// each redaction was sent for.
func (r *request) reason() string { return fmt.Sprint(r.user.id, r.target.ID, r.types) }

// began returns when the first attempt began that could have had an effect.
func (r *request) began() moment {
	for _, s := range r.attempts {
		if !s.refused() {
			return s.began
		}
	}
	return never
}

func (r *request) answered() moment {
	first := never
	for _, s := range r.attempts {
		if s.ok() {
			first = min(first, s.ended)
		}
	}
	return first
}

func (w *world) redact(a action, u *user) {
	target := w.message(a.Pick)
	// Most requests come from someone who is likely to be allowed.
	switch {
	case a.User == 3 && target.Sender != stranger:
		u = w.user(target.Sender)
	case a.User > 3:
		u = w.users[0]
	}
	types := choose([][]string{{"*"}, {"m.thread"}, {"m.replace", "m.annotation"}, {"m.reference", "*"}, {}}, a.Kind)
	w.requests = append(w.requests, &request{user: u, target: target, types: types, txn: len(w.requests)})
	w.attempt(a, w.requests[len(w.requests)-1])
}

func (w *world) attempt(a action, r *request) {
	types, _ := json.Marshal(r.types)
	s := new(span)
	r.attempts = append(r.attempts, s)
	path := fmt.Sprintf("/rooms/%s/redact/%s/%d", r.target.Room, r.target.ID, r.txn)
	w.request(a, r.user, s, http.MethodPut, path, fmt.Sprintf(`{"reason":%q,"with_rel_types":%s}`, r.reason(), types), func(response []byte) {
		switch {
		case s.ok():
			w.require(len(r.target.redactions) > 0, "%s was answered with 200, and the target is not redacted", path)
			w.require(r.answer == "" || r.answer == string(response), "%s was answered with %s and then %s", path, r.answer, response)
			r.answer = string(response)
		case s.status == http.StatusForbidden:
			_, always := w.permitted(r.user, r.target, s.began, s.ended)
			w.require(!always, "%s was refused to %s, who may redact it", path, r.user.id)
		}
	})
}

// A sentRedaction is a redaction event that the library made.
type sentRedaction struct {
	*event
	reason     string
	background bool   // for a child
	swept      bool   // for its sender
	since      moment // when its task began, before which no permission counts
}

func (w *world) noteRedaction(t *task, out matrix.Outgoing, e *event) {
	var content struct{ Reason, Redacts string }
	if err := json.Unmarshal(out.Content, &content); err != nil {
		panic(err)
	}
	target := w.byID[matrix.EventID(content.Redacts)]
	w.require(out.Redacts == target.ID == (out.Room == w.rooms[0]), "only version 10 names the target at top level, and %s has %q", e.ID, out.Redacts)
	w.require(!strings.Contains(string(out.Content), "with_rel"), "a redaction publishes its relation types: %s", out.Content)
	sent := &sentRedaction{event: e, reason: content.Reason, background: t.Verb != redact && t.Verb != retry, since: t.began}
	w.noteSwept(target, sent)
	target.redactions = append(target.redactions, sent)
}
