// Package memrig runs the whole library on the in-memory host, for this module's
// own tests.
package memrig

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// The users. Each local one has Password.
const (
	Alice  matrix.UserID = "@alice:example.org"
	Bob    matrix.UserID = "@bob:example.org"
	Carol  matrix.UserID = "@carol:example.org"
	Remote matrix.UserID = "@dan:remote.example"

	Password = "correct horse"
)

// A Rig is a homeserver with every feature on. Its background work runs only
// when the test calls Step or Settle.
type Rig struct {
	*lethe.Lethe
	Host  *lethetest.Host
	Store *memstore.Store

	// Config takes effect at the next Restart.
	Config lethe.Config

	// Next stands behind the middleware. It is Host unless the test says otherwise.
	Next http.Handler

	t      *testing.T
	tokens map[matrix.UserID]string
}

// Run runs a test with a new rig, on a clock that the test drives.
func Run(t *testing.T, test func(t *testing.T, r *Rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, New(t)) })
}

// Case is Run as a subtest.
func Case(t *testing.T, name string, test func(t *testing.T, r *Rig)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { Run(t, test) })
}

// New returns a rig on the real clock.
func New(t *testing.T) *Rig {
	host, store := lethetest.NewHost("example.org"), memstore.New()
	r := &Rig{Host: host, Store: store, Next: host, t: t, tokens: map[matrix.UserID]string{}}
	for _, user := range []matrix.UserID{Alice, Bob, Carol} {
		host.SetAccount(user, lethetest.Account{Password: Password})
		r.tokens[user] = host.Login(user)
	}
	r.Config = lethe.Config{
		ServerName:   "example.org",
		Store:        store,
		HTTP:         clientapi.Config{Auth: host},
		AccountData:  &accountdata.Config{Store: host},
		Redaction:    &redaction.Config{Host: host},
		Membership:   &membership.Config{Host: host},
		Erasure:      &erasure.Config{Host: host},
		Deactivation: &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host)},
	}
	r.Restart()
	return r
}

// Restart replaces the library, keeping only the host and the store.
func (r *Rig) Restart() {
	r.t.Helper()
	l, err := lethe.New(r.Config)
	r.Must(err)
	r.Lethe = l
	r.Host.Subscribe(l.OnEvent)
}

// Must ends the test on an error.
func (r *Rig) Must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Step makes one attempt at one job, and reports whether any was due.
func (r *Rig) Step() bool {
	r.t.Helper()
	worked, err := r.Queue.Step(r.t.Context())
	r.Must(err)
	return worked
}

// Drain works until no job is due, without moving the clock.
func (r *Rig) Drain() {
	r.t.Helper()
	for more := true; more; {
		more = r.Step()
	}
}

// Settle works, and moves the clock on, until no job is pending.
func (r *Rig) Settle() {
	r.t.Helper()
	for deadline := time.Now().Add(7 * 24 * time.Hour); time.Now().Before(deadline); {
		r.Drain()
		pending := r.Jobs(queue.Filter{State: queue.Pending})
		if len(pending) == 0 {
			return
		}
		time.Sleep(time.Until(pending[0].Due)) // memstore lists the earliest first
	}
	r.t.Fatalf("still pending after a week: %+v", r.Jobs(queue.Filter{}))
}

// Jobs lists jobs.
func (r *Rig) Jobs(f queue.Filter) []queue.Job {
	r.t.Helper()
	jobs, err := seq.Collect(r.Queue.Jobs(r.t.Context(), f))
	r.Must(err)
	return jobs
}

// Token returns the token of a user's first device.
func (r *Rig) Token(user matrix.UserID) string { return r.tokens[user] }

// Path joins segments under /_matrix/client/v3, escaping each.
func Path(segments ...any) string {
	path := "/_matrix/client/v3"
	for _, segment := range segments {
		path += "/" + url.PathEscape(fmt.Sprint(segment))
	}
	return path
}

// A Response is what a request got.
type Response struct {
	*httptest.ResponseRecorder
	t    *testing.T
	what string
}

// Do makes a request as a user, or without a token if user is empty.
func (r *Rig) Do(user matrix.UserID, method, target, body string) Response {
	return r.Serve(Request(r.tokens[user], method, target, body))
}

// Request builds a request with a token, if there is one.
func Request(token, method, target, body string) *http.Request {
	req := httptest.NewRequest(method, target, strings.NewReader(body))
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	return req
}

// Serve passes a request through the middleware.
func (r *Rig) Serve(req *http.Request) Response {
	w := httptest.NewRecorder()
	r.Middleware(r.Next).ServeHTTP(w, req)
	return Response{w, r.t, req.Method + " " + req.URL.String()}
}

// Get reads a gjson path in the body.
func (r Response) Get(path string) gjson.Result { return gjson.Get(r.Body.String(), path) }

// OK ends the test unless the status is 200.
func (r Response) OK() Response {
	r.t.Helper()
	return r.Want(http.StatusOK, "")
}

// Want ends the test unless the response has this status and errcode.
func (r Response) Want(status int, code string) Response {
	r.t.Helper()
	if r.Code != status || r.Get("errcode").Str != code {
		r.t.Fatalf("%.200s: got %d %.300s, want %d %s", r.what, r.Code, r.Body, status, code)
	}
	return r
}
