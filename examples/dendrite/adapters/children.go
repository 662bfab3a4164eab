package adapters

import (
	"context"
	"database/sql"
	"fmt"
	"iter"
	"strconv"
	"strings"

	rooms "github.com/matrix-org/dendrite/roomserver/api"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// Dendrite's index of relations and its output stream both lack soft-failed and
// backfilled events. So we follow its table of events, and keep an index beside
// it, by parent and by sender, that has a row for each event that we have passed
// to the event hook. A row is settled if no earlier event was passed over for a
// backfill. The table replaces adapter_parents, which lacks the senders.
const childrenSchema = `
	DROP TABLE IF EXISTS adapter_parents;
	CREATE TABLE IF NOT EXISTS adapter_events (
		event_nid BIGINT PRIMARY KEY, room_nid BIGINT NOT NULL, depth BIGINT NOT NULL, sender TEXT, parent TEXT, settled BOOLEAN NOT NULL);
	CREATE INDEX IF NOT EXISTS adapter_events_parent_idx ON adapter_events (parent) WHERE parent IS NOT NULL;
	CREATE INDEX IF NOT EXISTS adapter_events_sender_idx ON adapter_events (sender, room_nid, depth, event_nid)`

// Children implements redaction.Host. It never lags.
func (h *Host) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	if err := h.sweep(ctx); err != nil {
		return hostkit.List[matrix.EventID](nil, err)
	}
	return hostkit.List(hostkit.Query[matrix.EventID](ctx, h.RoomDB, nil,
		`SELECT event_id FROM adapter_events JOIN roomserver_events USING (event_nid, room_nid) WHERE `+inRoom+` AND parent = $2`, room, parent))
}

// sweep brings the index up to date, as far as a backfill lets it.
func (h *Host) sweep(ctx context.Context) error {
	_, err := h.index(ctx)
	return err
}

// index adds the events that have no row yet, and reports whether those were all:
// during a backfill it takes only what the roomserver has announced. It starts
// some way before the last settled row, as PostgreSQL may commit rows out of order.
func (h *Host) index(ctx context.Context) (all bool, _ error) {
	h.sweeping.Lock()
	defer h.sweeping.Unlock()
	for {
		all = h.backfills.Load() == 0
		events, err := h.events(ctx, selectEvents+`e.event_nid IN (SELECT event_nid FROM roomserver_events n
			WHERE event_nid > COALESCE((SELECT event_nid FROM adapter_events WHERE settled ORDER BY event_nid DESC LIMIT 1), 0) - 2000
			AND NOT is_rejected AND (sent_to_output OR $1)
			AND NOT EXISTS (SELECT 1 FROM adapter_events WHERE event_nid = n.event_nid) ORDER BY event_nid LIMIT 500)`, all)
		if all && h.backfills.Load() > 0 {
			continue // one began meanwhile
		}
		if err != nil || len(events) == 0 {
			return all, err
		}
		rows, args := make([]string, len(events)), []any{}
		for i, e := range events {
			var parent *matrix.EventID
			if relation, ok := e.Relation(); ok && relation.Parent.Validate() == nil {
				if err := h.Lethe.Redaction.OnEvent(ctx, e); err != nil {
					return false, err
				}
				parent = &relation.Parent
			}
			sender := sql.NullString{String: string(e.Sender), Valid: e.Sender.Validate() == nil}
			rows[i], args = fmt.Sprintf("(CAST($%d AS BIGINT), $%d, $%d)", 3*i+1, 3*i+2, 3*i+3), append(args, e.Position, sender, parent)
		}
		if err := h.Write(h.RoomDB, func(tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, `INSERT INTO adapter_events SELECT event_nid, room_nid, depth, column2, column3, `+strconv.FormatBool(all)+`
				FROM (VALUES `+strings.Join(rows, ",")+`) v, roomserver_events WHERE event_nid = column1 ON CONFLICT DO NOTHING`, args...)
			return err
		}); err != nil || len(events) < 500 {
			return all, err
		}
	}
}

// roomAPI is the roomserver's API as Dendrite's routes see it.
type roomAPI struct {
	rooms.RoomserverInternalAPI
	host *Host
}

// PerformBackfill keeps the sweep off what it fetches until the request for
// /messages behind it has ended. That request stores the copies that clients are
// served, and a redaction that came first would miss them.
func (r roomAPI) PerformBackfill(ctx context.Context, req *rooms.PerformBackfillRequest, res *rooms.PerformBackfillResponse) error {
	r.host.backfills.Add(1)
	err := r.RoomserverInternalAPI.PerformBackfill(ctx, req, res)
	go func() {
		// Dendrite does not pass the request's context on, so wait for them all.
		for done := range r.host.paging.Range {
			<-done.(chan struct{})
		}
		r.host.backfills.Add(-1)
	}()
	return err
}
