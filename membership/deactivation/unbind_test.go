package deactivation_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

func email(idServer string) deactivation.Binding {
	return deactivation.Binding{Medium: "email", Address: "alice@example.org", IDServer: idServer}
}

// identityServers answer by name: "refuses", "down" and "hangs" fail.
type identityServers struct {
	mu        sync.Mutex
	asked     []string
	recovered bool
}

func (s *identityServers) Unbind(ctx context.Context, _ matrix.UserID, b deactivation.Binding) error {
	s.mu.Lock()
	s.asked = append(s.asked, b.IDServer)
	s.mu.Unlock()
	switch {
	case s.recovered:
	case b.IDServer == "refuses":
		return matrix.ErrPermanent
	case b.IDServer == "down":
		return fmt.Errorf("no answer about %s", b.Address)
	case strings.HasPrefix(b.IDServer, "hangs"):
		<-ctx.Done()
	}
	return ctx.Err()
}

func bind(r *memrig.Rig, bindings ...deactivation.Binding) *identityServers {
	servers := &identityServers{}
	r.Host.SetAccount(memrig.Alice, lethetest.Account{Password: memrig.Password, DisplayName: "Alice", Bindings: bindings})
	r.Config.Deactivation.Unbinder = servers
	r.Restart()
	return servers
}

func TestUnbindResult(t *testing.T) {
	for _, tc := range []struct {
		name, idServer string
		bound          []string
		asked, want    string
	}{
		{"no 3PIDs", "", nil, "", "success"},
		{"no 3PIDs, and a server given", "given", nil, "", "success"},
		{"every server that it was bound to", "", []string{"a", "b"}, "a b", "success"},
		{"only the server given, once", "given:8090/path", []string{"a", "b", ""}, "given:8090/path", "success"},
		{"an unknown server", "", []string{"", "a"}, "a", "no-support"},
		{"a refusal, which is not retried", "", []string{"a", "refuses"}, "a refuses", "no-support"},
	} {
		memrig.Case(t, tc.name, func(t *testing.T, r *memrig.Rig) {
			var bindings []deactivation.Binding
			for _, server := range tc.bound {
				bindings = append(bindings, email(server))
			}
			servers := bind(r, bindings...)
			got := deactivate(r, fmt.Sprintf(`,"id_server":%q`, tc.idServer)).OK().Body.String()
			if left := r.Jobs(queue.Filter{Kind: "deactivation.unbind"}); len(left) > 0 {
				t.Errorf("%d 3PIDs are still stored", len(left))
			}
			r.Settle()
			slices.Sort(servers.asked)
			if asked := strings.Join(servers.asked, " "); asked != tc.asked || got != `{"id_server_unbind_result":"`+tc.want+`"}` {
				t.Errorf("asked %q and answered %s", asked, got)
			}
		})
	}
	memrig.Case(t, "no identity client", func(t *testing.T, r *memrig.Rig) {
		r.Host.SetAccount(memrig.Alice, lethetest.Account{Password: memrig.Password, Bindings: []deactivation.Binding{email("a")}})
		if got := deactivate(r, "").OK().Get("id_server_unbind_result").Str; got != "no-support" {
			t.Errorf("got %s", got)
		}
	})
}

func TestAllUnbindsShareOneDeadline(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var bindings []deactivation.Binding
		for i := range 50 {
			bindings = append(bindings, email(fmt.Sprint("hangs", i)))
		}
		bind(r, bindings...)
		start := time.Now()
		got := deactivate(r, "").OK().Get("id_server_unbind_result").Str
		if p, _ := progress(r, memrig.Alice); got != "no-support" || time.Since(start) != 10*time.Second || p.Unbinds != 50 {
			t.Errorf("got %s after %v, with %d to retry", got, time.Since(start), p.Unbinds)
		}
	})
}

func TestAnIdentityServerThatIsDownIsRetried(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		servers := bind(r, email("down"))
		if got := deactivate(r, `,"erase":true`).OK().Get("id_server_unbind_result").Str; got != "no-support" || r.Host.Login(memrig.Alice) != "" {
			t.Errorf("got %s, or the account lives", got)
		}
		r.Drain() // the host's own record of the 3PID goes here
		if again, err := r.Deactivation.Deactivate(t.Context(), memrig.Alice, deactivation.Request{}); err != nil || again.Unbind != "no-support" {
			t.Errorf("asking again gave %v, %v", again, err)
		}
		servers.recovered = true
		r.Restart()
		if r.Settle(); len(servers.asked) != 3 || len(r.Jobs(queue.Filter{})) != 0 {
			t.Errorf("asked %d times, and left %v", len(servers.asked), r.Jobs(queue.Filter{}))
		}
	})
}

func TestAnAddressIsDroppedInTheEndAndNeverLogged(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var logged strings.Builder
		r.Config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
		r.Config.Queue.MaxFailures = 2
		servers, start := bind(r, email("down")), time.Now()
		deactivate(r, "").OK()
		reason := r.Jobs(queue.Filter{Kind: "deactivation.unbind"})[0].Reason
		r.Settle()
		if n := len(servers.asked); n < 10 || n > 50 || time.Since(start) != 24*time.Hour || len(r.Jobs(queue.Filter{})) != 0 {
			t.Errorf("asked %d times in %v, and left %v", n, time.Since(start), r.Jobs(queue.Filter{}))
		}
		if all := reason + logged.String(); strings.Contains(all, "alice@") || strings.Contains(all, memrig.Password) || !strings.Contains(all, "dropped") {
			t.Errorf("the operator reads: %s", all)
		}
	})
}

func TestAnAddressThatWasNeverBoundIsNoFailure(t *testing.T) {
	never := deactivation.Binding{Medium: "email", Address: "contact@example.org", NeverBound: true}
	for _, tc := range []struct {
		name, idServer string
		bindings       []deactivation.Binding
		want           string
	}{
		{"alone", "", []deactivation.Binding{never}, "success []"},
		{"beside one whose binding is unknown", "", []deactivation.Binding{never, email("")}, "no-support []"},
		{"with a server given", "given", []deactivation.Binding{never}, "success [given]"},
	} {
		memrig.Case(t, tc.name, func(t *testing.T, r *memrig.Rig) {
			servers := bind(r, tc.bindings...)
			result := deactivate(r, fmt.Sprintf(`,"id_server":%q`, tc.idServer)).OK().Get("id_server_unbind_result").Str
			if got := fmt.Sprint(result, " ", servers.asked); got != tc.want {
				t.Errorf("got %s, want %s", got, tc.want)
			}
		})
	}
}

func TestAddressesAreFreedWithoutEraseAndStillUnbound(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.FreeAddresses = r.Host.FreeAddresses
		servers := bind(r, email("down"))
		deactivate(r, "").OK()
		r.Drain()
		if account, _ := r.Host.Account(memrig.Alice); account.Bindings != nil || account.DisplayName != "Alice" {
			t.Errorf("the account is %+v", account)
		}
		servers.recovered = true
		if r.Settle(); len(servers.asked) != 2 {
			t.Errorf("asked %v, want a retry", servers.asked)
		}
	})
}
