package lethetest

import (
	"context"
	"iter"
	"slices"
	"strconv"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

// EventsBy is the function that [redaction.Config] describes. It leaves out
// nothing: redacted events and redactions are listed too.
func (h *Host) EventsBy(ctx context.Context, room matrix.RoomID, sender matrix.UserID, from string, limit int) (ids []matrix.EventID, next string, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	timeline := h.room(room).timeline
	if from != "" {
		end, err := strconv.ParseUint(from, 10, 31)
		if err != nil {
			return nil, "", matrix.Errorf(400, "M_INVALID_PARAM", "%q is not a cursor of this server", from)
		}
		timeline = timeline[:min(int(end), len(timeline))]
	}
	for i, e := range slices.Backward(timeline) {
		if e.Sender != sender {
			continue
		}
		if len(ids) >= limit {
			return ids, strconv.Itoa(i + 1), ctx.Err()
		}
		ids = append(ids, e.ID)
	}
	return ids, "", ctx.Err()
}

// RoomsOf is the function that [redaction.Config] describes.
func (h *Host) RoomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error] {
	return seq.Load(func() ([]matrix.RoomID, error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		return slices.Clone(h.memberOf[user]), ctx.Err()
	})
}
