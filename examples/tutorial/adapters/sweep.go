package adapters

import (
	"context"
	"iter"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// AddSweeps lets a moderator redact everything that one user sent.
func (h Host) AddSweeps(cfg *lethe.Config) {
	cfg.Redaction.EventsBy = h.eventsBy
	cfg.Redaction.RoomsOf = h.roomsOf
}

// eventsBy returns a page of a user's events in a room, newest first. The cursor
// is the ID of the page's last event, which a redaction does not move.
func (h Host) eventsBy(ctx context.Context, room matrix.RoomID, sender matrix.UserID, from string, limit int) ([]matrix.EventID, string, error) {
	ids, err := hostkit.Query[matrix.EventID](ctx, h.Server.DB, nil, `
		SELECT event_id FROM events
		WHERE room_id = ?1 AND sender = ?2 AND position < iif(?3 = '', 9e18, (SELECT position FROM events WHERE event_id = ?3))
		ORDER BY position DESC LIMIT ?4`, room, sender, from, limit)
	if len(ids) < limit {
		return ids, "", err
	}
	return ids, string(ids[len(ids)-1]), err
}

func (h Host) roomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error] {
	return hostkit.List(hostkit.Query[matrix.RoomID](ctx, h.Server.DB, nil, `SELECT room_id FROM members WHERE user_id = ?`, user))
}
