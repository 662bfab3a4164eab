package clientapi_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

func TestAHostKeepsAnyOneRoute(t *testing.T) {
	const v3, room = "/_matrix/client/v3", "/rooms/!r:example.org"
	const data = v3 + "/user/@alice:example.org/account_data/t"
	for entry, routes := range map[string]struct{ hosts, ours []string }{
		"PUT " + v3 + "/rooms/{roomId}/redact/{eventId}/{txnId}": {
			hosts: []string{"PUT " + v3 + room + "/redact/$e/t", "PUT /_matrix/client/r0" + room + "/redact/$e/t", "OPTIONS " + v3 + room + "/redact/$e/t"},
			ours:  []string{"POST " + v3 + room + "/redact/$e", "POST " + v3 + room + "/forget"},
		},
		"post " + v3 + "/rooms/{roomId}/redact/{eventId}": {
			hosts: []string{"POST " + v3 + room + "/redact/$e", "POST " + v3 + room + "/redact/$with%2Fslash"},
			ours:  []string{"PUT " + v3 + room + "/redact/$e/t"},
		},
		"POST /_matrix/client/v1/rooms/{roomId}/redact/user/{userId}": {
			hosts: []string{"POST /_matrix/client/unstable/org.matrix.msc4194" + room + "/redact/user/@a:x"},
			ours:  []string{"PUT " + v3 + room + "/redact/$e/t"},
		},
		"PUT " + v3 + "/rooms/{roomId}/send/m.room.redaction/{txnId}": {
			hosts: []string{"PUT " + v3 + room + "/send/m.room.redaction/t"},
			ours:  []string{"PUT " + v3 + room + "/redact/$e/t"},
		},
		"POST " + v3 + "/rooms/{roomId}/send/m.room.redaction": {
			hosts: []string{"POST " + v3 + room + "/send/m.room.redaction"},
			ours:  []string{"PUT " + v3 + room + "/send/m.room.redaction/t"},
		},
		"GET " + v3 + "/user/{userId}/account_data/{type}": {
			hosts: []string{"GET " + data, "HEAD " + data},
			ours:  []string{"PUT " + data, "DELETE " + data, "OPTIONS " + data, "GET " + v3 + "/user/@alice:example.org" + room + "/account_data/t"},
		},
		v3 + "/user/{userId}/account_data/{type}": {hosts: []string{"GET " + data, "PUT " + data, "DELETE " + data, "PATCH " + data}},
		"GET " + v3 + "/sync":                     {hosts: []string{"GET " + v3 + "/sync"}, ours: []string{"POST " + v3 + "/sync", "GET " + v3 + room + "/messages"}},
		"GET /_matrix/client/versions":            {hosts: []string{"GET /_matrix/client/versions"}, ours: []string{"GET " + v3 + "/capabilities"}},
		"/_matrix/federation/v1/backfill/{room}":  {hosts: []string{"GET /_matrix/federation/v1/backfill/!r:x"}, ours: []string{"GET /_matrix/federation/v1/state/!r:x"}},
	} {
		memrig.Case(t, entry, func(t *testing.T, r *memrig.Rig) {
			r.Config.HTTP.Keep, r.Config.Redaction.EventsBy = []string{entry}, r.Host.EventsBy
			r.Restart()
			// No filter lets this through.
			r.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "{the host") })
			for want, requests := range map[bool][]string{true: routes.hosts, false: routes.ours} {
				for _, request := range requests {
					method, target, _ := strings.Cut(request, " ")
					if got := r.Do(memrig.Alice, method, target, "{}").Body.String(); (got == "{the host") != want {
						t.Errorf("%s: got %s", request, got)
					}
				}
			}
		})
	}
}

func TestKeepRefusesWhatIsNoRoute(t *testing.T) {
	cfg := memrig.New(t).Config
	for _, entry := range []string{"", "redact", "/rooms/{room}/forget", "GET /_matrix/client/v3/rooms/{room}/forget", "POST /_matrix/client/v3/login", "PUT GET /_matrix/client/v3/sync"} {
		cfg.HTTP.Keep = []string{entry}
		if _, err := lethe.New(cfg); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("Config.Keep has %q", entry)) {
			t.Errorf("%q: got %v", entry, err)
		}
	}
}

func TestWriteError(t *testing.T) {
	const hidden = `{"errcode":"M_UNKNOWN","error":"internal server error"}`
	for _, c := range []struct {
		err              error
		status           int
		body, retryAfter string
	}{
		{fmt.Errorf("secret: %w", matrix.Errorf(403, "M_FORBIDDEN", "no")), 403, `{"errcode":"M_FORBIDDEN","error":"no"}`, ""},
		{&matrix.Error{Status: 429, Code: "M_LIMIT_EXCEEDED", RetryAfter: 1500 * time.Millisecond}, 429, `{"errcode":"M_LIMIT_EXCEEDED","error":"","retry_after_ms":1500}`, "2"},
		{&deactivation.Challenge{Session: "s"}, 401, `{"flows":[],"params":{},"session":"s"}`, ""},
		{errors.New("secret"), 500, hidden, ""},
		{&matrix.Error{Status: 200, Message: "secret"}, 500, hidden, ""},
		{nil, 500, hidden, ""},
	} {
		w := httptest.NewRecorder()
		status := clientapi.WriteError(w, c.err)
		if status != c.status || w.Code != c.status || w.Body.String() != c.body ||
			w.Header().Get("Retry-After") != c.retryAfter || w.Header().Get("Access-Control-Allow-Origin") != "*" {
			t.Errorf("%v: returned %d and sent %d %v %s", c.err, status, w.Code, w.Header(), w.Body)
		}
	}
}
