package adapters

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// installDeleting adds what purging and redacting copies need to Dendrite's
// databases. Dendrite has no index by which to find these rows.
func (h *Host) installDeleting(ctx context.Context) error {
	_, roomsErr := h.RoomDB.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS adapter_purges (room_id TEXT PRIMARY KEY, room_nid BIGINT NOT NULL)`)
	_, usersErr := h.UserDB.ExecContext(ctx, `CREATE INDEX IF NOT EXISTS adapter_notifications_idx ON userapi_notifications (room_id, event_id)`)
	_, mediaErr := h.MediaDB.ExecContext(ctx, `CREATE INDEX IF NOT EXISTS adapter_media_user_idx ON mediaapi_media_repository (user_id);
		CREATE INDEX IF NOT EXISTS adapter_media_hash_idx ON mediaapi_media_repository (base64hash)`)
	return errors.Join(roomsErr, usersErr, mediaErr)
}

// FreeAddresses removes a user's contact addresses, and our record of where they
// were bound.
func (h *Host) FreeAddresses(ctx context.Context, user matrix.UserID) error {
	localpart, server := split(user)
	if err := h.deleteRows(ctx, h.UserDB, []string{"userapi_threepids"}, ofAccount, localpart, server); err != nil {
		return err
	}
	_, err := h.SpareDB.ExecContext(ctx, `DELETE FROM adapter_bindings WHERE user_id = $1`, user)
	return err
}

const ofAccount, ofUser = `localpart = $1 AND server_name = $2`, `user_id = $1`

// EraseData implements deactivation.Accounts. Tags and push rules are account
// data in Dendrite, which the library deletes. The account's row stays, so that
// nobody can take the name, and so does an empty profile, which an invite needs.
func (h *Host) EraseData(ctx context.Context, user matrix.UserID) error {
	localpart, server := split(user)
	if server != h.Config.Global.ServerName {
		return nil // some tables know a user by the localpart alone
	}
	return errors.Join(
		h.FreeAddresses(ctx, user),
		h.Write(h.UserDB, func(tx *sql.Tx) error {
			_, passwordErr := tx.ExecContext(ctx, `UPDATE userapi_accounts SET password_hash = '' WHERE `+ofAccount, localpart, server)
			_, profileErr := tx.ExecContext(ctx, `UPDATE userapi_profiles SET display_name = '', avatar_url = '' WHERE `+ofAccount, localpart, server)
			return errors.Join(passwordErr, profileErr)
		}),
		h.deleteRows(ctx, h.UserDB, []string{"userapi_notifications", "userapi_openid_tokens"}, ofAccount, localpart, server),
		h.deleteRows(ctx, h.UserDB, []string{"userapi_daily_visits"}, `localpart = $1`, localpart),
		h.deleteRows(ctx, h.UserDB, []string{"userapi_key_backups", "userapi_key_backup_versions", "userapi_login_tokens"}, ofUser, user),
		h.deleteRows(ctx, h.KeyDB, []string{"keyserver_cross_signing_keys", "keyserver_device_keys", "keyserver_one_time_keys"}, ofUser, user),
		h.deleteRows(ctx, h.KeyDB, []string{"keyserver_cross_signing_sigs"}, `$1 IN (origin_user_id, target_user_id)`, user),
		h.deleteRows(ctx, h.SyncDB, []string{"syncapi_filter"}, `localpart = $1`, localpart),
		h.deleteRows(ctx, h.SyncDB, []string{
			"syncapi_notification_data", "syncapi_peeks", "syncapi_presence", "syncapi_receipts", "syncapi_send_to_device",
		}, ofUser, user),
	)
}

// eraseAgain takes what Dendrite stored for an erased user while their rooms were
// being left, such as messages for a device.
func (h *Host) eraseAgain(ctx context.Context, p deactivation.Progress) error {
	if !p.Erase {
		return nil
	}
	if err := h.CatchUp(ctx); err != nil {
		return err
	}
	return h.EraseData(ctx, p.User)
}

// deleteRows deletes from some tables of one database, all or nothing.
func (h *Host) deleteRows(ctx context.Context, db *sql.DB, tables []string, where string, args ...any) error {
	return h.Write(db, func(tx *sql.Tx) error {
		for _, table := range tables {
			if _, err := tx.ExecContext(ctx, `DELETE FROM `+table+` WHERE `+where, args...); err != nil {
				return fmt.Errorf("deleting from %s: %w", table, err)
			}
		}
		return nil
	})
}
