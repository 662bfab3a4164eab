package clientapi

import (
	"context"
	"fmt"

	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/syncrule"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A Lookup is a store that can read all that bears on a response in one round
// trip. An *sqlstore.Store is one.
type Lookup interface {
	// Lookup returns what three other store methods would, in any order: the
	// user's forgets in rooms, the erasures of users, and the orders on each of
	// parents. Any list may be empty or long. The result shows every write that
	// was complete when the call began.
	Lookup(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID, users []matrix.UserID,
		parents map[matrix.RoomID][]matrix.EventID) ([]membership.Forget, []erasure.Erasure, []redaction.Order, error)
}

// rewrites reports whether a rule may change the events in a response.
func (a *API) rewrites() bool {
	return a.cfg.Erasure != nil || a.cfg.Redaction != nil && reading.RuleOf(a.cfg.Redaction) != nil
}

// read is the path of a client's response: one walk, one round trip to the store,
// one rewrite. The store is read after the host has answered, so what was asked to
// go while a long poll waited is gone from it. If response is nil, read only says
// whether the request is to be refused.
func (a *API) read(ctx context.Context, req reading.Request, response []byte) ([]byte, error) {
	if response == nil {
		req.State, response = nil, []byte(emptyObject)
	}
	r, err := reading.Walk(response, req)
	if err != nil {
		return nil, err
	}
	defer r.Release()
	if r.Shape != reading.Any {
		syncrule.HideData(r)
	}

	var (
		q        reading.Query
		forgets  part[membership.Forget]
		erasures part[erasure.Erasure]
		orders   part[redaction.Order]
	)
	if a.cfg.Membership != nil {
		forgets.rule = reading.RuleOf(a.cfg.Membership)
	}
	if a.cfg.Erasure != nil {
		erasures.rule = reading.RuleOf(a.cfg.Erasure)
	}
	if a.cfg.Redaction != nil {
		orders.rule = reading.RuleOf(a.cfg.Redaction)
	}
	// Of two marks on one event the later stands, and a redaction takes the most.
	parts := []interface {
		ask(context.Context, *reading.Response, *reading.Query) error
		finish(ctx context.Context, q reading.Query, load bool) error
	}{&forgets, &erasures, &orders}
	for _, p := range parts {
		if err := p.ask(ctx, r, &q); err != nil {
			return nil, err
		}
	}
	if a.cfg.Lookup != nil && len(q.Rooms)+len(q.Users)+len(q.Parents) > 0 {
		forgets.rows, erasures.rows, orders.rows, err = a.cfg.Lookup.Lookup(ctx, q.User, q.Rooms, q.Users, q.Parents)
		if err != nil {
			return nil, fmt.Errorf("reading the store: %w", err)
		}
	}
	for _, p := range parts {
		if err := p.finish(ctx, q, a.cfg.Lookup == nil); err != nil {
			return nil, err
		}
	}
	return r.Rewrite(), nil
}

// A part is one feature's rule, if it has one, at work on a response.
type part[Row any] struct {
	rule  reading.Rule[Row]
	judge func([]Row) error
	rows  []Row
}

func (p *part[Row]) ask(ctx context.Context, r *reading.Response, q *reading.Query) (err error) {
	if p.rule != nil {
		p.judge, err = p.rule.Ask(ctx, r, q)
	}
	return err
}

func (p *part[Row]) finish(ctx context.Context, q reading.Query, load bool) (err error) {
	if p.rule == nil {
		return nil
	}
	if load {
		if p.rows, err = p.rule.Load(ctx, q); err != nil {
			return err
		}
	}
	return p.judge(p.rows)
}
