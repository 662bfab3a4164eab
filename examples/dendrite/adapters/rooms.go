package adapters

import (
	"context"
	"fmt"
	"iter"
	"slices"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/gomatrixserverlib"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// The roomserver's API tells neither when an event arrived, nor whether it was
// rejected, nor what state it replaced, so these read its tables. An event's
// numeric ID is its position.
const (
	selectEvents = `SELECT e.event_nid` + fromEvents
	fromEvents   = `, e.event_id, j.event_json FROM roomserver_events e JOIN roomserver_event_json j USING (event_nid) WHERE NOT e.is_rejected AND `
	inRoom       = `room_nid = (SELECT room_nid FROM roomserver_rooms WHERE room_id = $1)`

	// In a history, what never was current state has no position. Dendrite does
	// not record that, but it shows: a backfilled event lies below an earlier one
	// with its key, and a soft-failed join came with state of its own after this
	// server entered the room (5 is m.room.member), yet was not announced.
	selectHistory = `SELECT CASE WHEN NOT e.sent_to_output AND (
		EXISTS (SELECT 1 FROM roomserver_events p WHERE p.room_nid = e.room_nid AND p.event_nid < e.event_nid
			AND p.event_type_nid = e.event_type_nid AND p.event_state_key_nid = e.event_state_key_nid AND p.depth > e.depth AND NOT p.is_rejected)
		OR e.state_snapshot_nid <> 0 AND CAST(j.event_json AS TEXT) LIKE '%"membership":"join"%'
			AND EXISTS (SELECT 1 FROM roomserver_events p WHERE p.room_nid = e.room_nid AND p.event_nid < e.event_nid AND p.event_type_nid = 5 AND p.sent_to_output)
		) AND NOT EXISTS (SELECT 1 FROM roomserver_membership WHERE room_nid = e.room_nid AND target_nid = e.event_state_key_nid AND event_nid = e.event_nid)
		THEN 0 ELSE e.event_nid END` + fromEvents

	// An invite to a room that this server is not in is stored only here. It
	// has no position.
	selectInvites = `SELECT 0, invite_event_id, invite_event_json FROM roomserver_invites i WHERE ` + inRoom + ` AND `
	keyIs         = ` IN (SELECT event_state_key_nid FROM roomserver_event_state_keys WHERE event_state_key = $2)`
	keyEndsIn     = ` IN (SELECT event_state_key_nid FROM roomserver_event_state_keys WHERE event_state_key LIKE $2)`
)

// State implements the State method of every feature's Host.
func (h *Host) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	latest, err := h.latest(ctx, room, keys)
	if err != nil {
		return matrix.State{}, err
	}
	var state matrix.State
	// The version of an unknown room stays zero.
	state.Version, _ = matrix.LookupRoomVersion(string(latest.RoomVersion))
	for _, pdu := range latest.StateEvents {
		// Once the last local user has left, the state says nothing true of invites.
		if e := convert(pdu); e.Membership() != matrix.Invite {
			state.Events = append(state.Events, e)
		}
	}
	for _, key := range keys {
		if key.Type == matrix.TypeMember && state.Membership(matrix.UserID(key.Key)) != matrix.Join {
			pending, err := h.events(ctx, selectInvites+`NOT retired AND target_nid`+keyIs, room, key.Key)
			if err != nil {
				return state, err
			}
			state.Events = append(state.Events, pending...)
		}
	}
	return state, nil
}

func (h *Host) latest(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (res rooms.QueryLatestEventsAndStateResponse, err error) {
	// Asking for nothing would fetch everything.
	req := rooms.QueryLatestEventsAndStateRequest{RoomID: string(room), StateToFetch: []gomatrixserverlib.StateKeyTuple{{EventType: matrix.TypeCreate}}}
	for _, key := range keys {
		req.StateToFetch = append(req.StateToFetch, gomatrixserverlib.StateKeyTuple{EventType: key.Type, StateKey: key.Key})
	}
	err = h.RoomserverAPI.QueryLatestEventsAndState(ctx, &req, &res)
	return res, err
}

// Events implements the Events method of the redaction and erasure Hosts.
func (h *Host) Events(ctx context.Context, _ matrix.RoomID, ids []matrix.EventID) (all []matrix.Event, _ error) {
	for chunk := range slices.Chunk(ids, 500) {
		list, args := in(chunk)
		events, err := h.events(ctx, selectEvents+`e.event_id `+list, args...)
		if err != nil {
			return nil, err
		}
		all = append(all, events...)
	}
	return all, nil
}

// History implements the History method of the membership and erasure Hosts.
func (h *Host) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	match, key := keyIs, q.Key
	if q.Server != "" {
		match, key = keyEndsIn, "%:"+string(q.Server)
	}
	events, err := h.events(ctx, selectHistory+inRoom+` AND e.event_state_key_nid`+match+
		` AND e.event_type_nid = (SELECT event_type_nid FROM roomserver_event_types WHERE event_type = $3)
		UNION ALL `+selectInvites+`target_nid`+match+
		` AND NOT EXISTS (SELECT 1 FROM roomserver_events WHERE event_id = i.invite_event_id)`, room, key, q.Type)
	return hostkit.List(slices.DeleteFunc(events, func(e matrix.Event) bool { return !q.Matches(e) }), err)
}

// Position implements erasure.Host.
func (h *Host) Position(ctx context.Context) (last int64, err error) {
	err = h.RoomDB.QueryRowContext(ctx, `SELECT COALESCE(MAX(event_nid), 0) FROM roomserver_events`).Scan(&last)
	return last, err
}

// Rooms implements deactivation.Host. Dendrite's API lists no knocks. Its table
// does not tell a ban from a leave, and the library need not.
func (h *Host) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return hostkit.List(hostkit.Query(ctx, h.RoomDB, func(r *deactivation.Room) []any { return []any{&r.ID, &r.Membership} },
		`SELECT room_id, CASE membership_nid WHEN 1 THEN 'leave' WHEN 2 THEN 'invite' WHEN 3 THEN 'join' ELSE 'knock' END
		FROM roomserver_membership JOIN roomserver_rooms USING (room_nid)
		WHERE target_nid IN (SELECT event_state_key_nid FROM roomserver_event_state_keys WHERE event_state_key = $1)`, user))
}

// accepted returns those of the events that have become part of their room and,
// if they are redactions, have stripped their targets. Dendrite takes a target
// that it fails to read for one that it does not have.
func (h *Host) accepted(ctx context.Context, ids ...matrix.EventID) ([]matrix.EventID, error) {
	list, args := in(ids)
	return hostkit.Query[matrix.EventID](ctx, h.RoomDB, nil, `SELECT event_id FROM roomserver_events
		LEFT JOIN roomserver_redactions r ON redaction_event_id = event_id WHERE event_id `+list+` AND sent_to_output
		AND (validated IS NOT FALSE OR EXISTS (SELECT 1 FROM roomserver_redactions WHERE redacts_event_id = r.redacts_event_id AND validated))`, args...)
}

// events reads rows of position, ID and JSON.
func (h *Host) events(ctx context.Context, text string, args ...any) ([]matrix.Event, error) {
	events, err := hostkit.Query(ctx, h.RoomDB, func(e *matrix.Event) []any { return []any{&e.Position, &e.ID, (*[]byte)(&e.Content)} }, text, args...)
	for i, row := range events {
		if events[i], err = matrix.ParseEvent(row.Content); err != nil {
			return nil, fmt.Errorf("the stored event %q: %w", row.ID, err)
		}
		events[i].Position, events[i].ID = row.Position, row.ID
	}
	return events, err
}

func convert(e gomatrixserverlib.PDU) matrix.Event {
	return matrix.Event{
		ID: matrix.EventID(e.EventID()), Room: matrix.RoomID(e.RoomID().String()), Sender: matrix.UserID(e.SenderID()),
		Type: e.Type(), StateKey: e.StateKey(), Content: e.Content(), Redacted: e.Redacted(), Timestamp: int64(e.OriginServerTS()),
	}
}
