package hostkit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
)

// A Feed passes each event in the host's table to the event hook at least once,
// also across a crash. Its cursor is the Position of the last event that the
// hook has taken, and the host stores that number.
//
// Positions must become visible in order: once Next has returned an event, no
// event with a lower Position may appear. A row ID in SQLite has that property,
// provided that it is declared AUTOINCREMENT or no row is ever deleted. A
// PostgreSQL sequence has the property only if writers hold one lock from taking
// a number until they commit.
//
// Several processes may run a Feed on one cursor. Events are then repeated,
// which the hook allows.
type Feed struct {
	// Next returns the first events whose Position is greater than after, in
	// order of Position and with that field set. The host chooses how many; a
	// few hundred is a good batch. Next returns none when there are no more.
	// It is required.
	Next func(ctx context.Context, after int64) ([]matrix.Event, error)

	// Load returns the cursor that Save last stored, or 0 if there is none, and
	// Save stores the cursor durably. Both are required. On a server that has
	// events already, store the newest Position before the first run, or the
	// hook is given the whole history.
	Load func(ctx context.Context) (cursor int64, err error)
	Save func(ctx context.Context, cursor int64) error

	// Hook is the event hook, usually the method OnEvent of a lethe.Lethe. It is
	// required. An event for which Hook fails is passed again, and later events
	// wait for it. The feed never skips an event.
	Hook func(ctx context.Context, e matrix.Event) error

	// Wake, if set, makes an idle feed call Next at once. Give the channel a
	// buffer of one, and send on it without blocking after each commit.
	Wake <-chan struct{}

	// Poll is how long the feed waits after a failure, or when it is idle and
	// nothing wakes it. The default is 1 s.
	Poll time.Duration

	Logger *slog.Logger // optional; gets each failure
}

var errOrder = errors.New("hostkit: Feed.Next must return events in rising order of Position, all after the cursor")

// Run feeds the hook until ctx ends, and then returns nil. It logs a failure of
// any of the four functions and tries again. It returns an error, which it also
// logs, only for a mistake that waiting cannot mend: a required field is nil,
// or Next returns events out of order.
func (f Feed) Run(ctx context.Context) error {
	f.Logger, f.Poll = need.Logger(f.Logger), need.Positive(f.Poll, time.Second)
	err := need.Fields{"Next": f.Next != nil, "Load": f.Load != nil, "Save": f.Save != nil, "Hook": f.Hook != nil}.CheckIn("hostkit", "Feed")
	if err == nil {
		err = (&follower{Feed: f}).run(ctx)
	}
	if err != nil {
		f.Logger.ErrorContext(ctx, "the event feed has stopped", "error", err)
	}
	return err
}

// A follower is a running Feed.
type follower struct {
	Feed
	loaded        bool
	cursor, saved int64
}

func (f *follower) run(ctx context.Context) error {
	for ctx.Err() == nil {
		wake := f.Wake
		switch more, err := f.step(ctx); {
		case errors.Is(err, errOrder):
			return err
		case err != nil && ctx.Err() == nil:
			f.Logger.ErrorContext(ctx, "the event feed failed, and will try again", "cursor", f.cursor, "error", err)
			wake = nil // on a busy server, new events would leave no pause
		case more:
			continue
		}
		select {
		case _, open := <-wake:
			if !open {
				f.Wake = nil
			}
		case <-time.After(f.Poll):
		case <-ctx.Done():
		}
	}
	return nil
}

// step delivers one batch, and reports whether there may be another.
func (f *follower) step(ctx context.Context) (more bool, err error) {
	if !f.loaded {
		if f.saved, err = f.Load(ctx); err != nil {
			return false, fmt.Errorf("loading the cursor: %w", err)
		}
		f.cursor, f.loaded = f.saved, true
	}
	events, err := f.Next(ctx, f.cursor)
	if err != nil {
		return false, fmt.Errorf("reading events: %w", err)
	}
	// The whole batch is checked first, or the cursor could pass an event that comes too late.
	last := f.cursor
	for _, e := range events {
		if e.Position <= last {
			return false, fmt.Errorf("%w: event %q has Position %d, after %d", errOrder, e.ID, e.Position, last)
		}
		last = e.Position
	}
	failure := f.deliver(ctx, events)
	if f.cursor != f.saved {
		if err := f.Save(ctx, f.cursor); err != nil {
			return false, errors.Join(failure, fmt.Errorf("saving the cursor: %w", err))
		}
		f.saved = f.cursor
	}
	return len(events) > 0, failure
}

func (f *follower) deliver(ctx context.Context, events []matrix.Event) error {
	for _, e := range events {
		if err := f.Hook(ctx, e); err != nil {
			return fmt.Errorf("passing event %q to the hook: %w", e.ID, err)
		}
		f.cursor = e.Position
	}
	return nil
}
