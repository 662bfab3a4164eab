package membership_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/rig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

func forget(r *rig.Rig, user matrix.UserID, room matrix.RoomID) rig.Response {
	return r.Do(user, "POST", rig.Path("rooms", room, "forget"), "")
}

// play takes bob through some steps in a new room of a remote moderator's.
func play(r *rig.Rig, steps string) matrix.RoomID {
	room := r.Room(rig.Remote)
	for step := range strings.FieldsSeq(steps) {
		switch step {
		case "forget":
			forget(r, rig.Bob, room).OK()
		case "kick", "unban":
			r.Host.SetMembership(room, rig.Remote, rig.Bob, matrix.Leave)
		case "ban", "invite":
			r.Host.SetMembership(room, rig.Remote, rig.Bob, matrix.Membership(step))
		default:
			r.Host.SetMembership(room, rig.Bob, rig.Bob, matrix.Membership(step))
		}
	}
	return room
}

func TestForgetIsRefusedWhileInTheRoom(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		for _, steps := range []string{"join", "invite", "knock"} {
			room := play(r, steps)
			forget(r, rig.Bob, room).Want(400, "M_UNKNOWN")
			if r.Leave(room, rig.Bob); r.Forgotten(room, rig.Bob) {
				t.Errorf("%s: the refused forget took effect", steps)
			}
		}
		forget(r, rig.Bob, "!unknown:example.org").OK()
		forget(r, rig.Bob, "unknown").Want(400, "M_INVALID_PARAM")
	})
}

func TestWhatUndoesAForget(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		for steps, want := range map[string]bool{
			"join leave":                          false,
			"join leave forget":                   true,
			"join leave forget forget":            true,
			"join ban forget":                     true,
			"ban forget":                          true,
			"forget":                              false,
			"forget join leave":                   false,
			"join leave forget join":              false,
			"join leave forget invite":            false,
			"join leave forget knock":             false,
			"join leave forget join leave":        false,
			"join leave forget invite ban":        false,
			"join leave forget join leave forget": true,
			"join leave forget ban":               true,
			"join ban forget unban":               true,
		} {
			if room := play(r, steps); r.Forgotten(room, rig.Bob) != want || r.Forgotten(room, rig.Alice) {
				t.Errorf("%s: forgotten is not %v", steps, want)
			}
		}
	})
}

func autoForget(r *rig.Rig) {
	r.Config.Membership.AutoForget = true
	r.Restart()
}

func TestAutoForgetCoversEveryLeaveOfALocalUser(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		earlier := play(r, "join leave")
		autoForget(r)
		for _, steps := range []string{"join leave", "join kick", "join ban", "invite leave", "invite kick", "knock leave", "join leave join leave"} {
			if !r.Forgotten(play(r, steps), rig.Bob) {
				t.Errorf("%s: not forgotten", steps)
			}
		}
		if r.Leave(earlier, rig.Remote); r.Forgotten(earlier, rig.Remote) || r.Forgotten(earlier, rig.Bob) {
			t.Error("a remote user's leave, or one from before, was forgotten")
		}
	})
}

func TestAutoForgetIsAdvertisedAsItIsConfigured(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		for _, want := range []string{"false", "true"} {
			response := r.Do(rig.Bob, "GET", rig.Path("capabilities"), "").OK()
			if got := response.Get(`capabilities.m\.forget_forced_upon_leave.enabled`).Raw; got != want {
				t.Errorf("got %s, want %s", response.Body, want)
			}
			autoForget(r)
		}
	})
}

func TestTheLeaveRouteForgetsBeforeItAnswers(t *testing.T) {
	rig.Run(t, func(_ *testing.T, r *rig.Rig) {
		autoForget(r)
		r.Host.Subscribe(nil) // the host's feed is behind
		room := play(r, "join")
		r.Do(rig.Bob, "POST", rig.Path("rooms", room, "leave"), "").OK()
		r.Do(rig.Bob, "GET", rig.Path("rooms", room, "messages"), "").Want(403, "M_FORBIDDEN")
	})
}

func TestALateLeaveNeverHidesARoomThatWasReentered(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		autoForget(r)
		r.Host.Subscribe(nil)
		room := play(r, "join")
		leave := r.Leave(room, rig.Bob)
		r.Join(room, rig.Bob)
		r.Must(r.OnEvent(t.Context(), leave))
		r.Do(rig.Bob, "GET", rig.Path("rooms", room, "messages"), "").OK()
		if !strings.Contains(r.Do(rig.Bob, "GET", rig.Path("sync"), "").OK().Get("rooms.join").Raw, string(room)) {
			t.Error("the room is missing from sync")
		}
	})
}

func TestALateJoinNeverUndoesALaterForget(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		room := play(r, "join leave forget")
		for _, e := range r.Host.Timeline(room) {
			r.Must(r.OnEvent(t.Context(), e))
		}
		if !r.Forgotten(room, rig.Bob) {
			t.Error("the room came back")
		}
	})
}

// racingHost has the user rejoin just after their membership was read.
type racingHost struct {
	membership.Host
	race func()
}

func (h *racingHost) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	defer h.race()
	return h.Host.State(ctx, room, keys)
}

func TestAJoinDuringAForgetIsNotForgotten(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		room := play(r, "join leave")
		host := &racingHost{r.Host, func() { r.Join(room, rig.Bob) }}
		r.Config.Membership.Host = host
		r.Restart()
		forget(r, rig.Bob, room).OK()
		host.race = func() {}
		if r.Leave(room, rig.Bob); r.Forgotten(room, rig.Bob) {
			t.Error("the second stay was forgotten too")
		}
	})
}

func TestAnotherDeviceSeesTheLeaveAndANewOneNothing(t *testing.T) {
	for _, offline := range []time.Duration{0, 30 * 24 * time.Hour} {
		rig.Case(t, "offline for "+offline.String(), func(t *testing.T, r *rig.Rig) {
			room := play(r, "join")
			since := r.Do(rig.Bob, "GET", rig.Path("sync"), "").OK().Get("next_batch").Str
			r.Say(room, rig.Remote, "history")
			leave := r.Leave(room, rig.Bob)
			forget(r, rig.Bob, room).OK()
			time.Sleep(offline)
			r.Restart()

			delta := r.Do(rig.Bob, "GET", rig.Path("sync")+"?since="+since, "").OK()
			if got := delta.Get("rooms.leave.*.timeline.events.#.event_id").Raw; got != `["`+string(leave.ID)+`"]` {
				t.Errorf("the delta has %s, want just the leave", got)
			}
			if initial := r.Do(rig.Bob, "GET", rig.Path("sync"), "").OK().Body.String(); strings.Contains(initial, string(room)) {
				t.Errorf("an initial sync has the room: %s", initial)
			}
		})
	}
}

func TestAWorldReadableRoomCanStillBeRead(t *testing.T) {
	rig.Run(t, func(_ *testing.T, r *rig.Rig) {
		room := play(r, "join leave forget")
		r.Do(rig.Bob, "GET", rig.Path("rooms", room, "messages"), "").Want(403, "M_FORBIDDEN")
		r.SetState(room, rig.Remote, matrix.TypeHistoryVisibility, "", `{"history_visibility":"world_readable"}`)
		r.Do(rig.Bob, "GET", rig.Path("rooms", room, "messages"), "").OK()
	})
}

func TestTheHostIsToldWhenNoLocalUserRemembers(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		var told []matrix.RoomID
		r.Config.Membership.OnAbandoned = func(_ context.Context, room matrix.RoomID) error {
			told = append(told, room)
			return nil
		}
		r.Restart()
		room := r.Room(rig.Remote, rig.Alice, rig.Bob)
		r.Host.SetMembership(room, rig.Remote, rig.Carol, matrix.Ban) // she never saw it
		r.Leave(room, rig.Bob)
		forget(r, rig.Bob, room).OK() // alice is joined
		r.Leave(room, rig.Alice)
		forget(r, rig.Bob, room).OK() // alice remembers
		if told != nil {
			t.Errorf("told too soon: %v", told)
		}
		if forget(r, rig.Alice, room).OK(); !slices.Equal(told, []matrix.RoomID{room}) {
			t.Errorf("told %v", told)
		}
	})
}

func TestAForgetStoresLittleAndNothingMalformed(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		autoForget(r)
		room := r.Room(rig.Remote)
		r.Host.Add(matrix.Event{
			ID: "$a\x00b:remote.example", Room: room, Sender: rig.Remote, Type: matrix.TypeMember,
			StateKey: new(string(rig.Bob)), Content: []byte(`{"membership":"invite"}`),
		})
		for range 5 {
			r.Host.SetMembership(room, rig.Remote, rig.Bob, matrix.Ban)
			r.Host.SetMembership(room, rig.Remote, rig.Bob, matrix.Leave)
		}
		forgets, err := r.Store.Forgets(t.Context(), rig.Bob, []matrix.RoomID{room})
		if err != nil || len(forgets) != 1 || forgets[0].After.Validate() != nil || !r.Forgotten(room, rig.Bob) {
			t.Errorf("stored %q, %v", forgets, err)
		}
	})
}

// countingHost counts the readings of a whole server's member events.
type countingHost struct {
	membership.Host
	wide int
}

func (h *countingHost) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	if q.Server != "" {
		h.wide++
	}
	return h.Host.History(ctx, room, q)
}

func TestLeavingALargeRoomDoesNotReadEveryMemberEachTime(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		host := &countingHost{Host: r.Host}
		r.Config.Membership.Host = host
		r.Config.Membership.OnAbandoned = func(context.Context, matrix.RoomID) error { return errors.New("told too soon") }
		r.Restart()
		room := r.Room(rig.Alice)
		for i := range 20 {
			user := matrix.UserID(fmt.Sprintf("@user%d:example.org", i))
			r.Join(room, user)
			r.Leave(room, user)
			r.Must(r.Membership.Forget(t.Context(), user, room))
		}
		if host.wide != 1 {
			t.Errorf("all members were read %d times", host.wide)
		}
	})
}
