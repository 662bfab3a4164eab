package clientapi

import (
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/capabilities"
	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

// FuzzHTTP covers what the middleware reads by itself: a request's target, its
// X-Matrix header, and the host's /versions and /capabilities.
func FuzzHTTP(f *testing.F) {
	f.Add("/_matrix/client/v3/rooms/!r:x/messages?dir=b", `X-Matrix origin="a.example:8448",key="ed25519:1",sig="c2ln"`,
		[]byte(`{"versions":["v1.18"],"unstable_features":{"org.matrix.msc3391":"true","org.matrix.msc3912":true,"own":false}}`))
	f.Add("/_matrix/client/r0/rooms/%21a%2Fb%25:x/%6dessages/", `x-matrix  key=k , ORIGIN = a.example,destination="b"`,
		[]byte(`{"capabilities":{"m.forget_forced_upon_leave":{"enabled":1,"own":2},"org.matrix.msc4267.forget_forced_upon_leave":{"enabled":true}}}`))
	f.Add("//_matrix/client/unstable/x/../rooms%2F!r/./members", `X-Matrix origin="\a.example",sig="x,origin=b.example"`,
		[]byte(`{"capabilities":1,"capabilities":{"m.forget_forced_upon_leave":null},"unstable_features":[]}`))
	f.Add("/_matrix/client/v3/rooms/x/../!a%2Fb:x/messages", "X-Matrix", []byte(`{}`))
	f.Add("/_matrix/client/api/v1/rooms/!r/state", `X-Matrix origin="[::1]",origin=b`, []byte(`[]`))
	f.Add("/_matrix/federation/v1/backfill/!r", "Bearer origin=a", []byte(`{`))

	// Routing asks only which services there are.
	a := &API{cfg: Config{AccountData: new(accountdata.Service), Erasure: new(erasure.Service)}}
	a.routes = append(a.ownRoutes(), a.hostRoutes()...)

	f.Fuzz(func(t *testing.T, target, authorization string, response []byte) {
		comparePath(t, a, target)
		compareSegments(t, a, target, authorization)
		compareOrigin(t, authorization)
		compareFlags(t, response)
	})
}

var guardedPath = regexp.MustCompile(`^/_matrix/(?:client/(?:r0|v[0-9]+|unstable|api/v1)/rooms/([^/]+)/(?:messages|members|state|threads)|federation/v1/backfill/([^/]+))/?$`)

// comparePath checks that whichever room a host's router would serve, the
// middleware has seen.
func comparePath(t *testing.T, a *API, target string) {
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return
	}
	matches := a.match(&http.Request{Method: http.MethodGet, URL: u})
	for i, routed := range []string{u.Path, path.Clean(u.Path), u.EscapedPath(), path.Clean(u.EscapedPath())} {
		parts := guardedPath.FindStringSubmatch(routed)
		if parts == nil {
			continue
		}
		room := parts[1] + parts[2]
		if i >= 2 {
			room, _ = url.PathUnescape(room)
		}
		seen := slices.ContainsFunc(matches, func(m match) bool { return m.room == matrix.RoomID(room) })
		if !seen && matrix.RoomID(room).Validate() == nil {
			t.Fatalf("a router that reads %q serves %q unguarded", routed, room)
		}
	}
}

// compareSegments checks that any text arrives as it was before it was encoded.
func compareSegments(t *testing.T, a *API, room, dataType string) {
	room, dataType = "!"+room, "t"+dataType
	u, err := url.ParseRequestURI("/_matrix/client/v3/user/@u:x/rooms/" + url.PathEscape(room) + "/account_data/" + url.PathEscape(dataType))
	if err != nil {
		t.Fatal(err)
	}
	matches := a.match(&http.Request{Method: http.MethodPut, URL: u})
	if len(matches) == 0 || matches[0].room != matrix.RoomID(room) || !slices.Equal(matches[0].args, []string{"@u:x", dataType}) {
		t.Fatalf("%s is read as %+v", u, matches)
	}
}

// See https://www.rfc-editor.org/rfc/rfc9110#section-11.2. Matrix lets a bare
// value hold colons.
var (
	authParam  = regexp.MustCompile(`^[ \t]*([\w.-]+)[ \t]*=[ \t]*(?:([\w.:-]+)|"((?:[^"\\]|\\.)*)")[ \t]*(?:,|$)`)
	quotedPair = regexp.MustCompile(`\\(.)`)
)

// compareOrigin checks that a well-formed header is read as naming its origin.
// Taking it for nobody's is safe, and allowed if it can be read in two ways.
func compareOrigin(t *testing.T, header string) {
	got := origin(http.Header{"Authorization": {header}})
	scheme, rest, _ := strings.Cut(header, " ")
	if isMatrix := strings.EqualFold(scheme, "X-Matrix"); got != "" && (got.Validate() != nil || !isMatrix) {
		t.Fatalf("origin = %q", got)
	} else if !isMatrix {
		return
	}
	var named []matrix.ServerName
	ambiguous := false
	for rest != "" {
		param := authParam.FindStringSubmatch(rest)
		if param == nil {
			return
		}
		rest, ambiguous = rest[len(param[0]):], ambiguous || strings.Contains(param[3], ",")
		if strings.EqualFold(param[1], "origin") {
			named = append(named, matrix.ServerName(param[2]+quotedPair.ReplaceAllString(param[3], "$1")))
		}
	}
	for _, want := range named {
		if want.Validate() == nil && got != want && (got != "" || len(named) == 1 && !ambiguous) {
			t.Fatalf("origin = %q, want %q", got, want)
		}
	}
}

func compareFlags(t *testing.T, response []byte) {
	const deletion, related = "org.matrix.msc3391", "org.matrix.msc3912"
	const stable, unstable = "m.forget_forced_upon_leave", "org.matrix.msc4267.forget_forced_upon_leave"
	object := jsontest.DecodeObject(t, response)
	versions, err1 := capabilities.ParseVersions(response)
	abilities, err2 := capabilities.ParseCapabilities(response)
	withVersions, err3 := capabilities.Versions{DeleteAccountData: true, RedactRelated: true}.AddTo(response, 0)
	withAbilities, err4 := capabilities.Capabilities{AutoForget: true}.AddTo(response, 0)
	for _, err := range []error{err1, err2, err3, err4} {
		if (err == nil) != (object != nil) {
			t.Fatalf("error = %v", err)
		}
	}
	if object == nil {
		return
	}
	name := stable
	if jsontest.Get(object, "capabilities", stable) == nil {
		name = unstable
	}
	if versions.DeleteAccountData != jsontest.As[bool](object, "unstable_features", deletion) ||
		versions.RedactRelated != jsontest.As[bool](object, "unstable_features", related) ||
		abilities.AutoForget != jsontest.As[bool](object, "capabilities", name, "enabled") {
		t.Fatalf("read as %+v and %+v", versions, abilities)
	}
	jsontest.Equal(t, "/versions", withVersions, turnOn(turnOn(object, "unstable_features", deletion), "unstable_features", related))
	object = jsontest.DecodeObject(t, response)
	jsontest.Equal(t, "/capabilities", withAbilities, turnOn(turnOn(object, "capabilities", stable, "enabled"), "capabilities", unstable, "enabled"))
}

// turnOn puts true at the end of keys, and objects on the way there.
func turnOn(value any, keys ...string) any {
	if len(keys) == 0 {
		return true
	}
	object, ok := value.(jsontest.Object)
	if !ok {
		object = jsontest.Object{}
	}
	object[keys[0]] = turnOn(object[keys[0]], keys[1:]...)
	return object
}
