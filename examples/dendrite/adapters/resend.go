package adapters

import (
	"context"
	"slices"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/roomserver/types"

	"github.com/lethe/lethe/matrix"
)

// A Redactor is a Host for package redaction.
//
// The roomserver strips a redaction's target first, and tells sync last. If its
// database fails in between, it gives up, and clients can still read the target.
// Lethe tries again, but would find that redacted and skip it.
type Redactor struct{ *Host }

// Events finishes any such redaction of ours before it reports the target as
// redacted.
func (r Redactor) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	events, err := r.Host.Events(ctx, room, ids)
	for _, e := range events {
		if e.Redacted && err == nil {
			err = r.resend(ctx, e)
		}
	}
	return events, err
}

// resend does no harm if sync is merely behind: an event keeps its ID.
func (r Redactor) resend(ctx context.Context, target matrix.Event) error {
	served, err := query(ctx, r.SyncDB, column[[]byte], `SELECT headered_event_json FROM syncapi_output_room_events WHERE event_id = $1`, target.ID)
	if len(served) == 0 {
		return err
	}
	if e, err := matrix.ParseEvent(served[0]); err != nil || e.Redacted {
		return err
	}
	ids, err := query(ctx, r.RoomDB, column[string], `SELECT redaction_event_id FROM roomserver_redactions WHERE redacts_event_id = $1`, target.ID)
	if len(ids) == 0 {
		return err
	}
	var found rooms.QueryEventsByIDResponse
	if err := r.RoomserverAPI.QueryEventsByID(ctx, &rooms.QueryEventsByIDRequest{RoomID: string(target.Room), EventIDs: ids}, &found); err != nil {
		return err
	}
	return r.input(ctx, slices.DeleteFunc(found.Events, func(e *types.HeaderedEvent) bool {
		return matrix.UserID(e.SenderID()).Server() != matrix.ServerName(r.Config.Global.ServerName)
	}))
}
