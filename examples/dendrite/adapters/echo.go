package adapters

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/lethe/lethe/matrix"
)

// A client knows its own redaction by the transaction ID in its sync. The
// roomserver takes one with an event, but sync drops that of a redaction. So we
// leave it in a table, and a trigger moves it to the row that sync inserts,
// before any client can read that.
const (
	echoTable = `CREATE TABLE IF NOT EXISTS adapter_transactions (redaction TEXT PRIMARY KEY, device_session BIGINT NOT NULL, txn_id TEXT NOT NULL);`
	echoWhen  = ` AFTER INSERT ON syncapi_output_room_events FOR EACH ROW WHEN (NEW.type = 'm.room.redaction') `
	echoBody  = ` BEGIN
		UPDATE syncapi_output_room_events SET session_id = device_session, transaction_id = txn_id
			FROM adapter_transactions WHERE id = NEW.id AND redaction = NEW.event_id;
		DELETE FROM adapter_transactions WHERE redaction = NEW.event_id; `

	echoSQLite     = echoTable + `CREATE TRIGGER IF NOT EXISTS adapter_echo` + echoWhen + echoBody + `END`
	echoPostgreSQL = echoTable + `CREATE OR REPLACE FUNCTION adapter_echo() RETURNS trigger LANGUAGE plpgsql AS $$` + echoBody + `RETURN NULL; END $$;
		DROP TRIGGER IF EXISTS adapter_echo ON syncapi_output_room_events;
		CREATE TRIGGER adapter_echo` + echoWhen + `EXECUTE FUNCTION adapter_echo()`
)

// installEcho creates the table and the trigger.
func (h *Host) installEcho(ctx context.Context) error {
	if h.Config.SyncAPI.Database.ConnectionString.IsSQLite() {
		return h.writeSync(ctx, echoSQLite)
	}
	return h.writeSync(ctx, echoPostgreSQL)
}

// expectEcho has sync show out's transaction ID, on the event that has been built
// for it, to the device that asked. An ID that PostgreSQL cannot hold gets no echo.
func (h *Host) expectEcho(ctx context.Context, out matrix.Outgoing, event matrix.EventID) error {
	if out.TxnID == "" || !utf8.ValidString(out.TxnID) || strings.ContainsRune(out.TxnID, 0) {
		return nil
	}
	localpart, server := split(out.Caller.User)
	devices, err := h.Accounts.GetDevicesByLocalpart(ctx, localpart, server)
	for _, device := range devices {
		if device.ID == out.Caller.Device {
			return h.writeSync(ctx, `INSERT INTO adapter_transactions VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, event, device.SessionID, out.TxnID)
		}
	}
	return err
}

// cancelEcho undoes expectEcho for an event that the roomserver has not accepted.
func (h *Host) cancelEcho(ctx context.Context, out matrix.Outgoing, event matrix.EventID) error {
	if out.TxnID == "" {
		return nil
	}
	return h.writeSync(ctx, `DELETE FROM adapter_transactions WHERE redaction = $1`, event)
}

func (h *Host) writeSync(ctx context.Context, text string, args ...any) error {
	return h.Write(h.SyncDB, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, text, args...); err != nil {
			return fmt.Errorf("writing to sync's database: %w", err)
		}
		return nil
	})
}
