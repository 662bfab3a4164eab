package adapters

import (
	"context"
	"encoding/json"
	"iter"

	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/examples/tutorial/homeserver"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func (h Host) addRedaction(cfg *lethe.Config) {
	cfg.Redaction = &redaction.Config{Host: h, Hide: true}
}

// State returns a room's version and its current event at each key that has one.
func (h Host) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	create, err := h.Server.StateEvent(ctx, id.RoomID(room), matrix.TypeCreate, "")
	if create == nil {
		return matrix.State{}, err // an unknown room is no error
	}
	var state matrix.State
	for _, key := range keys {
		e, err := h.Server.StateEvent(ctx, id.RoomID(room), key.Type, key.Key)
		if err != nil {
			return matrix.State{}, err
		}
		if e != nil {
			state.Events = append(state.Events, toEvent(e))
		}
	}
	state.Version, err = matrix.LookupRoomVersion(homeserver.RoomVersion)
	return state, err
}

// Events returns those of the events that are stored, each with its own room. The
// IDs go to SQLite as one JSON array, since there may be any number of them.
func (h Host) Events(ctx context.Context, _ matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	array, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	return h.events(ctx, `event_id IN (SELECT value FROM json_each(?))`, string(array))
}

// Children yields the ID of every event that relates to parent.
func (h Host) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return hostkit.List(hostkit.Query[matrix.EventID](ctx, h.Server.DB, nil,
		`SELECT event_id FROM events WHERE room_id = ? AND parent = ?`, room, parent))
}

// Send sends each event by the room's rules, and reports on each by itself. In
// room version 11 a redaction's content names its target, so Redacts is empty.
func (h Host) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	sent := make([]matrix.Sent, len(batch))
	for i, out := range batch {
		e := homeserver.NewEvent(id.RoomID(out.Room), id.UserID(out.Sender), out.Type, out.StateKey, out.Content)
		e.Origin = homeserver.Origin{Key: out.Key, Device: id.DeviceID(out.Caller.Device), TxnID: out.TxnID}
		err := h.Server.Send(ctx, e)
		sent[i] = matrix.Sent{ID: matrix.EventID(e.ID), Err: toError(err)}
	}
	return sent, nil
}
