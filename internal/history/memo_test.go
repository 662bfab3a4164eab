package history_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

type host struct {
	events map[matrix.EventID]matrix.Event
	asked  [][]matrix.EventID
}

func (h *host) Events(_ context.Context, _ matrix.RoomID, ids []matrix.EventID) (events []matrix.Event, _ error) {
	h.asked = append(h.asked, ids)
	for _, id := range ids {
		if e, ok := h.events[id]; ok {
			e.ID = id
			events = append(events, e)
		}
	}
	return events, nil
}

func TestAMemoAsksAgainOnlyForWhatMayChange(t *testing.T) {
	h := &host{events: map[matrix.EventID]matrix.Event{
		"$lasting": {Room: "!r", Position: 7}, "$passing": {Room: "!r"}, "$elsewhere": {Room: "!other", Position: 8},
	}}
	memo := history.NewMemo(h, 3, 1<<20, func(e matrix.Event) (int64, bool) { return e.Position, e.Position > 0 })
	for _, want := range []string{"[[$absent $elsewhere $lasting] [$passing]]", "[[$absent $passing]]"} {
		h.asked = nil
		facts, err := memo.Facts(t.Context(), "!r", []matrix.EventID{"$lasting", "$passing", "$elsewhere", "$absent", "$lasting", "malformed"})
		if err != nil || fmt.Sprint(facts) != "map[$lasting:7 $passing:0]" {
			t.Errorf("got %v, %v", facts, err)
		}
		if got := fmt.Sprint(h.asked); got != want {
			t.Errorf("the host was asked for %s, want %s", got, want)
		}
	}
}
