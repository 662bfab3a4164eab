package lethetest

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
)

// PurgeRoom fits membership.Config.Purge, and makes the check that a host must.
// The users of the host's name, and all users with an account, count as local.
// [Host.Add] still accepts events for the room afterwards, as if the server had
// joined it again.
func (h *Host) PurgeRoom(ctx context.Context, id matrix.RoomID, seen []matrix.EventID) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.rooms[id]
	if r == nil || ctx.Err() != nil {
		return ctx.Err()
	}
	for _, e := range r.timeline {
		if !e.Membership().Active() || e.SoftFailed || slices.Contains(seen, e.ID) {
			continue
		}
		if user := matrix.UserID(*e.StateKey); user.Server() == h.name || h.accounts[user] != nil {
			return errors.New("a local user has entered the room")
		}
	}
	for _, e := range r.timeline {
		delete(h.events, e.ID)
	}
	for key := range r.state {
		if user := matrix.UserID(key.Key); key.Type == matrix.TypeMember {
			h.memberOf[user] = slices.DeleteFunc(h.memberOf[user], func(other matrix.RoomID) bool { return other == id })
		}
	}
	maps.DeleteFunc(h.accountData, func(key accountdata.Key, _ datum) bool { return key.Room == id })
	*r = room{version: r.version, state: map[matrix.StateKey][]*matrix.Event{}, children: map[matrix.EventID][]*matrix.Event{}}
	return nil
}
