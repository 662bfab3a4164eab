package deactivation_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

func upload(r *memrig.Rig, user matrix.UserID, ids ...string) {
	account, _ := r.Host.Account(user)
	if account.Uploads == nil {
		account.Uploads = map[string]string{}
	}
	for _, id := range ids {
		account.Uploads[id] = "content"
	}
	r.Host.SetAccount(user, account)
}

func uploadsOf(r *memrig.Rig, user matrix.UserID) string {
	account, _ := r.Host.Account(user)
	return strings.Join(slices.Sorted(maps.Keys(account.Uploads)), "")
}

// deleting gives alice five uploads, and turns deleting on. Each deletion goes
// through wrap.
func deleting(r *memrig.Rig, wrap func(id string, del func() error) error) {
	upload(r, memrig.Alice, "a", "b", "c", "d", "e")
	c := r.Config.Deactivation
	c.Batch, c.Uploads = 2, r.Host.Uploads
	c.DeleteUpload = func(ctx context.Context, user matrix.UserID, id string) error {
		return wrap(id, func() error { return r.Host.DeleteUpload(ctx, user, id) })
	}
	r.Restart()
}

func plainly(_ string, del func() error) error { return del() }

func TestUploadsGoOnlyWithEraseAndOnlyIfTurnedOn(t *testing.T) {
	for _, tc := range []struct {
		on, erase bool
		want      string
	}{{false, true, "abcde"}, {true, false, "abcde"}, {true, true, ""}} {
		memrig.Case(t, fmt.Sprintf("%+v", tc), func(t *testing.T, r *memrig.Rig) {
			if deleting(r, plainly); !tc.on {
				r.Config.Deactivation.DeleteUpload = nil
				r.Restart()
			}
			upload(r, memrig.Bob, "a")
			room := joined(r, 1)[0]
			r.Leave(joined(r, 1)[0], memrig.Alice)
			plan, err := r.Deactivation.DryRun(t.Context(), memrig.Alice)
			if err != nil || strings.Join(plan.Uploads, "") != "abcde" || !slices.Equal(plan.Rooms, []deactivation.Room{{ID: room, Membership: matrix.Join}}) {
				t.Errorf("the dry run gives %+v, %v", plan, err)
			}
			wantUntouched(t, r)
			deactivate(r, fmt.Sprintf(`,"erase":%v`, tc.erase)).OK()
			if r.Settle(); uploadsOf(r, memrig.Alice) != tc.want || uploadsOf(r, memrig.Bob) != "a" {
				t.Errorf("alice has %q, and bob %q", uploadsOf(r, memrig.Alice), uploadsOf(r, memrig.Bob))
			}
		})
	}
}

func TestADeletionThatIsCutShortIsFinishedAndALateUploadGoesToo(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		calls := map[string]int{}
		deleting(r, func(id string, del func() error) error {
			r.Must(del())
			if calls[id]++; id == "c" && calls[id] == 1 {
				upload(r, memrig.Alice, "f")
				return errDown // the host no longer lists the upload, but still has its file
			}
			return nil
		})
		deactivate(r, `,"erase":true`).OK()
		r.Drain()
		if p, _ := progress(r, memrig.Alice); p.Uploads != 1 || p.UploadsTotal != 5 {
			t.Errorf("half-way, the progress is %+v", p)
		}
		r.Restart()
		if r.Settle(); fmt.Sprint(calls) != "map[a:1 b:1 c:2 d:1 e:1 f:1]" || len(r.Jobs(queue.Filter{})) > 0 {
			t.Errorf("the calls were %v, and left %v", calls, r.Jobs(queue.Filter{}))
		}
	})
}

func TestAnUploadThatStaysIsReportedAndHoldsUpNoOther(t *testing.T) {
	for name, outcome := range map[string]error{"refused": matrix.ErrPermanent, "failing": errDown, "listed again": nil} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			tried := false
			deleting(r, func(id string, del func() error) error {
				switch {
				case id == "a":
					return outcome
				case id == "b" && !tried:
					tried = true
					return errDown
				}
				return del()
			})
			deactivate(r, `,"erase":true`).OK()
			r.Settle()
			if p, _ := progress(r, memrig.Alice); uploadsOf(r, memrig.Alice) != "a" || !p.Done || len(p.GivenUp) != 1 {
				t.Errorf("alice has %q, and the progress is %+v", uploadsOf(r, memrig.Alice), p)
			}
		})
	}
}

func TestUploadsOutlastTheDelayAndReactivationSavesThem(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.DeleteUploadsAfter = time.Hour
		deleting(r, func(id string, del func() error) error {
			if id == "c" { // as Cancel does first, in another process
				r.Must(r.Store.DeleteDeactivation(t.Context(), memrig.Alice))
			}
			return del()
		})
		deactivate(r, `,"erase":true`).OK()
		for range 59 {
			r.Drain()
			time.Sleep(time.Minute)
		}
		if p, _ := progress(r, memrig.Alice); uploadsOf(r, memrig.Alice) != "abcde" || p.Phase != "deleting-uploads" {
			t.Errorf("during the delay alice has %q, in the phase %s", uploadsOf(r, memrig.Alice), p.Phase)
		}
		r.Restart()
		if r.Settle(); uploadsOf(r, memrig.Alice) != "de" {
			t.Errorf("alice has %q", uploadsOf(r, memrig.Alice))
		}
	})
}
