package model

import "slices"

// permitted says whether u might redact e at some moment from one to another, and
// whether at all of them. The room's rules and the host's veto are two calls with no
// snapshot between them, so for "ever" each may allow it at a moment of its own.
func (w *world) permitted(u *user, e *event, from, to moment) (ever, always bool) {
	var joined, moderator, suspended bool
	var everByRoom, everByHost bool
	always = true
	look := func() {
		byRoom, byHost := joined && (e.Sender == u.id || moderator || u == w.users[0]), e.Sender == u.id || !suspended
		everByRoom, everByHost, always = everByRoom || byRoom, everByHost || byHost, always && byRoom && byHost
	}
	for _, change := range w.standing {
		if change.stored >= to {
			break
		}
		if change.stored > from {
			look()
		}
		switch {
		case change.suspends == u:
			suspended = !suspended
		case change.Room != e.Room:
		case change.moderators != nil:
			moderator = slices.Contains(change.moderators, u.id)
		case change.about(u):
			joined = change.is("join")
		}
	}
	look()
	return everByRoom && everByHost, always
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
			w.require(sent.swept || slices.ContainsFunc(w.requests, func(r *request) bool { return w.justifies(r, e, sent) }),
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
