package deactivation_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

func TestTheHostHearsWhenAllTheWorkIsOver(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var heard []string
		c := r.Config.Deactivation
		c.DeleteUploadsAfter, c.UnbindRetry = time.Minute, time.Hour
		c.OnFinished = func(_ context.Context, p deactivation.Progress) error {
			if heard = append(heard, fmt.Sprint(p.User, " ", p.Done, " ", len(p.GivenUp), " ", len(r.Jobs(queue.Filter{State: queue.Pending})))); len(heard) == 1 {
				return errDown
			}
			return nil
		}
		bind(r, email("down"))
		deleting(r, plainly)
		rooms := joined(r, 5)
		failWith(r, func(call string, room matrix.RoomID) error {
			if call == "Send" && room == rooms[0] {
				return matrix.ErrPermanent
			}
			return nil
		})
		deactivate(r, `,"erase":true`).OK()
		var phases []string
		for done := false; !done; {
			p, _ := progress(r, memrig.Alice)
			if phases, done = append(phases, p.Phase), p.Done; p.Rooms > 0 && p.RoomsTotal != 5 {
				t.Errorf("%d rooms of %d", p.Rooms, p.RoomsTotal)
			}
			if !r.Step() {
				time.Sleep(10 * time.Second)
			}
		}
		if got := strings.Join(slices.Compact(phases), " "); got != "locking leaving deleting-uploads unbinding finishing done" {
			t.Errorf("the phases were: %s", got)
		}
		if want := "@alice:example.org true 1 1"; !slices.Equal(heard, []string{want, want}) {
			t.Errorf("the host heard %q, want a failure and a retry with nothing else pending", heard)
		}
	})
}

func TestTheHostMayReactivateFromItsCallback(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.OnFinished = func(ctx context.Context, p deactivation.Progress) error { return r.Deactivation.Cancel(ctx, p.User) }
		r.Restart()
		deactivate(r, "").OK()
		r.Settle()
		if _, deactivated := progress(r, memrig.Alice); deactivated || len(r.Jobs(queue.Filter{})) > 0 {
			t.Errorf("deactivated: %v, with the jobs %v", deactivated, r.Jobs(queue.Filter{}))
		}
	})
}

func TestTheOperatorPagesThroughThisServersDeactivations(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		for _, user := range []matrix.UserID{memrig.Carol, "@b1:other.example", "@b2:other.example", "@b3:other.example", memrig.Bob, "@z:other.example"} {
			r.Must(r.Store.SaveDeactivation(t.Context(), deactivation.Record{User: user, Since: time.Now()}))
		}
		deactivate(r, "").OK()
		var got []string
		for from := ""; len(got) == 0 || from != ""; {
			page, next, err := r.Deactivation.List(t.Context(), from, 2)
			r.Must(err)
			for _, p := range page {
				got = append(got, string(p.User[:4]), p.Phase)
			}
			got, from = append(got, "|"), next
		}
		if got := strings.Join(got, " "); got != "@ali locking @bob done | @car done |" {
			t.Errorf("listed %s", got)
		}
		if _, _, err := r.Deactivation.List(t.Context(), "nonsense", 2); !errors.Is(err, matrix.ErrPermanent) {
			t.Errorf("a bad cursor gives %v", err)
		}
		r.Config.Deactivation.Store = struct{ deactivation.Store }{r.Store}
		r.Restart()
		if _, _, err := r.Deactivation.List(t.Context(), "", 2); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("a store without the method gives %v", err)
		}
	})
}

func TestAnImportSendsNothingAndUnbindsNothing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.Exists = r.Host.Exists
		servers, words := bind(r, email("a")), r.Say(r.Room(memrig.Alice), memrig.Alice, "secret")
		record := deactivation.Record{User: memrig.Alice, Since: time.Now().Add(-time.Hour), Erase: true}
		for _, bad := range []matrix.UserID{memrig.Remote, "@typo:example.org"} {
			if err := r.Deactivation.Import(t.Context(), record, deactivation.Record{User: bad}); err == nil || !strings.Contains(err.Error(), string(bad)) {
				t.Errorf("importing %s: %v", bad, err)
			}
		}
		wantUntouched(t, r)
		for range 2 {
			r.Must(r.Deactivation.Import(t.Context(), record))
			r.Join(words.Room, memrig.Bob)
		}
		r.Settle()
		p, _ := progress(r, memrig.Alice)
		content := r.Do(memrig.Bob, "GET", memrig.Path("rooms", words.Room, "event", words.ID), "").OK().Get("content").Raw
		if p.Record != record || content != "{}" || servers.asked != nil || r.Member(words.Room, memrig.Alice).Membership() != matrix.Join {
			t.Errorf("the record is %+v, bob reads %s, the unbinds were %v", p.Record, content, servers.asked)
		}
		invited := with(r, memrig.Remote, matrix.Invite)
		r.Settle()
		wantLeft(t, r, invited)
	})
}
