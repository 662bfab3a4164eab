package deactivation_test

import (
	"context"
	"errors"
	"math"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

func TestAReactivationInAnotherProcessStopsAnAttemptBeforeItsNextStep(t *testing.T) {
	// cancelAt deactivates alice, and has another process reactivate her during
	// the first call of one host method that a job makes.
	cancelAt := func(t *testing.T, r *memrig.Rig, method string) {
		other, err := lethe.New(r.Config)
		r.Must(err)
		armed := false
		failWith(r, func(call string, _ matrix.RoomID) error {
			if armed && call == method {
				armed = false
				r.Must(other.Deactivation.Cancel(t.Context(), memrig.Alice))
			}
			return nil
		})
		deactivate(r, `,"erase":true`).OK()
		armed = true
		if r.Settle(); armed {
			t.Fatalf("no job called %s", method)
		}
	}
	memrig.Case(t, "the profile and the addresses", func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.FreeAddresses = r.Host.FreeAddresses
		bind(r, email("a"))
		cancelAt(t, r, "Lock")
		if account, _ := r.Host.Account(memrig.Alice); account.DisplayName != "Alice" || len(account.Bindings) != 1 {
			t.Errorf("the account is %+v", account)
		}
	})
	memrig.Case(t, "account data", func(t *testing.T, r *memrig.Rig) {
		path := memrig.Path("user", memrig.Alice, "account_data", "note")
		r.Do(memrig.Alice, "PUT", path, `{"a":1}`).OK()
		cancelAt(t, r, "EraseData")
		if _, err := r.AccountData.Get(t.Context(), accountdata.Key{User: memrig.Alice, Type: "note"}); err != nil {
			t.Error(err)
		}
	})
	memrig.Case(t, "rooms", func(t *testing.T, r *memrig.Rig) {
		rooms := joined(r, 3)
		cancelAt(t, r, "State")
		for _, room := range rooms {
			if got := r.Member(room, memrig.Alice).Membership(); got != matrix.Join {
				t.Errorf("alice's membership is %s", got)
			}
		}
	})
}

// watchedErasures calls before ahead of each call of a store.
type watchedErasures struct {
	erasure.Store
	before func(call string)
}

func (s watchedErasures) Erasures(ctx context.Context, users []matrix.UserID) ([]erasure.Erasure, error) {
	s.before("Erasures")
	return s.Store.Erasures(ctx, users)
}

func (s watchedErasures) SaveErasure(ctx context.Context, e erasure.Erasure) error {
	s.before("SaveErasure")
	return s.Store.SaveErasure(ctx, e)
}

func TestAReactivationInAnotherProcessLeavesNoErasureInForce(t *testing.T) {
	for name, c := range map[string]struct {
		inRequest    bool // the reactivation overtakes the request, and not its job
		requestFails bool // before it has erased
		at           []string
		want         int // erasures
	}{
		"a job that repeats the erasure":   {at: []string{"Lock", "Position", "Erasures"}, want: 1},
		"a job that is about to erase":     {requestFails: true, at: []string{"Lock", "Position", "Erasures"}},
		"a job that is saving the erasure": {requestFails: true, at: []string{"SaveErasure"}, want: 1},
		"a request":                        {inRequest: true, at: []string{"Lock", "Position", "Erasures", "SaveErasure"}, want: 1},
	} {
		for _, at := range c.at {
			memrig.Case(t, name+", at "+at, func(t *testing.T, r *memrig.Rig) {
				room := r.Room(memrig.Bob, memrig.Alice)
				other, err := lethe.New(r.Config)
				r.Must(err)
				armed, failing := c.inRequest, c.requestFails
				before := func(call string) {
					if armed && call == at {
						armed = false
						r.Say(room, memrig.Bob, "the position moves on")
						r.Must(other.Deactivation.Cancel(t.Context(), memrig.Alice))
					}
				}
				r.Config.Erasure.Store = watchedErasures{r.Store, before}
				failWith(r, func(call string, _ matrix.RoomID) error {
					if before(call); failing && call == "Position" {
						return errors.New("down")
					}
					return nil
				})
				if got := deactivate(r, `,"erase":true`); (got.Code != 200) != c.requestFails {
					t.Fatalf("the request got %d", got.Code)
				}
				armed, failing = armed || !c.inRequest, false
				if r.Settle(); armed {
					t.Fatalf("nothing called %s", at)
				}
				got, err := r.Store.Erasures(t.Context(), []matrix.UserID{memrig.Alice})
				if r.Must(err); len(got) != c.want || len(got) > 0 && got[0].Until == math.MaxInt64 {
					t.Errorf("alice's erasures are %+v, want %d that has ended", got, c.want)
				}
			})
		}
	}
}
