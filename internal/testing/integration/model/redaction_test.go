package model

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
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
	word := fmt.Sprintf(`"body":"word %d"`, len(w.messages))
	content := "{" + word + "}"
	if parent != nil {
		content = "{" + word + "," + fmt.Sprintf(r.content, parent.ID)[1:]
	}
	e := w.byID[w.host.Add(matrix.Event{Room: room, Sender: sender, Type: "m.room.message", Content: []byte(content)}).ID]
	e.relation, e.parent, e.indexed = r, parent, time.Now().Add(lag)
	e.word, e.mention = []byte(word), []byte(`"event_id":"`+e.ID+`",`)
	e.text = []byte(`{` + string(e.mention) + `"sender":"` + string(sender) + `","type":"m.room.message","content":` + content + `}`)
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
	background bool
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
	target.redactions = append(target.redactions, &sentRedaction{e, content.Reason, t.Verb != redact && t.Verb != retry, t.began})
}

// permitted says whether u might redact e at some moment from one to another, and
// whether at all of them.
func (w *world) permitted(u *user, e *event, from, to moment) (ever, always bool) {
	joined, moderator := false, false
	allowed := func() bool { return joined && (moderator || u == w.users[0] || e.Sender == u.id) }
	always = true
	for _, change := range w.events {
		if change.stored >= to {
			break
		}
		if change.stored > from {
			ever, always = ever || allowed(), always && allowed()
		}
		switch {
		case change.Room != e.Room:
		case change.moderators != nil:
			moderator = slices.Contains(change.moderators, u.id)
		case change.about(u):
			joined = change.is("join")
		}
	}
	return ever || allowed(), always && allowed()
}

// valid says whether e is a relation that the specification accepts.
func (e *event) valid() bool {
	if e.parent == nil || e.relType == "" || e.flawed || e.Room != e.parent.Room {
		return false
	}
	switch parentType := e.parent.relType; e.relType {
	case "m.thread":
		return parentType == ""
	case "m.annotation":
		return parentType != "m.annotation" && parentType != "m.replace"
	case "m.replace":
		return parentType != "m.replace" && e.Sender == e.parent.Sender
	}
	return true
}

// line returns e and its ancestors below the request's target, if the request
// reaches that far and each is a valid relation; otherwise nil.
func (w *world) line(r *request, e *event) (line []*event) {
	for ; e.valid() && len(line) <= w.Descendants; e = e.parent {
		line = append(line, e)
		if e.parent == r.target && (slices.Contains(r.types, "*") || slices.Contains(r.types, e.relType)) {
			return line
		}
	}
	return nil
}

func (w *world) judgeRedactions() {
	for _, e := range w.events {
		for i, sent := range e.redactions {
			w.require(slices.ContainsFunc(w.requests, func(r *request) bool { return w.justifies(r, e, sent) }),
				"%s was redacted by %s, for which no request gives grounds", e.ID, sent.ID)
			for _, earlier := range e.redactions[:i] {
				w.require(!sent.background || !earlier.background && earlier.stored > sent.since,
					"%s was redacted by %s, and needlessly again by %s", e.ID, earlier.ID, sent.ID)
			}
			if sent.background {
				w.seen["a redacted child"]++
			}
		}
		for _, r := range w.requests {
			w.require(len(e.redactions) > 0 || !w.demands(r, e), "%s is not redacted, though transaction %d covers it", e.ID, r.txn)
		}
	}
	for _, r := range w.requests {
		same, sent := 0, 0
		for _, other := range w.requests {
			if other.reason() == r.reason() && other.began() != never {
				same++
			}
		}
		for _, s := range r.target.redactions {
			if s.reason == r.reason() && !s.background {
				sent++
			}
		}
		w.require(sent <= same, "%d transactions made %d redactions of %s", same, sent, r.target.ID)
	}
}

// justifies says whether a request allows the redaction of e that was sent.
func (w *world) justifies(r *request, e *event, sent *sentRedaction) bool {
	ever, _ := w.permitted(r.user, e, sent.since, sent.stored)
	if !ever || r.user.id != sent.Sender || r.reason() != sent.reason || r.began() > sent.stored {
		return false
	}
	if !sent.background {
		return e == r.target
	}
	if len(r.target.redactions) == 0 || r.target.redactions[0].stored > sent.stored {
		return false // children never go before their parent
	}
	line := w.line(r, e)
	if len(line) > 1 {
		w.seen["a redacted descendant"]++
	}
	return line != nil && !slices.ContainsFunc(line, func(above *event) bool {
		ever, _ := w.permitted(r.user, above, r.began(), sent.stored)
		return !ever
	})
}

// demands says whether a request obliges the library to redact e. Permission is
// judged when a redaction is sent, so that takes a permission which never lapsed.
func (w *world) demands(r *request, e *event) bool {
	line := w.line(r, e)
	if line == nil || r.answered() == never {
		return false
	}
	from := r.began()
	for _, above := range line[1:] {
		// What another request redacted no longer leads to its children.
		if len(above.redactions) == 0 || above.redactions[0].reason != r.reason() {
			return false
		}
		from = min(from, above.redactions[0].since)
	}
	// A deactivation's leave must wait for the redactions that it could know of.
	until, closing := never, r.user.firstDeactivation(r.began())
	existed := e.stored < r.began()
	announced := len(line) == 1 && r.answered() < e.stored && e.delivered < closing
	if r.answered() < closing && (existed || announced) {
		leaves := func(m *event) bool { return m.ours && m.about(r.user) && m.Room == e.Room && m.stored > closing }
		if i := slices.IndexFunc(w.events, leaves); i >= 0 {
			until = w.events[i].stored
		}
	}
	_, always := w.permitted(r.user, e, max(from, e.stored), until)
	return always
}
