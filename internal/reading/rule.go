package reading

import (
	"context"

	"github.com/lethe/lethe/matrix"
)

// A Query names the rows of lethe's store that the rules need for one response.
type Query struct {
	User    matrix.UserID
	Rooms   []matrix.RoomID                    // for User's forgets there
	Users   []matrix.UserID                    // for their erasures
	Parents map[matrix.RoomID][]matrix.EventID // for the orders on them
}

// A Rule marks in a response what one feature hides. It asks first and judges
// afterwards, so that all rules can share one round trip to the store.
type Rule[Row any] interface {
	// Ask fills in the rule's part of q, and returns what marks the response once
	// the rows are there. Neither calls the store.
	Ask(ctx context.Context, r *Response, q *Query) (judge func([]Row) error, err error)

	// Load reads the rule's part of q from the feature's own store.
	Load(ctx context.Context, q Query) ([]Row, error)
}

// Apply has one rule mark a response.
func Apply[Row any](ctx context.Context, r *Response, rule Rule[Row]) error {
	var q Query
	judge, err := rule.Ask(ctx, r, &q)
	if err != nil {
		return err
	}
	rows, err := rule.Load(ctx, q)
	if err != nil {
		return err
	}
	return judge(rows)
}

// A Hook is embedded in a feature's service. It lets the middleware reach the
// service's rule without making that rule a part of the exported API.
type Hook[Row any] struct{ rule Rule[Row] }

// HookOf returns a hook for a rule, which is nil while its option is off.
func HookOf[Row any](rule Rule[Row]) Hook[Row] { return Hook[Row]{rule} }

func (h Hook[Row]) readingRule() Rule[Row] { return h.rule }

// RuleOf returns the rule of a service that embeds a [Hook].
func RuleOf[Row any](service interface{ readingRule() Rule[Row] }) Rule[Row] {
	return service.readingRule()
}
