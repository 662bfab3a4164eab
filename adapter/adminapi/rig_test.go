package adminapi_test

import (
	"context"
	"log/slog"
	"net/url"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

const (
	synapse, operator = "/_synapse/admin/v1/", "/_lethe/admin/v1/"

	root                   matrix.UserID = "@root:example.org"
	alice, bob, carol, dan               = memrig.Alice, memrig.Bob, memrig.Carol, memrig.Remote
)

// A rig is a homeserver with the routes on, and root as its administrator.
type rig struct {
	*memrig.Rig
	t      *testing.T
	token  string
	logged *strings.Builder
}

func run(t *testing.T, test func(t *testing.T, r rig)) {
	t.Helper()
	memrig.Run(t, func(t *testing.T, base *memrig.Rig) {
		h := base.Host
		h.SetAccount(root, lethetest.Account{Admin: true})
		r := rig{base, t, h.Login(root), new(strings.Builder)}
		c := &r.Config
		c.Logger = slog.New(slog.NewTextHandler(r.logged, nil))
		c.Redaction.EventsBy, c.Redaction.RoomsOf = h.EventsBy, h.RoomsOf
		c.Membership.Purge = h.PurgeRoom
		c.Deactivation.Exists, c.Deactivation.Uploads = h.Exists, h.Uploads
		c.Admin = &adminapi.Config{
			IsAdmin: func(_ context.Context, user matrix.UserID) (bool, error) {
				account, _ := h.Account(user)
				return account.Admin, nil
			},
			Unlock: func(_ context.Context, user matrix.UserID) error {
				account, _ := h.Account(user)
				account.Locked = false
				h.SetAccount(user, account)
				return nil
			},
		}
		r.Restart()
		r.logged.Reset()
		test(t, r)
	})
}

func (r rig) do(method, target, body string) memrig.Response {
	return r.Serve(memrig.Request(r.token, method, target, body))
}

func (r rig) get(target string) memrig.Response {
	r.t.Helper()
	return r.do("GET", target, "").OK()
}

func (r rig) post(target, body string) memrig.Response {
	r.t.Helper()
	return r.do("POST", target, body).OK()
}

// pages reads a listing two items at a time, and returns one field of each item.
func (r rig) pages(method, target, body, field string) (values []string) {
	r.t.Helper()
	if !strings.Contains(target, "?") {
		target += "?"
	}
	for from := ""; len(values) < 1000; {
		page := r.do(method, target+"&limit=2&from="+url.QueryEscape(from), body).OK()
		if chunk := page.Get("chunk"); !chunk.IsArray() || len(chunk.Array()) > 2 {
			r.t.Fatalf("%s: a page is %s", target, page.Body)
		}
		page.Get("chunk").ForEach(func(_, item gjson.Result) bool {
			values = append(values, item.Get(field).String())
			return true
		})
		if from = page.Get("next_batch").Str; from == "" {
			break
		}
	}
	return values
}

func (r rig) wantBody(got memrig.Response, want string) {
	r.t.Helper()
	if got.Body.String() != want {
		r.t.Errorf("got %s, want %s", got.Body, want)
	}
}

// wantLogged checks that one line of the log has every word, and empties the log.
func (r rig) wantLogged(words ...string) {
	r.t.Helper()
	defer r.logged.Reset()
lines:
	for line := range strings.Lines(r.logged.String()) {
		for _, word := range words {
			if !strings.Contains(line, word) {
				continue lines
			}
		}
		return
	}
	r.t.Errorf("no line has %q in the log:\n%s", words, r.logged)
}

func (r rig) locked(user matrix.UserID) bool {
	account, _ := r.Host.Account(user)
	return account.Locked
}

func escape[S ~string](id S) string { return url.PathEscape(string(id)) }
