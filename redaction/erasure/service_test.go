package erasure_test

import (
	"context"
	"errors"
	"iter"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

// counted notes the calls to a host.
type counted struct {
	erasure.Host
	calls []string
}

func (h *counted) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	h.calls = append(h.calls, "State")
	return h.Host.State(ctx, room, keys)
}

func (h *counted) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	h.calls = append(h.calls, "Events")
	return h.Host.Events(ctx, room, ids)
}

func (h *counted) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	h.calls = append(h.calls, "History")
	return h.Host.History(ctx, room, q)
}

func TestTheHostIsAskedAgainOnlyWhatCanChange(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		elsewhere, host := r.Erasure, &counted{Host: r.Host} // as another process would have
		r.Config.Erasure.Host = host
		r.Restart()
		room := r.Room(memrig.Remote, memrig.Alice, memrig.Bob)
		r.Say(room, memrig.Alice, "hers")
		r.Say(room, memrig.Bob, "his")
		r.Leave(room, memrig.Alice)
		r.Must(elsewhere.Erase(t.Context(), memrig.Alice))
		read := func(user matrix.UserID, want string, calls ...string) {
			t.Helper()
			for range 2 {
				host.calls = nil
				body := r.Do(user, "GET", memrig.Path("rooms", room, "messages"), "").OK().Body.String()
				got := slices.DeleteFunc([]string{"hers", "his", "name"}, func(word string) bool { return !strings.Contains(body, `"`+word+`"`) })
				if strings.Join(got, " ") != want {
					t.Errorf("%s reads %v, want %s", user, got, want)
				}
			}
			if !slices.Equal(host.calls, calls) {
				t.Errorf("a second read by %s called %v, want %v", user, host.calls, calls)
			}
		}
		r.Host.SetMembership(room, memrig.Bob, memrig.Carol, matrix.Invite)
		read(memrig.Bob, "hers his")
		read(memrig.Carol, "his")

		// What carol could see at a later erasure is not what was remembered of her.
		r.Join(room, memrig.Carol)
		r.Must(elsewhere.Erase(t.Context(), memrig.Bob))
		read(memrig.Carol, "his")

		r.SetState(room, memrig.Alice, "m.room.name", "", `{"n":"name"}`)
		read(memrig.Carol, "his name", "State")
		r.SetState(room, memrig.Remote, "m.room.name", "", `{}`)
		read(memrig.Carol, "his", "State")
	})
}

func TestUsersOfEachServerNameCanBeErased(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		const second matrix.UserID = "@alice:second.example"
		r.Config.Erasure.OtherServerNames = matrix.ServerNames{"second.example"}
		r.Restart()
		room := r.Room(memrig.Bob, second)
		r.Say(room, second, "secret")
		r.Must(r.Erasure.Erase(t.Context(), second))
		r.Join(room, memrig.Carol)
		if body := r.Do(memrig.Carol, "GET", memrig.Path("sync"), "").OK().Body.String(); strings.Contains(body, "secret") {
			t.Errorf("got %s", body)
		}
	})
}

func TestOldErasuresCanBeImported(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Remote, memrig.Alice, memrig.Bob)
		hers, his := r.Say(room, memrig.Alice, "a"), r.Say(room, memrig.Bob, "b")
		r.Join(room, memrig.Carol)
		old := []erasure.Erasure{{User: memrig.Alice, At: his.Position}, {User: memrig.Bob}}

		for _, bad := range []erasure.Erasure{{User: memrig.Remote}, {User: memrig.Carol, At: -1}, {User: memrig.Carol, At: math.MaxInt64}, {User: memrig.Carol, At: 2, Until: 1}} {
			if err := r.Erasure.Import(t.Context(), append(old, bad)...); !errors.Is(err, matrix.ErrPermanent) || !strings.Contains(err.Error(), string(bad.User)) {
				t.Errorf("%+v: got %v", bad, err)
			}
		}
		want := func(user matrix.UserID, events []matrix.Event, want ...bool) {
			t.Helper()
			if got := hidden(r, erasure.Viewer{User: user}, events...); !slices.Equal(got, want) {
				t.Errorf("%s: got %v, want %v", user, got, want)
			}
		}
		both := []matrix.Event{hers, his}
		want(memrig.Carol, both, false, false)

		r.Must(r.Erasure.Import(t.Context(), old...))
		want(memrig.Carol, both, true, true)
		want(memrig.Remote, both, false, true)

		r.Must(r.Erasure.Resume(t.Context(), memrig.Alice))
		r.Must(r.Erasure.Import(t.Context(), old...))
		want(memrig.Carol, append(both, r.Say(room, memrig.Alice, "back")), true, true, false)
		r.WantRedacted(room)
	})
}

// overtaken runs a function when it is first asked for the position.
type overtaken struct {
	erasure.Host
	by func()
}

func (h *overtaken) Position(ctx context.Context) (int64, error) {
	if by := h.by; by != nil {
		h.by = nil
		by()
	}
	return h.Host.Position(ctx)
}

func TestAnErasureThatIsOvertakenAddsNoLaterOne(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, elsewhere := r.Room(memrig.Bob, memrig.Alice), r.Erasure
		r.Config.Erasure.Host = &overtaken{r.Host, func() {
			r.Must(elsewhere.Erase(t.Context(), memrig.Alice))
			r.Leave(room, memrig.Bob)
		}}
		r.Restart()
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		got, err := r.Store.Erasures(t.Context(), []matrix.UserID{memrig.Alice})
		if r.Must(err); len(got) != 1 {
			t.Errorf("alice's erasures are %+v, want only the first", got)
		}
	})
}
