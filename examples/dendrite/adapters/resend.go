package adapters

import (
	"context"
	"fmt"
	"slices"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/roomserver/types"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// A Redactor is a Host for package redaction, which needs to know what sync has
// of an event as well as what the roomserver has.
//
// The roomserver strips a redaction's target first, and tells sync last. If its
// database fails in between, it gives up, and clients can still read the target.
// Lethe tries again, but would find that redacted and skip it.
type Redactor struct{ *Host }

// Events finishes any such redaction of ours before it reports the target as
// redacted. It also marks the soft-failed events.
func (r Redactor) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	events, err := r.Host.Events(ctx, room, ids)
	for chunk := range slices.Chunk(events, 500) {
		if err == nil {
			err = r.compareWithSync(ctx, chunk)
		}
	}
	return events, err
}

func (r Redactor) compareWithSync(ctx context.Context, events []matrix.Event) error {
	var ids, redacted []matrix.EventID
	for _, e := range events {
		if ids = append(ids, e.ID); e.Redacted {
			redacted = append(redacted, e.ID)
		}
	}
	// Dendrite does not record a soft failure, but it shows: the event has a place
	// in the room's graph, was not announced, and unlike a backfilled one is not in sync.
	list, args := in(ids)
	silent, err := hostkit.Query[matrix.EventID](ctx, r.RoomDB, nil,
		`SELECT event_id FROM roomserver_events WHERE event_id `+list+` AND NOT sent_to_output AND state_snapshot_nid <> 0`, args...)
	if err != nil || len(silent)+len(redacted) == 0 {
		return err
	}
	served, err := r.served(ctx, slices.Concat(silent, redacted))
	for i, e := range events {
		theirs, ok := served[e.ID]
		events[i].SoftFailed = !ok && slices.Contains(silent, e.ID)
		if err == nil && ok && e.Redacted && !theirs.Redacted {
			err = r.resend(ctx, e)
		}
	}
	return err
}

// served returns sync's copies of the events.
func (r Redactor) served(ctx context.Context, ids []matrix.EventID) (map[matrix.EventID]matrix.Event, error) {
	list, args := in(ids)
	rows, err := hostkit.Query(ctx, r.SyncDB, func(e *matrix.Event) []any { return []any{&e.ID, (*[]byte)(&e.Content)} },
		`SELECT event_id, headered_event_json FROM syncapi_output_room_events WHERE event_id `+list, args...)
	if err != nil {
		return nil, err
	}
	served := map[matrix.EventID]matrix.Event{}
	for _, row := range rows {
		if served[row.ID], err = matrix.ParseEvent(row.Content); err != nil {
			return nil, fmt.Errorf("sync's copy of %q: %w", row.ID, err)
		}
	}
	return served, nil
}

// resend does no harm if sync is merely behind: an event keeps its ID.
func (r Redactor) resend(ctx context.Context, target matrix.Event) error {
	ids, err := hostkit.Query[string](ctx, r.RoomDB, nil, `SELECT redaction_event_id FROM roomserver_redactions WHERE redacts_event_id = $1`, target.ID)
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
