package membership_test

import (
	"context"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func TestImportingForgetsHasNoOtherEffectAndCanBeRepeated(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		left, again, joined := play(r, "join leave"), play(r, "join leave"), play(r, "join")
		r.Config.Membership.OnAbandoned = func(context.Context, matrix.RoomID) error { return errDown }
		purging(r)
		if r.Membership.Import(t.Context(), memrig.Bob, left, "nonsense") == nil || r.Membership.Import(t.Context(), memrig.Remote, left) == nil || r.Forgotten(left, memrig.Bob) {
			t.Error("a bad import was not refused whole")
		}
		rooms := []matrix.RoomID{left, again, joined, "!unknown:example.org"}
		r.Must(r.Membership.Import(t.Context(), memrig.Bob, rooms...))
		if !r.Forgotten(left, memrig.Bob) || !r.Forgotten(again, memrig.Bob) || r.Forgotten(joined, memrig.Bob) || len(r.Jobs(queue.Filter{})) > 0 {
			t.Errorf("the wrong rooms are forgotten, or work was queued: %v", r.Jobs(queue.Filter{}))
		}
		r.Join(again, memrig.Bob)
		r.Leave(again, memrig.Bob)
		if r.Must(r.Membership.Import(t.Context(), memrig.Bob, rooms...)); !r.Forgotten(left, memrig.Bob) || r.Forgotten(again, memrig.Bob) {
			t.Error("the second import changed something")
		}
	})
}

func TestTheHostsColumnStaysInStep(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		column, before := map[matrix.RoomID]bool{}, func(matrix.RoomID) {}
		r.Config.Membership.OnForget = func(_ context.Context, _ matrix.UserID, room matrix.RoomID, forgotten bool) error {
			before(room)
			column[room] = forgotten
			return nil
		}
		r.Restart()
		for steps, want := range map[string]bool{
			"join leave": false, "join leave forget": true, "join leave forget ban": true,
			"join leave forget invite": false, "join leave forget join leave": false, "join leave forget knock leave forget": true,
		} {
			room := play(r, steps)
			inOrder := column[room]
			for _, e := range r.Host.Timeline(room) {
				r.Must(r.OnEvent(t.Context(), e))
			}
			if inOrder != want || column[room] != want {
				t.Errorf("%s: the column is %v, and after a replay %v", steps, inOrder, column[room])
			}
		}
		before = func(room matrix.RoomID) {
			before = func(matrix.RoomID) {}
			r.Join(room, memrig.Bob) // its call overtakes the forget's
		}
		if room := play(r, "join leave forget"); column[room] {
			t.Error("a slow call left the column set for a joined user")
		}
	})
}
