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

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

func forget(r *memrig.Rig, user matrix.UserID, room matrix.RoomID) memrig.Response {
	return r.Do(user, "POST", memrig.Path("rooms", room, "forget"), "")
}

// play takes bob through some steps in a new room of a remote moderator's.
func play(r *memrig.Rig, steps string) matrix.RoomID {
	room := r.Room(memrig.Remote)
	for step := range strings.FieldsSeq(steps) {
		switch step {
		case "forget":
			forget(r, memrig.Bob, room).OK()
		case "kick", "unban":
			r.Host.SetMembership(room, memrig.Remote, memrig.Bob, matrix.Leave)
		case "ban", "invite":
			r.Host.SetMembership(room, memrig.Remote, memrig.Bob, matrix.Membership(step))
		default:
			r.Host.SetMembership(room, memrig.Bob, memrig.Bob, matrix.Membership(step))
		}
	}
	return room
}

func TestForgetIsRefusedWhileInTheRoom(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		for _, steps := range []string{"join", "invite", "knock"} {
			room := play(r, steps)
			forget(r, memrig.Bob, room).Want(400, "M_UNKNOWN")
			if r.Leave(room, memrig.Bob); r.Forgotten(room, memrig.Bob) {
				t.Errorf("%s: the refused forget took effect", steps)
			}
		}
		forget(r, memrig.Bob, "!unknown:example.org").OK()
		forget(r, memrig.Bob, "unknown").Want(400, "M_INVALID_PARAM")
	})
}

func TestWhatUndoesAForget(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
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
			if room := play(r, steps); r.Forgotten(room, memrig.Bob) != want || r.Forgotten(room, memrig.Alice) {
				t.Errorf("%s: forgotten is not %v", steps, want)
			}
		}
	})
}

func autoForget(r *memrig.Rig) {
	r.Config.Membership.AutoForget = true
	r.Restart()
}

func TestAutoForgetCoversEveryLeaveOfALocalUser(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		earlier := play(r, "join leave")
		autoForget(r)
		for _, steps := range []string{"join leave", "join kick", "join ban", "invite leave", "invite kick", "knock leave", "join leave join leave"} {
			if !r.Forgotten(play(r, steps), memrig.Bob) {
				t.Errorf("%s: not forgotten", steps)
			}
		}
		if r.Leave(earlier, memrig.Remote); r.Forgotten(earlier, memrig.Remote) || r.Forgotten(earlier, memrig.Bob) {
			t.Error("a remote user's leave, or one from before, was forgotten")
		}
	})
}

func TestAutoForgetIsAdvertisedAsItIsConfigured(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		for _, want := range []string{"false", "true"} {
			response := r.Do(memrig.Bob, "GET", memrig.Path("capabilities"), "").OK()
			if got := response.Get(`capabilities.m\.forget_forced_upon_leave.enabled`).Raw; got != want {
				t.Errorf("got %s, want %s", response.Body, want)
			}
			autoForget(r)
		}
	})
}

func TestTheLeaveRouteForgetsBeforeItAnswers(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		autoForget(r)
		r.Host.Subscribe(nil) // the host's feed is behind
		room := play(r, "join")
		r.Do(memrig.Bob, "POST", memrig.Path("rooms", room, "leave"), "").OK()
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").Want(403, "M_FORBIDDEN")
	})
}

func TestALateLeaveNeverHidesARoomThatWasReentered(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		autoForget(r)
		r.Host.Subscribe(nil)
		room := play(r, "join")
		leave := r.Leave(room, memrig.Bob)
		r.Join(room, memrig.Bob)
		r.Must(r.OnEvent(t.Context(), leave))
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").OK()
		if !strings.Contains(r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Get("rooms.join").Raw, string(room)) {
			t.Error("the room is missing from sync")
		}
	})
}

func TestALateJoinNeverUndoesALaterForget(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := play(r, "join leave forget")
		for _, e := range r.Host.Timeline(room) {
			r.Must(r.OnEvent(t.Context(), e))
		}
		if !r.Forgotten(room, memrig.Bob) {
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
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := play(r, "join leave")
		host := &racingHost{r.Host, func() { r.Join(room, memrig.Bob) }}
		r.Config.Membership.Host = host
		r.Restart()
		forget(r, memrig.Bob, room).OK()
		host.race = func() {}
		if r.Leave(room, memrig.Bob); r.Forgotten(room, memrig.Bob) {
			t.Error("the second stay was forgotten too")
		}
	})
}

func TestAnotherDeviceSeesTheLeaveAndANewOneNothing(t *testing.T) {
	for _, offline := range []time.Duration{0, 30 * 24 * time.Hour} {
		memrig.Case(t, "offline for "+offline.String(), func(t *testing.T, r *memrig.Rig) {
			room := play(r, "join")
			since := r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Get("next_batch").Str
			r.Say(room, memrig.Remote, "history")
			leave := r.Leave(room, memrig.Bob)
			forget(r, memrig.Bob, room).OK()
			time.Sleep(offline)
			r.Restart()

			delta := r.Do(memrig.Bob, "GET", memrig.Path("sync")+"?since="+since, "").OK()
			if got := delta.Get("rooms.leave.*.timeline.events.#.event_id").Raw; got != `["`+string(leave.ID)+`"]` {
				t.Errorf("the delta has %s, want just the leave", got)
			}
			if initial := r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Body.String(); strings.Contains(initial, string(room)) {
				t.Errorf("an initial sync has the room: %s", initial)
			}
		})
	}
}

func TestAWorldReadableRoomCanStillBeRead(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		room := play(r, "join leave forget")
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").Want(403, "M_FORBIDDEN")
		r.SetState(room, memrig.Remote, matrix.TypeHistoryVisibility, "", `{"history_visibility":"world_readable"}`)
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").OK()
	})
}

func TestTheHostIsToldWhenNoLocalUserRemembers(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var told []matrix.RoomID
		r.Config.Membership.OnAbandoned = func(_ context.Context, room matrix.RoomID) error {
			told = append(told, room)
			return nil
		}
		r.Restart()
		room := r.Room(memrig.Remote, memrig.Alice, memrig.Bob)
		r.Host.SetMembership(room, memrig.Remote, memrig.Carol, matrix.Ban) // she never saw it
		r.Leave(room, memrig.Bob)
		forget(r, memrig.Bob, room).OK() // alice is joined
		r.Leave(room, memrig.Alice)
		forget(r, memrig.Bob, room).OK() // alice remembers
		if told != nil {
			t.Errorf("told too soon: %v", told)
		}
		if forget(r, memrig.Alice, room).OK(); !slices.Equal(told, []matrix.RoomID{room}) {
			t.Errorf("told %v", told)
		}
	})
}

func TestAForgetStoresLittleAndNothingMalformed(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		autoForget(r)
		room := r.Room(memrig.Remote)
		r.Host.Add(matrix.Event{
			ID: "$a\x00b:remote.example", Room: room, Sender: memrig.Remote, Type: matrix.TypeMember,
			StateKey: new(string(memrig.Bob)), Content: []byte(`{"membership":"invite"}`),
		})
		for range 5 {
			r.Host.SetMembership(room, memrig.Remote, memrig.Bob, matrix.Ban)
			r.Host.SetMembership(room, memrig.Remote, memrig.Bob, matrix.Leave)
		}
		forgets, err := r.Store.Forgets(t.Context(), memrig.Bob, []matrix.RoomID{room})
		if err != nil || len(forgets) != 1 || forgets[0].After.Validate() != nil || !r.Forgotten(room, memrig.Bob) {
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
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host := &countingHost{Host: r.Host}
		r.Config.Membership.Host = host
		r.Config.Membership.OnAbandoned = func(context.Context, matrix.RoomID) error { return errors.New("told too soon") }
		r.Restart()
		room := r.Room(memrig.Alice)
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

func TestEmptyingALargeRoomInOrderDoesNotReadEveryMemberEachTime(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, room, told := &countingHost{Host: r.Host}, r.Room(memrig.Remote), 0
		r.Config.Membership.Host = host
		r.Config.Membership.OnAbandoned = func(context.Context, matrix.RoomID) error { told++; return nil }
		autoForget(r)
		for _, move := range []func(matrix.RoomID, matrix.UserID) matrix.Event{r.Join, r.Leave} {
			for i := range 200 {
				move(room, matrix.UserID(fmt.Sprintf("@user%03d:example.org", i)))
			}
		}
		if host.wide > 20 || told != 1 {
			t.Errorf("all members were read %d times, and the host was told %d times", host.wide, told)
		}
	})
}
