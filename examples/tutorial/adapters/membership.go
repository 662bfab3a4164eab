package adapters

import (
	"context"
	"iter"
	"slices"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

func (h Host) addMembership(cfg *lethe.Config) {
	cfg.Membership = &membership.Config{Host: h}
}

// History yields the state events, past and present, that a query selects: those
// with one state key, or those of all users of one server.
func (h Host) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	if q.Server == "" {
		return hostkit.List(h.events(ctx, `room_id = ? AND type = ? AND state_key = ?`, room, q.Type, q.Key))
	}
	events, err := h.events(ctx, `room_id = ? AND type = ?`, room, q.Type)
	return hostkit.List(slices.DeleteFunc(events, func(e matrix.Event) bool { return !q.Matches(e) }), err)
}
