package redaction

import (
	"strings"

	"github.com/lethe/lethe/internal/digest"
)

// A mark is a fact about an order. It is stored as an [Order] that covers nothing,
// so that any store can hold it and one look-up finds it beside the orders. Its
// Reason has three words, which are part of the stored format: one of these kinds,
// the order's key, and a value.
const (
	// On the order's parent: the order was placed with hiding on. Each request
	// adds one, with a value of its own.
	markPlaced = "placed"

	// On a child: a batch passed it over for permission or veto. Nothing will
	// look at the child again, so it must stay visible even if the requester is
	// promoted. The value is the order's round, so a new request voids the mark.
	markPassed = "passed"

	// On the order's parent: the order was placed on a descendant. The value is
	// the origin of the order above, with which it is withdrawn.
	markBelow = "below"
)

func markPrefix(kind, key string) string { return kind + " " + key + " " }

// markedOrder returns the key of the order that a mark is about, or "" for a row
// that is no mark.
func markedOrder(row Order) string {
	if len(row.RelTypes) > 0 {
		return ""
	}
	_, rest, _ := strings.Cut(row.Reason, " ")
	key, _, _ := strings.Cut(rest, " ")
	return key
}

// A placed is a stored order with its key, and with what its marks say.
type placed struct {
	Order
	key string

	// round changes with each request for the order. It is empty if the order
	// was never placed with hiding on: its batches then leave no marks, and it
	// hides nothing.
	round string
}

// placedAmong completes an order from the rows on its parent, and from the
// values of any marks that are yet to be stored there.
func placedAmong(rows []Order, o Order, unstored ...string) placed {
	p := placed{Order: o, key: o.Key()}
	if values := append(p.marks(rows, markPlaced), unstored...); len(values) > 0 {
		p.round = digest.Of(distinct(values)...)
	}
	return p
}

func (p placed) mark(on Parent, kind, value string) Order {
	return Order{Room: p.Room, Parent: on, Requester: p.Requester, Reason: markPrefix(kind, p.key) + value}
}

// marks returns the values of the order's marks of one kind among rows.
func (p placed) marks(rows []Order, kind string) (values []string) {
	prefix := markPrefix(kind, p.key)
	for _, row := range rows {
		if value, ok := strings.CutPrefix(row.Reason, prefix); ok && len(row.RelTypes) == 0 {
			values = append(values, value)
		}
	}
	return values
}

// origin names an order in the marks of those that it places below it.
func (id OrderID) origin() string { return digest.Of(string(id.Parent), id.Key) }

// marksBelow returns the marks for an order that p places on a child.
func (p placed) marksBelow(o Order) []Order {
	below := placed{Order: o, key: o.Key()}
	marks := []Order{below.mark(o.Parent, markBelow, OrderID{p.Parent.ID, p.key}.origin())}
	if p.round != "" {
		marks = append(marks, below.mark(o.Parent, markPlaced, p.round))
	}
	return marks
}

// asBelow reads a mark of that kind: the order that it is about, and its value.
func asBelow(row Order) (id OrderID, origin string, ok bool) {
	words := strings.Fields(row.Reason)
	if len(row.RelTypes) > 0 || len(words) != 3 || words[0] != markBelow {
		return OrderID{}, "", false
	}
	return OrderID{row.Parent.ID, words[1]}, words[2], true
}
