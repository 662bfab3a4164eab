// Package history reads what a host has stored: its listing of past state, and
// events by their IDs.
package history

import (
	"context"
	"fmt"
	"iter"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// A Host has the History method that [matrix.HistoryQuery] describes.
type Host interface {
	History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error]
}

// Read returns the events that q selects, by state key.
func Read(ctx context.Context, host Host, room matrix.RoomID, q matrix.HistoryQuery) (map[string][]matrix.Event, error) {
	byKey := map[string][]matrix.Event{}
	if err := Each(ctx, host, room, q, func(key string, e matrix.Event) { byKey[key] = append(byKey[key], e) }); err != nil {
		return nil, err
	}
	return byKey, nil
}

// Each calls visit with each event that q selects, and its state key. The host's
// listing is still open then, so visit must call neither the host nor the store.
func Each(ctx context.Context, host Host, room matrix.RoomID, q matrix.HistoryQuery, visit func(key string, e matrix.Event)) error {
	for e, err := range host.History(ctx, room, q) {
		if err != nil {
			return fmt.Errorf("reading the history of %s: %w", q.Type, err)
		}
		if q.Matches(e) {
			visit(*e.StateKey, e)
		}
	}
	return nil
}

// Visibility returns the setting in an m.room.history_visibility event.
func Visibility(e matrix.Event) string {
	return rawjson.Value(e.Content).Get("history_visibility").Text()
}
