package clientapi_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// An endpoint is one of our routes that takes a body, set up to accept {"a":1}.
type endpoint struct {
	method, path string
	limit        int
	action       clientapi.Action
}

func eachEndpoint(t *testing.T, test func(*testing.T, *memrig.Rig, endpoint)) {
	t.Helper()
	for _, action := range []clientapi.Action{clientapi.WriteAccountData, clientapi.Redact, clientapi.RedactUser, clientapi.Forget, clientapi.Deactivate} {
		memrig.Case(t, string(action), func(t *testing.T, r *memrig.Rig) {
			r.Config.Deactivation.SkipAuth = func(matrix.Caller) bool { return true }
			r.Config.Redaction.EventsBy = r.Host.EventsBy
			r.Restart()
			message, left := r.Say(r.Room(memrig.Alice), memrig.Alice, "hello"), r.Leave(r.Room(memrig.Alice), memrig.Alice)
			test(t, r, map[clientapi.Action]endpoint{
				clientapi.WriteAccountData: {"PUT", memrig.Path("user", memrig.Alice, "account_data", "t"), 4 << 20, action},
				clientapi.Redact:           {"PUT", memrig.Path("rooms", message.Room, "redact", message.ID, "a/b"), 64 << 10, action},
				clientapi.RedactUser:       {"POST", memrig.Path("rooms", message.Room, "redact", "user", memrig.Alice), 64 << 10, action},
				clientapi.Forget:           {"POST", memrig.Path("rooms", left.Room, "forget"), 64 << 10, action},
				clientapi.Deactivate:       {"POST", memrig.Path("account", "deactivate"), 64 << 10, action},
			}[action])
		})
	}
}

// unchanged returns a check that nothing has been written since it was called.
func unchanged(t *testing.T, r *memrig.Rig) func() {
	before, _ := r.Host.Position(t.Context())
	return func() {
		t.Helper()
		now, _ := r.Host.Position(t.Context())
		if now != before || len(r.Jobs(queue.Filter{})) > 0 || r.Forgotten("!room2:example.org", memrig.Alice) {
			t.Error("a refused request changed something")
		}
	}
}

func nested(depth int) string {
	return `{"a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "}"
}

func TestBadBodiesNameTheirCauseAndChangeNothing(t *testing.T) {
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		defer unchanged(t, r)()
		for _, tc := range [][3]string{
			{`{"a":1`, "M_NOT_JSON", "unexpected end of input at byte 6"},
			{`{"a":1,}`, "M_NOT_JSON", "expected a key in double quotes at byte 7"},
			{`{"a":1}{}`, "M_NOT_JSON", "text after the end"},
			{`a=1`, "M_NOT_JSON", "expected a value at byte 0"},
			{"{\"a\":\"caf\xe9\"}", "M_NOT_JSON", "invalid UTF-8 at byte 9"},
			{"\xff\xfe{\x00}\x00", "M_NOT_JSON", "UTF-16"},
			{"\x00{\x00}", "M_NOT_JSON", "UTF-16"},
			{`[1]`, "M_BAD_JSON", "must be a JSON object"},
			{`null`, "M_BAD_JSON", "must be a JSON object"},
			{nested(513), "M_BAD_JSON", "deeper than 512"},
			{strings.Repeat("[", e.limit), "M_BAD_JSON", "deeper than 512"},
		} {
			if got := r.Do(memrig.Alice, e.method, e.path, tc[0]).Want(400, tc[1]).Get("error").Str; !strings.Contains(got, tc[2]) {
				t.Errorf("%.20q: the error is %q, want %q", tc[0], got, tc[2])
			}
		}
		cutShort := memrig.Request(r.Token(memrig.Alice), e.method, e.path, "")
		cutShort.Body = io.NopCloser(io.MultiReader(strings.NewReader("{}"), iotest.ErrReader(io.ErrUnexpectedEOF)))
		r.Serve(cutShort).Want(400, "M_NOT_JSON")
	})
}

func TestAFieldOfTheWrongTypeIsNamed(t *testing.T) {
	fields := map[clientapi.Action][]string{
		clientapi.Redact:     {`"reason":1`, `"with_rel_types":"*"`, `"with_rel_types":["a",null]`, `"org.matrix.msc3912.with_relations":{}`},
		clientapi.RedactUser: {`"reason":1`},
		clientapi.Deactivate: {`"erase":"true"`, `"erase":1`, `"id_server":[]`, `"auth":"x"`},
	}
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		check := unchanged(t, r)
		nulls := `{"unknown":[]`
		for _, field := range fields[e.action] {
			name := strings.Split(field, `"`)[1]
			if got := r.Do(memrig.Alice, e.method, e.path, "{"+field+"}").Want(400, "M_BAD_JSON").Get("error").Str; !strings.HasPrefix(got, name+" must be") {
				t.Errorf("%s: the error is %q", field, got)
			}
			nulls += fmt.Sprintf(",%q:null", name)
		}
		check()
		req := memrig.Request(r.Token(memrig.Alice), e.method, e.path, "\ufeff"+nulls+"}\r\n")
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Serve(req).OK()
	})
}

func TestAnEmptyBodyIsAnEmptyObjectExceptForAccountData(t *testing.T) {
	eachEndpoint(t, func(_ *testing.T, r *memrig.Rig, e endpoint) {
		if response := r.Do(memrig.Alice, e.method, e.path, ""); e.action == clientapi.WriteAccountData {
			response.Want(400, "M_NOT_JSON")
		} else {
			response.OK()
		}
	})
}

// endless is a body without end that counts what is taken from it.
type endless struct{ read int }

func (b *endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = ' '
	}
	b.read += len(p)
	return len(p), nil
}

func TestSizeLimits(t *testing.T) {
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		sized := func(n int) string { return `{"a":"` + strings.Repeat("x", n-8) + `"}` }
		check := unchanged(t, r)
		r.Do(memrig.Alice, e.method, e.path, sized(e.limit+1)).Want(413, "M_TOO_LARGE")
		for length, mayRead := range map[int64]int{-1: e.limit + 1, 1 << 40: 0} {
			body, req := &endless{}, memrig.Request(r.Token(memrig.Alice), e.method, e.path, "")
			req.Body, req.ContentLength = io.NopCloser(body), length
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			r.Serve(req).Want(413, "M_TOO_LARGE")
			runtime.ReadMemStats(&after)
			if spent := int(after.TotalAlloc - before.TotalAlloc); body.read > mayRead || spent > 8*mayRead+1<<20 {
				t.Errorf("Content-Length %d: read %d bytes and allocated %d", length, body.read, spent)
			}
		}
		check()
		r.Do(memrig.Alice, e.method, e.path, sized(e.limit)).OK()
	})
}

func TestNestingIsAcceptedUpToTheLimit(t *testing.T) {
	eachEndpoint(t, func(_ *testing.T, r *memrig.Rig, e endpoint) { r.Do(memrig.Alice, e.method, e.path, nested(512)).OK() })
}

func TestLimitsAreConfigurable(t *testing.T) {
	eachEndpoint(t, func(_ *testing.T, r *memrig.Rig, e endpoint) {
		r.Config.HTTP.Limits = matrix.Limits{AccountData: 40, Body: 40, Depth: 2, RelTypes: 1}
		r.Restart()
		r.Do(memrig.Alice, e.method, e.path, "{}"+strings.Repeat(" ", 39)).Want(413, "M_TOO_LARGE")
		r.Do(memrig.Alice, e.method, e.path, nested(3)).Want(400, "M_BAD_JSON")
		if e.action == clientapi.Redact {
			r.Do(memrig.Alice, e.method, e.path, `{"with_rel_types":["a","b"]}`).Want(400, "M_BAD_JSON")
		}
		r.Do(memrig.Alice, e.method, e.path, nested(2)).OK()
	})
}

func TestRelationTypeLimits(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		message := r.Say(r.Room(memrig.Alice), memrig.Alice, "hello")
		redact := func(count, length int) memrig.Response {
			types := make([]string, count)
			for i := range types {
				types[i] = fmt.Sprintf(`"%0*d"`, length, i)
			}
			return r.Do(memrig.Alice, "POST", memrig.Path("rooms", message.Room, "redact", message.ID), `{"with_rel_types":[`+strings.Join(types, ",")+`]}`)
		}
		redact(65, 1).Want(400, "M_BAD_JSON")
		redact(9000, 1).Want(400, "M_BAD_JSON")
		redact(1, 256).Want(400, "M_INVALID_PARAM")
		r.WantRedacted(message.Room)
		redact(64, 255).OK()
	})
}

func TestTokensMethodsAndCORS(t *testing.T) {
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		r.Host.SetAccount("@guest:example.org", lethetest.Account{Guest: true})
		guest := r.Host.Login("@guest:example.org")
		check := unchanged(t, r)
		missing := map[bool]string{false: "M_MISSING_TOKEN"}[e.action == clientapi.Deactivate]
		for _, response := range []memrig.Response{
			r.Do("", "OPTIONS", e.path, "").OK(),
			r.Do(memrig.Alice, "OPTIONS", e.path, `{"a":1}`).OK(),
			r.Do(memrig.Alice, "PATCH", e.path, `{"a":1}`).Want(405, "M_UNRECOGNIZED"),
			r.Do("", e.method, e.path, `{"a":1}`).Want(401, missing),
			r.Serve(memrig.Request(guest, e.method, e.path, `{"a":1}`)).Want(403, "M_GUEST_ACCESS_FORBIDDEN"),
			r.Serve(memrig.Request("stale", e.method, e.path, `{"a":1}`)).Want(401, "M_UNKNOWN_TOKEN"),
		} {
			h := response.Header()
			if h.Get("Access-Control-Allow-Origin") != "*" || !strings.Contains(h.Get("Access-Control-Allow-Methods"), "DELETE") ||
				!strings.Contains(h.Get("Access-Control-Allow-Headers"), "Authorization") || h.Get("Content-Type") != "application/json" {
				t.Errorf("the %d has the headers %v", response.Code, h)
			}
		}
		check()
		r.Do("", e.method, e.path+"?access_token="+r.Token(memrig.Alice), `{"a":1}`).OK()
	})
}

func TestRateLimit(t *testing.T) {
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		defer unchanged(t, r)()
		r.Config.HTTP.RateLimit = func(_ *http.Request, caller matrix.Caller, action clientapi.Action) time.Duration {
			if caller.User != memrig.Alice || action != e.action {
				t.Errorf("asked about %v and %s", caller, action)
			}
			return 1500 * time.Millisecond
		}
		r.Restart()
		response := r.Do(memrig.Alice, e.method, e.path, `{"a":1}`).Want(429, "M_LIMIT_EXCEEDED")
		if response.Header().Get("Retry-After") != "2" || response.Get("retry_after_ms").Raw != "1500" {
			t.Errorf("got %v %s", response.Header(), response.Body)
		}
	})
}

type failingAuth struct{ err error }

func (a failingAuth) Authenticate(*http.Request) (matrix.Caller, error) {
	return matrix.Caller{}, a.err
}

func TestAHostsRefusalKeepsItsExtraKeys(t *testing.T) {
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		r.Config.HTTP.Auth = failingAuth{&matrix.Error{
			Status: 401, Code: "M_UNKNOWN_TOKEN", Message: "expired", Extra: []byte(`{"soft_logout":true,"errcode":"ignored"}`),
		}}
		r.Restart()
		if got := r.Do("", e.method, e.path, "{}").Body.String(); got != `{"soft_logout":true,"errcode":"M_UNKNOWN_TOKEN","error":"expired"}` {
			t.Errorf("got %s", got)
		}
	})
}

func TestAHostsErrorIsLoggedAndNotServed(t *testing.T) {
	eachEndpoint(t, func(t *testing.T, r *memrig.Rig, e endpoint) {
		logged := useLog(r)
		r.Config.HTTP.Auth = failingAuth{errors.New("dial db.internal: refused")}
		r.Restart()
		body := r.Do("", e.method, e.path+"?access_token=hunter2", `{"a":1}`).Want(500, "M_UNKNOWN").Body.String()
		if strings.Contains(body, "db.internal") || !strings.Contains(logged.String(), "db.internal") || strings.Contains(logged.String(), "hunter2") {
			t.Errorf("served %s and logged %s", body, logged)
		}
	})
}

func TestOtherRequestsPassUntouched(t *testing.T) {
	r := memrig.New(t)
	passes := func(method, target string) (same bool) {
		w, req := httptest.NewRecorder(), memrig.Request("stale", method, target, "junk")
		r.Middleware(http.HandlerFunc(func(gotW http.ResponseWriter, got *http.Request) { same = gotW == w && got == req })).ServeHTTP(w, req)
		return same
	}
	for _, line := range []string{
		"GET /", "GET /sync", "GET /_matrix/client", "GET /_matrix/client/v3", "GET /_matrix/client/unstable", "GET /_matrix/media/v3/sync",
		"PUT /_matrix/client/v3/rooms/!r/send/m.room.message/1", "PUT /_matrix/client/v3/rooms/!r/state/m.room.name/",
		"POST /_matrix/client/v3/rooms/!r/leave", "OPTIONS /_matrix/client/v3/sync", "GET /_matrix/client/v3/user/@a:b/rooms/!r/tags",
		"PUT /_matrix/federation/v1/send/1", "GET /_matrix/federation/v1/state_ids/!r",
	} {
		if method, target, _ := strings.Cut(line, " "); !passes(method, target) {
			t.Errorf("%s was touched", line)
		}
	}
	ours := []string{
		"GET /_matrix/client/versions", "GET /_matrix/client/v3/capabilities", "GET /_matrix/client/v3/sync",
		"DELETE /_matrix/client/v3/user/@a:b/account_data/t", "PUT /_matrix/client/v3/rooms/!r/redact/$e/1",
		"POST /_matrix/client/v3/rooms/!r/forget", "POST /_matrix/client/v3/account/deactivate",
		"GET /_matrix/client/v3/rooms/!r/messages", "GET /_matrix/federation/v1/event/$e",
	}
	for _, off := range []bool{false, true} {
		for _, line := range ours {
			if method, target, _ := strings.Cut(line, " "); passes(method, target) != off {
				t.Errorf("%s, with every feature off: %v", line, off)
			}
		}
		c := &r.Config
		c.AccountData, c.Redaction, c.Membership, c.Erasure, c.Deactivation = nil, nil, nil, nil, nil
		r.Restart()
	}
}
