package adapters

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// AddPurging has a room deleted once no user has remembered it for a while.
func (h Host) AddPurging(cfg *lethe.Config, after time.Duration) {
	cfg.Membership.Purge = h.Purge
	cfg.Membership.PurgeAfter = after
}

// Purge deletes a room, unless somebody has entered it since lethe looked. Seen
// lists the member events that lethe knows of. The check and the deletion share a
// transaction, so nobody can join between them.
func (h Host) Purge(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
	return h.Server.Transact(ctx, func(tx *sql.Tx) error {
		entries, err := hostkit.Query[matrix.EventID](ctx, tx, nil, `
			SELECT event_id FROM events
			WHERE room_id = ? AND membership IN ('join', 'invite', 'knock') AND state_key IN (SELECT user_id FROM accounts)`, room)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(entries, func(e matrix.EventID) bool { return !slices.Contains(seen, e) }) {
			return errors.New("somebody has entered the room meanwhile")
		}
		_, err = tx.ExecContext(ctx, `
			DELETE FROM events WHERE room_id = ?1;
			DELETE FROM account_data WHERE room_id = ?1`, room)
		return err
	})
}
