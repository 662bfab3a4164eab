package adapters

import (
	"context"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// EventsBy is redaction.Config.EventsBy. It lists by depth, as /messages does, so
// that a backfilled event counts as old however late it came.
func (h *Host) EventsBy(ctx context.Context, room matrix.RoomID, sender matrix.UserID, from string, limit int) (ids []matrix.EventID, next string, err error) {
	type row struct {
		id         matrix.EventID
		depth, nid int64
	}
	last := row{depth: math.MaxInt64, nid: math.MaxInt64}
	if from == "" {
		err = h.indexAll(ctx)
	} else {
		_, err = fmt.Sscan(from, &last.depth, &last.nid)
	}
	if err != nil {
		return nil, "", err
	}
	rows, err := hostkit.Query(ctx, h.RoomDB, func(r *row) []any { return []any{&r.id, &r.depth, &r.nid} },
		`SELECT event_id, a.depth, event_nid FROM adapter_events a JOIN roomserver_events USING (event_nid, room_nid)
		WHERE `+inRoom+` AND sender = $2 AND (a.depth, event_nid) < ($3, $4) ORDER BY a.depth DESC, event_nid DESC LIMIT $5`,
		room, sender, last.depth, last.nid, limit)
	for _, last = range rows {
		ids = append(ids, last.id)
	}
	if len(rows) == limit {
		next = fmt.Sprint(last.depth, last.nid)
	}
	return ids, next, err
}

// RoomsOf is redaction.Config.RoomsOf. The table of memberships lacks a user of
// whom this server has only older events, so the index is asked as well.
func (h *Host) RoomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error] {
	if err := h.indexAll(ctx); err != nil {
		return hostkit.List[matrix.RoomID](nil, err)
	}
	return hostkit.List(hostkit.Query[matrix.RoomID](ctx, h.RoomDB, nil, `SELECT room_id FROM roomserver_rooms WHERE room_nid IN (
		SELECT room_nid FROM adapter_events WHERE sender = $1
		UNION SELECT room_nid FROM roomserver_membership WHERE target_nid`+keyIs+`)`, user, user))
}

// indexAll returns once the index has every stored event. That takes a moment
// without a backfill, during which soft-failed events are held back too.
func (h *Host) indexAll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		if all, err := h.index(ctx); all || err != nil {
			return err
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("waiting for a backfill to end: %w", ctx.Err())
		}
	}
}
