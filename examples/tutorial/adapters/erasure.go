package adapters

import (
	"context"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/redaction/erasure"
)

func (h Host) addErasure(cfg *lethe.Config) {
	cfg.Erasure = &erasure.Config{Host: h}
}

// Position returns the highest position that an event has ever had. That is
// SQLite's counter for the table: max(position) would fall when a room is purged.
func (h Host) Position(ctx context.Context) (position int64, err error) {
	err = h.Server.DB.QueryRowContext(ctx, `SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'events'`).Scan(&position)
	return position, err
}
