package adminapi_test

import (
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// moreCallers knows tokens that the in-memory host cannot issue.
type moreCallers struct{ clientapi.Authenticator }

func (a moreCallers) Authenticate(r *http.Request) (matrix.Caller, error) {
	switch r.Header.Get("Authorization") {
	case "Bearer bridge":
		return matrix.Caller{User: "@bot:example.org", AppService: "bridge"}, nil
	case "Bearer bridge-as-root":
		return matrix.Caller{User: root, AppService: "bridge", Admin: true}, nil
	}
	r.FormValue("access_token") // as many hosts do
	return a.Authenticator.Authenticate(r)
}

// A request is one that would succeed for an administrator, and the same about
// something that does not exist.
type request struct{ route, real, unreal, body string }

// everyRoute gives each route something to act on.
func everyRoute(r rig) (room matrix.RoomID, requests []request) {
	room = r.Room(root, alice, bob, carol)
	spam, thread := r.Say(room, bob, "spam"), r.Say(room, alice, "thread")
	r.Do(alice, "PUT", memrig.Path("rooms", room, "redact", thread.ID, "t"), `{"with_rel_types":["*"]}`).OK()
	r.post(synapse+"deactivate/"+escape(carol), "")
	sweep := r.post(synapse+"user/"+escape(dan)+"/redact", `{"rooms":[]}`).Get("redact_id").Str
	job := r.get(operator + "jobs?kind=redaction.scan").Get("chunk.0.id").Str
	order := r.get(operator + "rooms/" + escape(room) + "/orders").Get("chunk.0.id").Str

	const nobody, nowhere = "@nobody:example.org", "!nowhere:example.org"
	return room, []request{
		{"GET " + synapse + "users/{user}/admin", string(bob), nobody, ""},
		{"GET " + synapse + "user/redact_status/{id}", sweep, "none", ""},
		{"POST " + synapse + "user/{user}/redact", string(bob), nobody, `{"rooms":[]}`},
		{"GET " + operator + "metrics", "", "", ""},
		{"GET " + operator + "job_counts", "", "", ""},
		{"GET " + operator + "jobs", "", "", ""},
		{"POST " + operator + "jobs/{id}/retry", job, "none", ""},
		{"DELETE " + operator + "jobs/{id}", job, "none", ""},
		{"GET " + operator + "deactivations", "", "", ""},
		{"GET " + operator + "deactivations/{user}", string(carol), nobody, ""},
		{"POST " + operator + "deactivations/{user}/reactivate", string(carol), nobody, ""},
		{"GET " + operator + "rooms/{room}/orders", string(room), nowhere, ""},
		{"DELETE " + operator + "orders/{id}", order, "none", ""},
		{"GET " + operator + "purges", "", "", ""},
		{"POST " + operator + "dry_run/rooms/{room}/redact", string(room), nowhere, fmt.Sprintf(`{"event_id":%q}`, spam.ID)},
		{"POST " + operator + "dry_run/user/{user}/redact", string(bob), nobody, `{"rooms":[]}`},
		{"GET " + operator + "dry_run/deactivate/{user}", string(bob), nobody, ""},
		{"GET " + operator + "dry_run/purge/{room}", string(room), nowhere, ""},
		{"POST " + synapse + "deactivate/{user}", string(bob), nobody, `{"erase":true}`},
	}
}

func (q request) with(arg string) (method, path string) {
	method, pattern, _ := strings.Cut(q.route, " ")
	return method, strings.NewReplacer("{user}", arg, "{room}", arg, "{id}", arg).Replace(pattern)
}

// A spelling is a way to write a path, and the status that an administrator gets for it.
type spelling struct {
	of     func(path string) string
	status int
}

const hosts = http.StatusTeapot

var spellings = map[string]spelling{
	"plain":              {func(p string) string { return p }, 200},
	"encoded IDs":        {strings.NewReplacer("@", "%40", ":", "%3A", "!", "%21").Replace, 200},
	"a trailing slash":   {func(p string) string { return p + "/" }, 200},
	"a leading slash":    {func(p string) string { return "/" + p }, 400},
	"doubled slashes":    {strings.NewReplacer("/v1/", "//v1//").Replace, 400},
	"a dot":              {strings.NewReplacer("/v1/", "/v1/./").Replace, 400},
	"dots from /_matrix": {func(p string) string { return "/_matrix/client/../.." + p }, 400},
	"escaped dots":       {func(p string) string { return "/_matrix/%2E%2E" + p }, 400},
	"an escaped slash":   {strings.NewReplacer("/admin/v1", "%2Fadmin/v1").Replace, 400},
	"an escaped letter":  {strings.NewReplacer("/admin/v1", "/%61dmin/v1").Replace, 400},
	"upper case":         {strings.NewReplacer("/admin/v1", "/ADMIN/v1").Replace, hosts},
	"under /_matrix":     {func(p string) string { return "/_matrix/client/v3" + p }, hosts},
	"another version":    {strings.NewReplacer("/v1/", "/v2/").Replace, hosts},
}

func teapot(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(hosts) }

func TestOnlyAnAdministratorGetsAnywhere(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		r.Config.HTTP.Auth = moreCallers{r.Host}
		r.Restart()
		room, requests := everyRoute(r)
		var tried []string
		for _, q := range requests {
			tried = append(tried, q.route)
		}
		if all := adminapi.Routes(); !slices.Equal(slices.Sorted(slices.Values(tried)), slices.Sorted(slices.Values(all))) {
			t.Fatalf("the table has %q, and the routes are %q", tried, all)
		}
		r.Host.SetAccount("@guest:example.org", lethetest.Account{Guest: true})
		r.Host.SetAccount("@odd:example.org", lethetest.Account{Guest: true, Admin: true})
		callers := map[string]struct {
			token, code string
			status      int
		}{
			"no token":                       {"", "M_MISSING_TOKEN", 401},
			"a bad token":                    {"stale", "M_UNKNOWN_TOKEN", 401},
			"a user":                         {r.Token(alice), "M_FORBIDDEN", 403},
			"the user who is named":          {r.Token(bob), "M_FORBIDDEN", 403},
			"a guest":                        {r.Host.Login("@guest:example.org"), "M_FORBIDDEN", 403},
			"a guest who is marked as admin": {r.Host.Login("@odd:example.org"), "M_FORBIDDEN", 403},
			"an application service":         {"bridge", "M_FORBIDDEN", 403},
			"one that acts as the admin":     {"bridge-as-root", "M_FORBIDDEN", 403},
		}
		r.Next = http.HandlerFunc(teapot)
		type world struct {
			jobs     []queue.Job
			events   int
			answers  []string
			unlocked bool
		}
		look := func() world {
			return world{r.Jobs(queue.Filter{After: new(queue.ID)}), len(r.Host.Timeline(room)), []string{
				r.get(operator + "deactivations").Body.String(), r.get(operator + "rooms/" + escape(room) + "/orders").Body.String(),
			}, !r.locked(bob) && r.locked(carol)}
		}
		before := look()

		for _, q := range requests {
			for how, spelling := range spellings {
				ask := func(token, arg string) memrig.Response {
					method, path := q.with(arg)
					return r.Serve(memrig.Request(token, method, "http://hs"+spelling.of(path), q.body))
				}
				for who, caller := range callers {
					got, other := ask(caller.token, q.real), ask(caller.token, q.unreal)
					if spelling.status == hosts {
						got.Want(hosts, "")
					} else {
						got.Want(caller.status, caller.code)
					}
					if got.Code != other.Code || got.Body.String() != other.Body.String() || !reflect.DeepEqual(got.Header(), other.Header()) {
						t.Errorf("%s, %s, %s: %s for what exists, and %s for what does not", q.route, how, who, got.Body, other.Body)
					}
				}
				if spelling.status != http.StatusOK {
					if got := ask(r.token, q.real); got.Code != spelling.status {
						t.Errorf("%s, %s: an administrator gets %d %s, want %d", q.route, how, got.Code, got.Body, spelling.status)
					}
				}
			}
		}
		if after := look(); !reflect.DeepEqual(before, after) {
			t.Errorf("refused requests changed\n%+v into\n%+v", before, after)
		}
	})
}

// This shows that the requests above are refused for their callers alone.
func TestAnAdministratorGetsEverywhere(t *testing.T) {
	for how, spelling := range spellings {
		if spelling.status != http.StatusOK {
			continue
		}
		run(t, func(t *testing.T, r rig) {
			r.Config.HTTP.Auth = moreCallers{r.Host}
			r.Restart()
			_, requests := everyRoute(r)
			for _, q := range requests {
				r.logged.Reset()
				method, path := q.with(q.real)
				req := memrig.Request("", method, spelling.of(path)+"?access_token="+r.token, q.body)
				req.Header.Set("Content-Type", "application/x-www-form-urlencoded") // as curl -d sends
				got := r.Serve(req).OK()
				if _, pattern, _ := strings.Cut(q.route, " "); req.Pattern != pattern || got.Header().Get("Cache-Control") != "no-store" {
					t.Errorf("%s, %s: the pattern is %q, and the header %v", q.route, how, req.Pattern, got.Header())
				}
				if strings.Contains(r.logged.String(), r.token) {
					t.Errorf("%s: the log has the token: %s", q.route, r.logged)
				}
				if method != http.MethodGet && !strings.Contains(path, "dry_run") {
					r.wantLogged("admin="+string(root), q.route, "ok=true")
				} else if r.logged.Len() > 0 {
					t.Errorf("%s changes nothing, and logged %s", q.route, r.logged)
				}

				r.Do("", "OPTIONS", path, "").OK()
				r.do("PATCH", path, "").Want(405, "M_UNRECOGNIZED")
				r.Do(alice, "PATCH", path, "").Want(403, "M_FORBIDDEN")
				r.do(method, path, strings.Repeat(" ", 64<<10+1)).Want(413, "M_TOO_LARGE")
			}
		})
	}
}

func TestWhatIsLeftToTheHost(t *testing.T) {
	const deactivate, redact = synapse + "deactivate/@bob:example.org", synapse + "user/@bob:example.org/redact"
	for name, c := range map[string]struct {
		change         func(*lethe.Config)
		method, target string
		status         int
	}{
		"everything, unless it asks":      {func(c *lethe.Config) { c.Admin = nil }, "GET", operator + "jobs", hosts},
		"a route that it keeps":           {func(c *lethe.Config) { c.Admin.Keep = []string{"POST " + synapse + "deactivate/{userId}"} }, "POST", deactivate, hosts},
		"and no other":                    {func(c *lethe.Config) { c.Admin.Keep = []string{synapse + "deactivate/{userId}"} }, "POST", redact, 200},
		"deactivation, if that is off":    {func(c *lethe.Config) { c.Deactivation = nil }, "POST", deactivate, hosts},
		"redaction, without EventsBy":     {func(c *lethe.Config) { c.Redaction.EventsBy, c.Redaction.RoomsOf = nil, nil }, "POST", redact, hosts},
		"making an administrator":         {nil, "PUT", synapse + "users/@bob:example.org/admin", hosts},
		"a longer route":                  {nil, "GET", synapse + "users/@bob:example.org/devices/admin", hosts},
		"any other route":                 {nil, "GET", synapse + "server_version", hosts},
		"but not an unknown one of ours":  {nil, "GET", operator + "nothing", 404},
		"nor one of ours that is off":     {func(c *lethe.Config) { c.Redaction = nil }, "GET", operator + "rooms/!r:example.org/orders", 404},
		"nor the jobs, without any store": {func(c *lethe.Config) { *c = lethe.Config{ServerName: c.ServerName, HTTP: c.HTTP, Admin: c.Admin} }, "GET", operator + "metrics", 404},
	} {
		run(t, func(t *testing.T, r rig) {
			if c.change != nil {
				c.change(&r.Config)
			}
			r.Restart()
			r.Next = http.HandlerFunc(teapot)
			if got := r.do(c.method, c.target, `{"rooms":[]}`); got.Code != c.status {
				t.Errorf("%s: got %d %s, want %d", name, got.Code, got.Body, c.status)
			}
		})
	}
}

func TestMistakesInWiring(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		for _, entry := range []string{"", "deactivate", "GET " + synapse + "deactivate/{u}", operator + "jobs"} {
			cfg := r.Config
			cfg.Admin = &adminapi.Config{Keep: []string{entry}}
			if _, err := lethe.New(cfg); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("Config.Keep has %q", entry)) {
				t.Errorf("keeping %q: got %v", entry, err)
			}
		}
		cfg := r.Config
		cfg.HTTP = clientapi.Config{}
		if _, err := lethe.New(cfg); err == nil || !strings.Contains(err.Error(), "missing Config.HTTP.Auth") {
			t.Errorf("without HTTP: got %v", err)
		}

		r.Next = http.StripPrefix("/_synapse", r.Middleware(http.HandlerFunc(teapot)))
		r.Config.Admin = nil
		r.Restart() // only the inner middleware has the routes
		r.do("POST", synapse+"deactivate/@bob:example.org", "").Want(hosts, "")
		r.wantLogged("StripPrefix", "/_synapse")
	})
}
