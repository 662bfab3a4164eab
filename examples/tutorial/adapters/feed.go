package adapters

import (
	"context"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/examples/tutorial/homeserver"
	"github.com/lethe/lethe/matrix"
)

// Feed returns a feed that passes each stored event to lethe's hook. Its cursor is
// in the database, so after a crash it goes on where it stopped.
func (h Host) Feed(l *lethe.Lethe) hostkit.Feed {
	return hostkit.Feed{
		Next: func(ctx context.Context, after int64) ([]matrix.Event, error) {
			return h.events(ctx, `position IN (SELECT position FROM events WHERE position > ? ORDER BY position LIMIT 200)`, after)
		},
		Load: func(ctx context.Context) (cursor int64, err error) {
			err = h.Server.DB.QueryRowContext(ctx, `SELECT coalesce(max(position), 0) FROM cursors WHERE consumer = 'lethe'`).Scan(&cursor)
			return cursor, err
		},
		Save: func(ctx context.Context, cursor int64) error {
			_, err := h.Server.DB.ExecContext(ctx, `REPLACE INTO cursors VALUES ('lethe', ?)`, cursor)
			return err
		},
		Hook:   l.OnEvent,
		Wake:   h.Server.Committed,
		Logger: h.Server.Logger,
	}
}

// events returns the events that a condition selects, as lethe's type.
func (h Host) events(ctx context.Context, where string, args ...any) ([]matrix.Event, error) {
	stored, err := h.Server.Select(ctx, where, args...)
	events := make([]matrix.Event, len(stored))
	for i, e := range stored {
		events[i] = toEvent(e)
	}
	return events, err
}

func toEvent(e *homeserver.Event) matrix.Event {
	return matrix.Event{
		ID:        matrix.EventID(e.ID),
		Room:      matrix.RoomID(e.RoomID),
		Sender:    matrix.UserID(e.Sender),
		Type:      e.Type.Type,
		StateKey:  e.StateKey,
		Content:   e.Content.VeryRaw,
		Redacted:  e.Unsigned.RedactedBecause != nil,
		Timestamp: e.Timestamp,
		Position:  e.Position,
	}
}
