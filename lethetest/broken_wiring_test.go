package lethetest_test

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A plan is how a host is wired. It starts out right.
type plan struct {
	host   *lethetest.Host
	config lethe.Config
	mount  func(l *lethe.Lethe, router http.Handler) http.Handler
	feed   func(e *matrix.Event) bool // whether the hook gets the event
	run    bool
	wiring lethetest.Wiring
	lag    time.Duration // the fixture's
}

// unsigned stands for a federation router.
var unsigned = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
	clientapi.WriteError(w, matrix.Errorf(401, "M_UNAUTHORIZED", "the request is not signed"))
})

// split sends the requests that match a pattern to one handler, and the rest to another.
func split(pattern string, matching, rest http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle(pattern, matching)
	mux.Handle("/", rest)
	return mux
}

func mustWire(t *testing.T, cfg lethe.Config) *lethe.Lethe {
	l, err := lethe.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// tryWiring runs the suite on a host whose plan has been changed.
func tryWiring(t *testing.T, change func(*plan)) *recorder {
	host := lethetest.NewHost("example.org")
	p := plan{
		host: host,
		config: lethe.Config{
			ServerName:   "example.org",
			Store:        memstore.New(),
			HTTP:         clientapi.Config{Auth: host},
			AccountData:  &accountdata.Config{Store: host},
			Redaction:    &redaction.Config{Host: host, Hide: true},
			Membership:   &membership.Config{Host: host, AutoForget: true},
			Erasure:      &erasure.Config{Host: host},
			Deactivation: &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host)},
		},
		mount: (*lethe.Lethe).Middleware,
		feed:  func(*matrix.Event) bool { return true },
		run:   true,
	}
	change(&p)
	l := mustWire(t, p.config)
	host.Subscribe(func(ctx context.Context, e matrix.Event) error {
		if !p.feed(&e) {
			return nil
		}
		return l.OnEvent(ctx, e)
	})
	if p.run {
		var running sync.WaitGroup
		running.Go(func() { l.Run(t.Context()) })
		t.Cleanup(running.Wait)
	}
	p.wiring.Lethe, p.wiring.Handler = l, p.mount(l, split("/_matrix/federation/", unsigned, host))
	r, f := &recorder{TB: t}, fixtureOf(host, "11")
	f.Lag = p.lag
	lethetest.TestWiring(r, p.wiring, f)
	return r
}

func mounted(mount func(l *lethe.Lethe, router http.Handler) http.Handler) func(*plan) {
	return func(p *plan) { p.mount = mount }
}

func bypassed(pattern string) func(*plan) {
	return mounted(func(l *lethe.Lethe, router http.Handler) http.Handler {
		return split(pattern, router, l.Middleware(router))
	})
}

func fed(feed func(e *matrix.Event) bool) func(*plan) { return func(p *plan) { p.feed = feed } }

// signedOnly checks a signature before the middleware sees a federation request.
func signedOnly(l *lethe.Lethe, router http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") == "" {
			unsigned(w, r)
			return
		}
		l.Middleware(router).ServeHTTP(w, r)
	})
}

func TestWiringNamesEachMistakeAndNoOther(t *testing.T) {
	const (
		forgotten, erased = "a forgotten room cannot be read", "an erased message is not served to a newcomer"
		federation        = "the middleware is around the federation routes"
		messages, leaves  = "the hook is fed messages", "the hook is fed leaves and bans"
		invites, remote   = "the hook is fed invites", "the hook is fed another server's invites"
		redacts, finishes = "Run is running, and redacts children", "Run is running, and finishes a deactivation"
	)
	for _, c := range []struct {
		name   string
		change func(*plan)
		broken []string
		advice string // in the first failure
	}{
		{"no mistake", func(*plan) {}, nil, ""},
		{"a prefix of the host's own is no mistake", mounted(func(l *lethe.Lethe, router http.Handler) http.Handler {
			inner := l.Middleware(http.StripPrefix("/hs", router))
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { inner.ServeHTTP(w, prefixed("/hs", r)) })
		}), nil, ""},
		{"a sync that hardly lags is no mistake", func(p *plan) { p.lag = time.Millisecond }, nil, ""},
		{"a route in Keep is no mistake", func(p *plan) { p.config.HTTP.Keep = []string{"/_matrix/client/v3/rooms/{roomId}/forget"} }, nil, ""},
		{"a signature check in front is no mistake, with Sign", func(p *plan) {
			p.mount, p.wiring.Sign = signedOnly, func(r *http.Request) { r.Header.Set("Authorization", "X-Matrix origin=remote.example") }
		}, nil, ""},
		{"a signature check in front, without Sign", mounted(signedOnly), []string{federation}, "set Wiring.Sign"},

		{"no middleware", mounted(func(_ *lethe.Lethe, router http.Handler) http.Handler { return router }),
			[]string{"the middleware is mounted", forgotten, erased}, "serve Lethe.Middleware(router)"},
		{"under StripPrefix", mounted(func(l *lethe.Lethe, router http.Handler) http.Handler {
			return http.StripPrefix("/_matrix", l.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				router.ServeHTTP(w, prefixed("/_matrix", r))
			})))
		}), []string{"the middleware sees the whole path", forgotten, erased}, "outside http.StripPrefix"},
		{"not around the federation routes", bypassed("/_matrix/federation/"), []string{federation}, "GET /_matrix/federation/v1/backfill/{room}"},
		{"not around the second version of them", bypassed("/_matrix/federation/v2/"), []string{federation}, "send_join"},
		{"not on the federation listener", func(p *plan) { p.wiring.Federation = unsigned }, []string{federation}, "federation router too"},
		{"not around sync", bypassed("/_matrix/client/v3/sync"), []string{"the middleware is around /sync"}, "GET /_matrix/client/v3/sync"},
		{"not around the unstable prefix", bypassed("/_matrix/client/unstable/"),
			[]string{"the middleware is around the account data routes"}, "org.matrix.msc3391"},
		{"the middleware of another instance", func(p *plan) {
			other := p.config
			other.Store = memstore.New()
			p.mount = func(_ *lethe.Lethe, router http.Handler) http.Handler { return mustWire(t, other).Middleware(router) }
		}, []string{forgotten, erased}, "the store of Wiring.Lethe"},

		{"no hook", fed(func(*matrix.Event) bool { return false }), []string{messages, leaves, invites, remote}, "Lethe.OnEvent"},
		{"the hook gets only state", fed(func(e *matrix.Event) bool { return e.StateKey != nil }), []string{messages}, "Lethe.OnEvent"},
		{"the hook gets no state", fed(func(e *matrix.Event) bool { return e.StateKey == nil }), []string{leaves, invites, remote}, "StateKey"},
		{"the hook gets no event IDs", fed(func(e *matrix.Event) bool { e.ID = ""; return true }), []string{messages}, "with its ID"},
		{"the hook gets only local events", fed(func(e *matrix.Event) bool { return e.Sender.Server() == "example.org" }), []string{remote}, "invite"},

		{"no Run", func(p *plan) { p.run = false }, []string{redacts, finishes}, "start Lethe.Run"},
		{"neither Run nor the hook", func(p *plan) { p.run, p.feed = false, func(*matrix.Event) bool { return false } },
			[]string{redacts, finishes, messages, leaves, invites, remote}, "start Lethe.Run"},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				failures := tryWiring(t, c.change).failures
				var broken []string
				for _, failure := range failures {
					rule, _, _ := strings.Cut(strings.TrimPrefix(failure, "the wiring breaks its contract: "), "\n")
					broken = append(broken, rule)
				}
				if diff := cmp.Diff(c.broken, broken); diff != "" {
					t.Fatalf("broken rules (-want +got):\n%s\n%s", diff, strings.Join(failures, "\n"))
				}
				if len(failures) > 0 && !strings.Contains(failures[0], c.advice) {
					t.Errorf("the failure does not say %q:\n%s", c.advice, failures[0])
				}
			})
		})
	}
}

func prefixed(prefix string, r *http.Request) *http.Request {
	r = r.Clone(r.Context())
	r.URL.Path, r.URL.RawPath = prefix+r.URL.Path, ""
	return r
}

func TestWiringNamesWhatItSkips(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*plan)
		logged []string
	}{
		"account data alone": {func(p *plan) {
			p.config, p.run = lethe.Config{ServerName: "example.org", HTTP: p.config.HTTP, AccountData: p.config.AccountData}, false
		}, []string{
			"ok: the middleware is around the account data routes",
			"skipped: the middleware is around the federation routes (needs Config.Erasure)",
			"skipped: Run is running, and redacts children (needs Config.Redaction)",
			"skipped: the hook is fed invites (needs Config.Deactivation)",
			"skipped: the hook is fed leaves and bans (needs Config.Membership.AutoForget)",
		}},
		"no federation": {func(p *plan) { p.wiring.Federation = p.host }, []string{
			"skipped: the middleware is around the federation routes (the host has no route for it)",
		}},
		"the host's own handlers": {func(p *plan) {
			p.config = lethe.Config{ServerName: "example.org", Store: p.config.Store, Redaction: p.config.Redaction}
			p.mount, p.wiring.NoMiddleware = func(_ *lethe.Lethe, router http.Handler) http.Handler { return router }, true
		}, []string{"skipped: the middleware is mounted (Wiring.NoMiddleware is set)", "ok: the hook is fed messages"}},
		"no invites for the deactivated": {func(p *plan) { p.wiring.RefusesInvites = true }, []string{
			"skipped: the hook is fed invites (Wiring.RefusesInvites is set)",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := tryWiring(t, c.change)
				if len(r.failures) > 0 {
					t.Error(strings.Join(r.failures, "\n"))
				}
				for _, want := range c.logged {
					if !slices.Contains(r.logs, "the wiring "+want) {
						t.Errorf("%q was not logged", want)
					}
				}
			})
		})
	}
}

func TestWiringNamesWhatItLacks(t *testing.T) {
	host := lethetest.NewHost("example.org")
	got := failuresOf(t, func(t testing.TB) { lethetest.TestWiring(t, lethetest.Wiring{Handler: host}, fixtureOf(host, "11")) })
	if want := []string{"lethetest: this suite needs Wiring.Handler and Wiring.Lethe"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
