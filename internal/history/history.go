// Package history reads a host's listing of past state.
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
	for e, err := range host.History(ctx, room, q) {
		if err != nil {
			return nil, fmt.Errorf("reading the history of %s: %w", q.Type, err)
		}
		if q.Matches(e) {
			byKey[*e.StateKey] = append(byKey[*e.StateKey], e)
		}
	}
	return byKey, nil
}

// Visibility returns the setting in an m.room.history_visibility event.
func Visibility(e matrix.Event) string {
	return rawjson.Value(e.Content).Get("history_visibility").Text()
}
