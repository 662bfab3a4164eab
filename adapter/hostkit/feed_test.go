package hostkit_test

// Query needs a database, so its test is in the module internal/testing/integration.

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// A table is a host whose events have the positions 1 to size.
type table struct {
	sync.Mutex
	size, cursor int64
	taken        []int64
	calls        int
	failing      func(call int) bool
}

func (h *table) do(f func()) error {
	h.Lock()
	defer h.Unlock()
	if h.calls++; h.failing != nil && h.failing(h.calls) {
		return errors.New("the database is down")
	}
	f()
	return nil
}

func (h *table) feed() hostkit.Feed {
	return hostkit.Feed{
		Next: func(_ context.Context, after int64) (events []matrix.Event, err error) {
			err = h.do(func() {
				for p := after + 1; p <= min(after+2, h.size); p++ {
					events = append(events, matrix.Event{Position: p})
				}
			})
			return events, err
		},
		Load: func(context.Context) (cursor int64, err error) {
			err = h.do(func() { cursor = h.cursor })
			return cursor, err
		},
		Save: func(_ context.Context, cursor int64) error { return h.do(func() { h.cursor = cursor }) },
		Hook: func(_ context.Context, e matrix.Event) error {
			return h.do(func() { h.taken = append(h.taken, e.Position) })
		},
	}
}

func runFor(t *testing.T, f hostkit.Feed, d time.Duration) {
	ctx, stop := context.WithTimeout(t.Context(), d)
	defer stop()
	if err := f.Run(ctx); err != nil {
		t.Error(err)
	}
}

func TestAFeedLosesNothingWhicheverCallFails(t *testing.T) {
	const calls = 12 // Load, then Next, Hook and Save for three batches
	for n := 1; n <= calls; n++ {
		synctest.Test(t, func(t *testing.T) {
			var logged strings.Builder
			h := &table{size: 6, cursor: 1, failing: func(call int) bool { return call == n }}
			f := h.feed()
			f.Logger = slog.New(slog.NewTextHandler(&logged, nil))
			if runFor(t, f, time.Minute); !slices.Equal(h.taken, []int64{2, 3, 4, 5, 6}) || h.cursor != 6 || !strings.Contains(logged.String(), "is down") {
				t.Errorf("call %d failed: the hook took %v, the cursor is %d, and the log has %q", n, h.taken, h.cursor, &logged)
			}

			// From this call on the process is dead, and then another starts.
			h = &table{size: 6, cursor: 1, failing: func(call int) bool { return call >= n }}
			runFor(t, h.feed(), time.Minute)
			h.failing = nil
			runFor(t, h.feed(), time.Minute)
			if slices.Sort(h.taken); !slices.Equal(slices.Compact(h.taken), []int64{2, 3, 4, 5, 6}) || h.cursor != 6 {
				t.Errorf("a crash at call %d: the hook took %v, and the cursor is %d", n, h.taken, h.cursor)
			}
		})
	}
}

func TestWakingAFeed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, wake := &table{}, make(chan struct{}, 1)
		f := h.feed()
		f.Wake = wake
		var running sync.WaitGroup
		running.Go(func() { runFor(t, f, time.Minute) })
		synctest.Wait()
		_ = h.do(func() { h.size = 5 })
		wake <- struct{}{}
		if synctest.Wait(); h.cursor != 5 {
			t.Errorf("before the next poll the cursor is %d", h.cursor)
		}
		close(wake) // must not make it spin, or the clock would stand still
		running.Wait()
	})
}

func TestAFeedStopsAtAMistake(t *testing.T) {
	returning := func(positions ...int64) func(*hostkit.Feed) {
		return func(f *hostkit.Feed) {
			f.Next = func(context.Context, int64) (events []matrix.Event, _ error) {
				for _, p := range positions {
					events = append(events, matrix.Event{ID: "$e", Position: p})
				}
				return events, nil
			}
		}
	}
	for want, spoil := range map[string]func(*hostkit.Feed){
		"hostkit: missing Feed.Hook, Feed.Save": func(f *hostkit.Feed) { f.Hook, f.Save = nil, nil },
		"has Position 0, after 0":               returning(0),
		"has Position 1, after 2":               returning(2, 1),
	} {
		h := &table{}
		f := h.feed()
		spoil(&f)
		if err := f.Run(t.Context()); err == nil || !strings.Contains(err.Error(), want) || h.cursor != 0 {
			t.Errorf("got %v with the cursor at %d, want %q", err, h.cursor, want)
		}
	}
}
