package erasure

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// refuseToGuess fails if a server is due a copy in a room that the host has and
// cannot describe. By another version's rules the copy could lose its signature.
func (j judge) refuseToGuess(ctx context.Context, cases []*subject) error {
	due := func(c *subject) bool {
		return c.forServer && !c.past && c.verdict != whole && !authorises(c.version, c.Event)
	}
	if !slices.ContainsFunc(cases, due) {
		return nil
	}
	state, err := j.state(ctx, cases[0].Room)
	if _, exists := state.Event(matrix.StateKey{Type: matrix.TypeCreate}); exists && err == nil {
		return fmt.Errorf("the host's State gives no version for %q, so no copy can be made for a server", cases[0].Room)
	}
	return err
}

// recognise gives an ID to each state event that has none, as in an invite, if its
// sender and content are those of the event in force.
func (j judge) recognise(ctx context.Context, cases []*subject) error {
	bare := slices.DeleteFunc(slices.Clone(cases), func(c *subject) bool { return c.ID != "" || c.pdu != nil || c.past })
	return j.withStateInForce(ctx, bare, func(c *subject, now matrix.Event) {
		if now.Sender == c.Sender && (c.Content == nil || sameJSON(now.Content, c.Content)) {
			c.ID = now.ID
		}
	})
}

// spareStateInForce leaves whole the room state that is in force now.
func (j judge) spareStateInForce(ctx context.Context, cases []*subject) error {
	roomState := slices.DeleteFunc(slices.Clone(cases), func(c *subject) bool {
		aboutUser := c.Type == matrix.TypeMember || keyedBy(string(c.about()), c.Sender) || j.erased[c.about()] != nil
		return c.verdict == whole || c.past || c.ID == "" || aboutUser
	})
	return j.withStateInForce(ctx, roomState, func(c *subject, now matrix.Event) {
		if now.ID == c.ID {
			c.verdict = whole
		}
	})
}

// withStateInForce calls visit for each subject whose type and state key have an
// event in force. It asks the host each time, since that answer can change.
func (j judge) withStateInForce(ctx context.Context, cases []*subject, visit func(c *subject, now matrix.Event)) error {
	candidates := map[matrix.StateKey][]*subject{}
	var keys []matrix.StateKey
	for _, c := range cases {
		key, ok := stateKey(c.Event)
		if !ok {
			continue
		}
		if candidates[key] == nil {
			keys = append(keys, key)
		}
		candidates[key] = append(candidates[key], c)
	}
	if keys == nil {
		return nil
	}
	state, err := j.state(ctx, cases[0].Room, keys...)
	if err != nil {
		return err
	}
	for _, now := range slices.Backward(state.Events) {
		key, ok := stateKey(now)
		if !ok {
			continue
		}
		for _, c := range candidates[key] {
			visit(c, now)
		}
		delete(candidates, key) // of several, the last counts
	}
	return nil
}

// sameJSON reports whether two texts spell one value. What is too deep to compare
// is the same only as its own bytes.
func sameJSON(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	a, errA := rawjson.Canonical(a)
	b, errB := rawjson.Canonical(b)
	return errA == nil && errB == nil && bytes.Equal(a, b)
}
