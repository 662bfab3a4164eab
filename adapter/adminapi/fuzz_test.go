package adminapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func wantRefusal(t *testing.T, err error) {
	if refusal, ok := errors.AsType[*matrix.Error](err); err != nil && (!ok || refusal.Status != 400 && refusal.Status != 413) {
		t.Fatalf("the error is %v", err)
	}
}

// FuzzAdminBodies sets the three parsers against a plain reading by encoding/json.
func FuzzAdminBodies(f *testing.F) {
	for _, body := range []string{
		`{"rooms":["!a:x","!b"],"reason":"r\u00e9","limit":5,"use_admin":true,"after_ts":0,"before_ts":1790000000000}`,
		`{"rooms":["!a:x"],"r\u006foms":[],"limit":null,"after_ts":1790000000}`, `{"rooms":[],"limit":9007199254740992}`,
		`{"rooms":[],"limit":-0}`, `{"rooms":[],"after_ts":2,"before_ts":1}`, `{"rooms":[1]}`,
		`{"rooms":["!\ud800"],"reason":"\udc00\u0000","x":[[[[[[[]]]]]]]}`, `{"rooms":[],"x":[[[[[[[[]]]]]]]]}`,
		"\ufeff" + `{"erase":true}`, `{"erase":"true"}`, `{"event_id":"$e","as":"@a:x","with_rel_types":["*"]}`, " ", "[]", "\xff",
	} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		limits := matrix.Limits{Body: 512, Depth: 8}
		sweep, sweepErr := parseSweep(body, limits)
		deactivate, deactivateErr := parseDeactivate(body, limits)
		redact, redactErr := parseRedact(body, limits)
		for _, err := range []error{sweepErr, deactivateErr, redactErr} {
			wantRefusal(t, err)
		}

		var fields map[string]json.RawMessage
		text := bytes.Trim(bytes.TrimPrefix(body, []byte("\ufeff")), " \t\r\n")
		readable := len(body) <= limits.Body && (len(text) == 0 || utf8.Valid(body) && text[0] == '{' && json.Unmarshal(text, &fields) == nil)
		if readable && len(text) > 0 {
			depth, _ := jsontest.Shape(text)
			readable = depth <= limits.Depth
		}
		field := func(key string, into any) bool { return fields[key] == nil || json.Unmarshal(fields[key], into) == nil }

		var erase bool
		if ok := readable && field("erase", &erase); ok != (deactivateErr == nil) || ok && erase != deactivate.Erase {
			t.Fatalf("deactivate: got %+v, %v", deactivate, deactivateErr)
		}
		var target, as string
		if ok := readable && field("event_id", &target) && field("as", &as); redactErr == nil &&
			(!ok || target == "" || string(redact.Target) != target || string(redact.Caller.User) != as) {
			t.Fatalf("redact: got %+v", redact)
		}

		var rooms []matrix.RoomID
		var reason string
		var useAdmin bool
		var limit uint64
		var after, before *uint64
		plausible := func(ms *uint64) bool {
			return ms == nil || len(strconv.FormatUint(*ms, 10)) != 10 && *ms < 253402300800000
		}
		ok := readable && field("rooms", &rooms) && field("reason", &reason) && field("use_admin", &useAdmin) &&
			field("limit", &limit) && field("after_ts", &after) && field("before_ts", &before) &&
			rooms != nil && !slices.ContainsFunc(rooms, func(r matrix.RoomID) bool { return r.Validate() != nil }) &&
			limit < 1<<53 && plausible(after) && plausible(before) && (after == nil || before == nil || *after <= *before)
		same := func(got time.Time, ms *uint64) bool {
			return got.IsZero() == (ms == nil) && (ms == nil || got.UnixMilli() == int64(*ms))
		}
		if ok != (sweepErr == nil) || ok && (!slices.Equal(sweep.Rooms, rooms) || sweep.Reason != reason || sweep.AsSender == useAdmin ||
			uint64(sweep.Limit) != min(limit, 1<<31-1) || !same(sweep.After, after) || !same(sweep.Before, before)) {
			t.Fatalf("sweep: got %+v, %v; a plain reading accepts it: %t", sweep, sweepErr, ok)
		}
	})
}

// FuzzAdminTarget covers a request's path and query, and the IDs that we hand out.
func FuzzAdminTarget(f *testing.F) {
	f.Add(synapse+"deactivate/@a/b:x", "a/../b")
	f.Add("//_synapse/admin/v1/user/%40a%3Ax/redact/", "%2F")
	f.Add(operator+"jobs?limit=5&from="+pack("@a:x", "", "k", "")+"&state=pending&user=@a:x", "é\"")
	f.Add("/_matrix/..%2F_lethe/admin/v1/orders/"+pack("!r", "$e", "k")+"?limit=-1;x", "admin")
	a := new(API)
	a.routes = a.allRoutes()
	wildcard := regexp.MustCompile(`\{\w+\}`)
	f.Fuzz(func(t *testing.T, target, name string) {
		if u, err := url.ParseRequestURI(target); err == nil {
			// What is acted on is the path as it stands, with nothing resolved or dropped.
			if m, ok := a.match(http.MethodPost, u); ok && !m.misspelled && m.serve != nil {
				want := wildcard.ReplaceAllLiteralString(m.pattern, m.arg)
				if written := writtenPath(u); u.Path != want && u.Path != want+"/" || !strings.HasPrefix(written, synapse) && !strings.HasPrefix(written, operator) {
					t.Fatalf("%q is read as %q", target, want)
				}
			}
			q, err := parseQuery(u.RawQuery)
			if wantRefusal(t, err); err == nil {
				filter, err := jobFilter(q)
				if wantRefusal(t, err); q.limit < 1 || q.limit > maxLimit || err == nil && !isText(filter.Kind+filter.After.Kind+filter.After.Item) {
					t.Fatalf("%q is read as %+v and %+v", target, q, filter)
				}
			}
		}

		user := "@" + name + ":x"
		spellings := []string{url.PathEscape(user)}
		if !strings.ContainsAny(name, "%?:") {
			spellings = append(spellings, user)
		}
		for _, spelled := range spellings {
			if u, err := url.ParseRequestURI(synapse + "user/" + spelled + "/redact"); err == nil {
				if m, ok := a.match(http.MethodPost, u); !ok || m.misspelled || m.arg != user {
					t.Fatalf("%s is read as %q", u, m.arg)
				}
			}
		}

		id := queue.ID{User: matrix.UserID(user), Kind: "k", Item: name}
		if got, ok := parseJobID(viewJob(queue.Job{ID: id}).ID); ok && got != id || !ok && isText(name) && len(name) < 500 {
			t.Fatalf("%+v comes back as %+v", id, got)
		}
	})
}
