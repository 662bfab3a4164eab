package adapters

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"sync"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/roomserver/types"
	"github.com/matrix-org/gomatrixserverlib/spec"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// doors keeps purges apart from the requests that may put a user, or another
// server's event, into a room. Such a request holds the room's door for reading.
// A purge only ever tries for a door, so no request waits longer than a purge takes.
type doors struct {
	byID    [64]sync.RWMutex
	byAlias sync.RWMutex // one for all, as an alias may stand for any room

	purging sync.Mutex
}

func (d *doors) of(room string) *sync.RWMutex {
	if strings.HasPrefix(room, "#") {
		return &d.byAlias
	}
	return &d.byID[crc32.ChecksumIEEE([]byte(room))%uint32(len(d.byID))]
}

// errInUse has the library check the room again, and counts as no failure.
var errInUse = queue.Postpone(time.Second, "someone may be entering the room")

// PurgeRoom is the library's membership.Config.Purge.
//
// Dendrite's own purge checks no membership, damages other rooms, leaves rows
// behind, and is never finished if it fails half-way.
func (h *Host) PurgeRoom(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
	h.doors.purging.Lock()
	defer h.doors.purging.Unlock()
	// Sync would stall on an event whose state the roomserver no longer has. This
	// wait is the long one, and holds up no request.
	if err := h.CatchUp(ctx); err != nil {
		return err
	}
	for _, door := range []*sync.RWMutex{&h.doors.byAlias, h.doors.of(string(room))} {
		if !door.TryLock() {
			return errInUse
		}
		defer door.Unlock()
	}
	if err := h.checkAbandoned(ctx, room, seen); err != nil {
		return err
	}
	if err := h.CatchUp(ctx); err != nil {
		return err
	}
	if err := h.purgeRoomserver(ctx, room); err != nil {
		return err
	}
	return h.finishPurges(ctx)
}

// checkAbandoned refuses a room that a local user has entered since the library
// looked, or may be about to.
func (h *Host) checkAbandoned(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
	if queued, err := h.Queued(ctx, string(room)); err != nil {
		return err
	} else if queued {
		return errInUse
	}
	seen = slices.Sorted(slices.Values(seen))
	for e, err := range h.History(ctx, room, matrix.HistoryQuery{Type: matrix.TypeMember, Server: matrix.ServerName(h.Config.Global.ServerName)}) {
		if err != nil {
			return err
		}
		if _, known := slices.BinarySearch(seen, e.ID); !known && e.Membership().Active() {
			return errInUse
		}
	}
	return nil
}

// purgeRoomserver takes the step after which the room is gone. The note that it
// writes first lets finishPurges delete the rest, also after a crash.
func (h *Host) purgeRoomserver(ctx context.Context, room matrix.RoomID) error {
	nids, err := hostkit.Query[int64](ctx, h.RoomDB, nil, `SELECT room_nid FROM roomserver_rooms WHERE room_id = $1`, room)
	if len(nids) == 0 {
		return err
	}
	if err := h.Write(h.RoomDB, func(tx *sql.Tx) error {
		_, noteErr := tx.ExecContext(ctx, `INSERT INTO adapter_purges VALUES ($1, $2) ON CONFLICT DO NOTHING`, room, nids[0])
		// The empty state before a create event is one row for all rooms, which
		// Dendrite files under the newest and would delete with it.
		_, shareErr := tx.ExecContext(ctx, `UPDATE roomserver_state_snapshots SET room_nid = 0
			WHERE room_nid = $1 AND CAST(state_block_nids AS TEXT) IN ('[]', '{}', 'null')`, nids[0])
		return errors.Join(noteErr, shareErr)
	}); err != nil {
		return err
	}
	defer h.UncacheRoom(string(room))
	return h.RoomStore.PurgeRoom(ctx, string(room))
}

// finishPurges deletes what the other components have of the rooms that the
// roomserver has purged. The caller holds doors.purging.
func (h *Host) finishPurges(ctx context.Context) error {
	type note struct {
		room string
		nid  int64
	}
	notes, err := hostkit.Query(ctx, h.RoomDB, func(n *note) []any { return []any{&n.room, &n.nid} },
		`SELECT room_id, room_nid FROM adapter_purges p WHERE NOT EXISTS (SELECT 1 FROM roomserver_rooms WHERE room_id = p.room_id)`)
	if err != nil {
		return err
	}
	const ofRoom = `room_id = $1`
	for _, n := range notes {
		if err := errors.Join(
			h.deleteRows(ctx, h.SyncDB, []string{
				"syncapi_account_data_type", "syncapi_backward_extremities", "syncapi_current_room_state", "syncapi_invite_events", "syncapi_memberships",
				"syncapi_notification_data", "syncapi_output_room_events", "syncapi_output_room_events_topology", "syncapi_peeks",
				"syncapi_receipts", "syncapi_relations",
			}, ofRoom, n.room),
			h.deleteRows(ctx, h.UserDB, []string{"userapi_account_datas", "userapi_notifications"}, ofRoom, n.room),
			h.deleteRows(ctx, h.FederationDB, []string{
				"federationsender_inbound_peeks", "federationsender_joined_hosts", "federationsender_outbound_peeks",
			}, ofRoom, n.room),
			h.deleteRows(ctx, h.RoomDB, []string{"adapter_events", "roomserver_reported_events"}, `room_nid = $1`, n.nid),
		); err != nil {
			return err
		}
		h.UncacheRoom(n.room) // again, as a slow reader may have put it back
	}
	// A note on a room that is still there is of a purge that never took place.
	return h.deleteRows(ctx, h.RoomDB, []string{"adapter_purges"}, `TRUE`)
}

// enter runs a request that may put a user into a room, at a time when the room is
// either whole or wholly gone. An alias may stand for any room that is half purged.
func (h *Host) enter(ctx context.Context, room string, request func() error) error {
	door := h.doors.of(room)
	door.RLock()
	defer door.RUnlock()
	begun, err := hostkit.Query[string](ctx, h.RoomDB, nil, `SELECT room_id FROM adapter_purges`)
	if err != nil {
		return fmt.Errorf("looking for a purge: %w", err)
	}
	if slices.Contains(begun, room) || len(begun) > 0 && door == &h.doors.byAlias {
		h.doors.purging.Lock()
		err := h.finishPurges(ctx)
		h.doors.purging.Unlock()
		if err != nil {
			return fmt.Errorf("finishing a purge: %w", err)
		}
	}
	return request()
}

// PerformJoin waits for a purge of the room, and keeps one from starting.
func (r roomAPI) PerformJoin(ctx context.Context, req *rooms.PerformJoinRequest) (room string, via spec.ServerName, err error) {
	err = r.host.enter(ctx, req.RoomIDOrAlias, func() (err error) {
		room, via, err = r.RoomserverInternalAPI.PerformJoin(ctx, req)
		return err
	})
	return room, via, err
}

// HandleInvite does the same for another server's invite.
func (r roomAPI) HandleInvite(ctx context.Context, e *types.HeaderedEvent) error {
	return r.host.enter(ctx, e.RoomID().String(), func() error { return r.RoomserverInternalAPI.HandleInvite(ctx, e) })
}

// InputRoomEvents does the same for a knock, a join or an invite that comes as an
// event. Nor does it queue another server's event during a purge of its room, as
// the roomserver would store that event after the room has gone.
func (r roomAPI) InputRoomEvents(ctx context.Context, req *rooms.InputRoomEventsRequest, res *rooms.InputRoomEventsResponse) {
	request := func() error {
		r.RoomserverInternalAPI.InputRoomEvents(ctx, req, res)
		return nil
	}
	for _, input := range req.InputRoomEvents {
		if e, inner := convert(input.Event), request; e.Membership().Active() {
			request = func() error { return r.host.enter(ctx, string(e.Room), inner) }
		} else if req.Asynchronous { // from a transaction; a sender of ours is in the room
			door := r.host.doors.of(string(e.Room))
			door.RLock()
			defer door.RUnlock()
		}
	}
	if err := request(); err != nil {
		res.ErrMsg = err.Error()
	}
}
