package membership_test

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

// failingHost answers State with err, and keeps no position for the events that
// unplaced names.
type failingHost struct {
	membership.Host
	err      error
	unplaced func(matrix.Event) bool
}

func (h failingHost) State(context.Context, matrix.RoomID, []matrix.StateKey) (matrix.State, error) {
	return matrix.State{}, h.err
}

func (h failingHost) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) {
		events, err := seq.Collect(h.Host.History(ctx, room, q))
		for i, e := range events {
			if h.unplaced != nil && h.unplaced(e) {
				events[i].Position = 0
			}
		}
		return events, err
	})
}

func unknownVersion() error {
	_, err := matrix.LookupRoomVersion("org.example.future")
	return err
}

func TestForgettingWorksInARoomOfUnknownVersion(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		invites := func(e matrix.Event) bool { return e.Membership() == matrix.Invite }
		r.Config.Membership.Host = failingHost{r.Host, unknownVersion(), invites}
		r.Restart()
		room := play(r, "join")
		forget(r, memrig.Bob, room).Want(400, "M_UNKNOWN")
		r.Leave(room, memrig.Bob)
		forget(r, memrig.Bob, room).OK()
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").Want(403, "M_FORBIDDEN")

		autoForget(r)
		r.Host.Subscribe(nil)
		for steps, want := range map[string]bool{"join leave": true, "ban": true, "join leave join": false, "join leave invite": false} {
			room := play(r, steps)
			for _, e := range r.Host.Timeline(room) {
				r.Must(r.OnEvent(t.Context(), e))
			}
			if r.Forgotten(room, memrig.Bob) != want {
				t.Errorf("%s: forgotten is not %v", steps, want)
			}
		}
	})
}

func TestTheHookAsksForRedeliveryOnlyWhenThatCanHelp(t *testing.T) {
	for _, tc := range []struct {
		name  string
		err   error
		again bool
	}{
		{"a passing failure", errors.New("down"), true},
		{"a rate limit", matrix.Errorf(429, "M_LIMIT_EXCEEDED", "later"), true},
		{"a permanent failure", matrix.ErrPermanent, false},
		{"an unknown version, and a history without order", unknownVersion(), false},
	} {
		memrig.Case(t, tc.name, func(t *testing.T, r *memrig.Rig) {
			var logged strings.Builder
			leave := r.Leave(play(r, "join"), memrig.Bob)
			r.Config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
			r.Config.Membership.Host = failingHost{r.Host, tc.err, func(matrix.Event) bool { return true }}
			autoForget(r)
			err := r.OnEvent(t.Context(), leave)
			if reported := strings.Contains(logged.String(), string(leave.Room)); (err != nil) != tc.again || reported == tc.again {
				t.Errorf("the hook returned %v, and logged %q", err, &logged)
			}
		})
	}
}
