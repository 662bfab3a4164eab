package erasure

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/matrix"
)

// rule marks in a response what erasure hides.
type rule struct{ *Service }

func (s rule) Load(ctx context.Context, q reading.Query) ([]Erasure, error) {
	return s.erasures(ctx, q.Users)
}

func (s rule) Ask(ctx context.Context, r *reading.Response, q *reading.Query) (func([]Erasure) error, error) {
	p := &pass{r: r, read: histories{}}
	if err := cmp.Or(p.findPrevious(ctx, s.known), p.findState(ctx, s.Service)); err != nil {
		return nil, fmt.Errorf("erasure: %w", err)
	}
	q.Users = p.users(s.Service)
	return func(erasures []Erasure) error {
		if len(erasures) == 0 {
			return nil
		}
		j := s.judge(Viewer{r.User, r.Server}, erasures)
		for i, profile := range r.Profiles {
			r.Profiles[i].Hidden = slices.ContainsFunc(j.erased[matrix.UserID(profile.User)], Erasure.open)
		}
		if err := p.markState(ctx, j); err != nil {
			return err
		}
		return p.markEvents(ctx, j)
	}, nil
}

// A pass is the rule at work on one response.
type pass struct {
	r        *reading.Response
	read     histories
	previous map[int]*subject // by event, where the response names no prev_sender
	state    [][]*subject     // for each key of a bare content, the events that it may be from
}

// users returns each local user whose erasure could change the response.
func (p *pass) users(s *Service) (users []matrix.UserID) {
	seen := map[matrix.UserID]bool{}
	ours := map[matrix.ServerName]bool{} // a room has far fewer servers than users
	add := func(id []byte) {
		if len(id) == 0 || id[0] != '@' {
			return
		}
		server := id[bytes.IndexByte(id, ':')+1:]
		local, known := ours[matrix.ServerName(server)]
		if !known {
			local = s.serves(matrix.ServerName(server))
			ours[matrix.ServerName(server)] = local
		}
		if local && !seen[matrix.UserID(id)] {
			user := matrix.UserID(id)
			if seen[user] = true; s.local(user) {
				users = append(users, user)
			}
		}
	}
	for i := range p.r.Events {
		e := &p.r.Events[i]
		add(e.Sender())
		add(e.StateKey())
		add(e.PreviousSender())
	}
	for _, profile := range p.r.Profiles {
		add(profile.User)
	}
	for _, c := range p.previous {
		add([]byte(c.Sender))
	}
	for _, c := range slices.Concat(p.state...) {
		add([]byte(c.Sender))
		add([]byte(c.about()))
	}
	return users
}

// findPrevious works out who wrote each prev_content that has no prev_sender.
// With replaces_state that takes one call for a room, and without it one call for
// each state entry. A response can hold thousands of member events, so for those
// the writer is then assumed to be the member.
func (p *pass) findPrevious(ctx context.Context, known *knowledge) error {
	var named []*subject
	for i := range p.r.Events {
		e := &p.r.Events[i]
		if !e.HasPrevious() || len(e.PreviousSender()) > 0 {
			continue
		}
		carrier, c := e.Parse(), &subject{Event: e.Previous(), past: true}
		c.Sender = carrier.Sender
		if c.Type == matrix.TypeMember && c.StateKey != nil {
			c.Sender = c.about()
		}
		if p.previous == nil {
			p.previous = map[int]*subject{}
		}
		switch p.previous[i] = c; {
		case c.ID != "":
			named = append(named, c)
		case c.Type != matrix.TypeMember:
			if err := p.identify(ctx, known, c, carrier); err != nil {
				return err
			}
		}
	}
	for _, cases := range byRoom(named) {
		stored, err := known.facts(ctx, cases)
		if err != nil {
			return err
		}
		for _, c := range cases {
			c.Sender = cmp.Or(stored[c.ID].sender, c.Sender)
		}
	}
	return nil
}

// identify looks in the room's history for the event that carrier replaced.
func (p *pass) identify(ctx context.Context, known *knowledge, previous *subject, carrier matrix.Event) error {
	before, err := known.predecessor(ctx, carrier, p.read)
	previous.ID, previous.Sender = before.id, cmp.Or(before.sender, previous.Sender)
	return err
}

func (p *pass) markEvents(ctx context.Context, j judge) error {
	var cases []*subject
	var events []*reading.Event
	erased := func(user []byte) bool { return len(user) > 0 && j.erased[matrix.UserID(user)] != nil }
	for i := range p.r.Events {
		e := &p.r.Events[i]
		about := erased(e.StateKey())
		forServer := j.viewer.User == "" && (j.viewer.Server != "" || e.Federated())
		if about || erased(e.Sender()) {
			c := &subject{Event: e.Parse(), forServer: forServer}
			if c.ID == "" && e.Federated() {
				c.pdu = e.Raw()
			}
			cases, events = append(cases, c), append(events, e)
		}
		c := p.previous[i]
		if !e.HasPrevious() || !about && !erased(e.PreviousSender()) && (c == nil || j.erased[c.Sender] == nil) {
			continue
		}
		if c == nil {
			c = &subject{Event: e.Previous(), past: true}
		}
		if c.ID == "" {
			if err := p.identify(ctx, j.knowledge, c, e.Parse()); err != nil {
				return fmt.Errorf("erasure: %w", err)
			}
		}
		cases, events = append(cases, c), append(events, e)
	}
	if err := j.decide(ctx, cases); err != nil {
		return err
	}
	for i, c := range cases {
		if err := c.mark(events[i]); err != nil {
			return err
		}
	}
	return nil
}

func (c *subject) mark(e *reading.Event) error {
	switch {
	case c.verdict == whole:
		return nil
	case c.verdict == copied && !c.past:
		return c.serveCopy(e)
	}
	content, err := c.content()
	if c.past {
		e.SetPrevious(content)
	} else {
		e.SetContent(content)
	}
	return err
}

// findState finds the events that a bare content may be from, if it is about a
// user. Someone who has left is served an older event than the current one, so the
// content has to tell which it is.
func (p *pass) findState(ctx context.Context, s *Service) error {
	room := p.r.Room()
	for _, key := range p.r.State {
		like := matrix.Event{Room: room, Sender: matrix.UserID(key.Key), Type: key.Type, StateKey: &key.Key, Content: []byte(p.r.Content)}
		_, askable := stateKey(like)
		if !askable || room.Validate() != nil || !bytes.HasPrefix(bytes.TrimPrefix([]byte(key.Key), []byte("_")), []byte("@")) {
			continue
		}
		byKey, err := history.Read(ctx, s.cfg.Host, room, matrix.HistoryQuery{Type: key.Type, Key: key.Key})
		if err != nil {
			return err
		}
		var candidates []*subject
		served, _ := rawjson.Canonical(p.r.Content) // what is too deep to compare matches nothing
		for _, e := range byKey[key.Key] {
			if stored, err := rawjson.Canonical([]byte(e.Content)); err == nil && bytes.Equal(stored, served) {
				e.Content = like.Content
				candidates = append(candidates, &subject{Event: e})
			}
		}
		if candidates == nil {
			candidates = []*subject{{Event: like}}
		}
		p.state = append(p.state, candidates)
	}
	return nil
}

// markState filters a bare content. Where it could be from several events, the
// mildest of their verdicts counts.
func (p *pass) markState(ctx context.Context, j judge) error {
	for _, candidates := range p.state {
		err := j.decide(ctx, candidates)
		if err != nil {
			return err
		}
		if c := slices.MinFunc(candidates, func(a, b *subject) int { return cmp.Compare(a.verdict, b.verdict) }); c.verdict != whole {
			c.Content = []byte(p.r.Content)
			if p.r.Content, err = c.content(); err != nil {
				return err
			}
		}
	}
	return nil
}
