package deactivation_test

import (
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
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
