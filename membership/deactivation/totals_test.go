package deactivation_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

func totals(p deactivation.Progress) string {
	return fmt.Sprint(p.Phase, " ", p.RoomsTotal, " ", p.UploadsTotal)
}

func TestTheTotalsOutlastTheWork(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var heard deactivation.Progress
		r.Config.Deactivation.OnFinished = func(_ context.Context, p deactivation.Progress) error { heard = p; return nil }
		deleting(r, plainly)
		joined(r, 3)
		after := func(what, want string) {
			t.Helper()
			_, err := r.Deactivation.Deactivate(t.Context(), memrig.Alice, deactivation.Request{Erase: true})
			r.Must(err)
			r.Settle()
			time.Sleep(2 * 365 * 24 * time.Hour)
			r.Restart()
			page, _, err := r.Deactivation.List(t.Context(), "", 0)
			r.Must(err)
			if p, _ := progress(r, memrig.Alice); totals(p) != want || totals(page[0]) != want || totals(heard) != want {
				t.Errorf("after %s: Progress has %q, List %q and OnFinished %q, want %q", what, totals(p), totals(page[0]), totals(heard), want)
			}
		}
		after("the first request", "done 3 5")
		with(r, memrig.Remote, matrix.Invite)
		after("a repeat", "done 3 5")
		r.Must(r.Deactivation.Cancel(t.Context(), memrig.Alice))
		joined(r, 1)
		after("a reactivation", "done 1 0")
	})
}

// unmigrated has the methods for reports, and no table for them.
type unmigrated struct{ *memstore.Store }

func (unmigrated) SaveReport(context.Context, string, map[string][]byte, time.Time) error {
	return errors.ErrUnsupported
}

func (unmigrated) Report(context.Context, string) (map[string][]byte, error) {
	return nil, errors.ErrUnsupported
}

func TestAStoreWithoutReportsOnlyLosesTheTotals(t *testing.T) {
	for name, wrap := range map[string]func(*memstore.Store) deactivation.Store{
		"no methods": func(s *memstore.Store) deactivation.Store { return struct{ deactivation.Store }{s} },
		"no table":   func(s *memstore.Store) deactivation.Store { return unmigrated{s} },
	} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			r.Config.Deactivation.Store = wrap(r.Store)
			deleting(r, plainly)
			rooms := joined(r, 3)
			deactivate(r, `,"erase":true`).OK()
			r.Settle()
			wantLeft(t, r, rooms...)
			if p, _ := progress(r, memrig.Alice); totals(p) != "done 0 0" || len(p.GivenUp) > 0 || uploadsOf(r, memrig.Alice) != "" {
				t.Errorf("the progress is %+v, with the uploads %q", p, uploadsOf(r, memrig.Alice))
			}
		})
	}
}
