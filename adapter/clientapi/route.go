package clientapi

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
)

// A route is one of ours, with serve, or one of the host's, with prepare.
type route struct {
	federation bool
	methods    []string
	kept       []string // the methods that the host serves itself

	// pattern follows the version prefix. "{room}" and "{}" take one segment,
	// and a final "..." any number.
	pattern []string

	action   Action
	optional bool // the token is
	guests   bool // may use the route
	serve    func(r *http.Request, m match, caller matrix.Caller) ([]byte, error)

	// prepare may refuse the request. It returns what to do with a successful
	// response, or nil for nothing.
	prepare func(r *http.Request, readings []match) (filter, error)
}

type filter func(response []byte) ([]byte, error)

func pattern(s string) []string { return strings.Split(s, "/") }

// A match is one reading of a request's path.
type match struct {
	*route
	room matrix.RoomID
	args []string // the other wildcards' segments, decoded

	suspect bool // it takes an escaped slash for a separator
}

// match returns the routes that the request's path can be read as, leaving out
// those that the host keeps. A guard that knew only one reading could be walked
// around on another. The specification's reading comes first.
//
// To act on a path that was decoded first would be to obey whoever chose an ID
// in it: "@x/../../../redact/$e/1:hs" is a valid user to ban.
func (a *API) match(r *http.Request) (matches []match) {
	kept := false // once a better reading is the host's, a worse one is only guarded
	for reading, segments := range web.Readings(r.URL) {
		switch m, ok := a.find(r.Method, segments); {
		case !ok:
		case m.keptFor(r.Method):
			kept = true
		case m.serve == nil || !kept && reading != web.DecodedAndResolved:
			m.suspect = reading == web.DecodedFirst
			matches = append(matches, m)
		}
	}
	return matches
}

// name returns a pattern for one of our own routes that holds no ID.
func (rt *route) name() string { return "/_matrix/client/{version}/" + strings.Join(rt.pattern, "/") }

// keep leaves the route that an entry of Config.Keep names to the host.
func (a *API) keep(entry string) error {
	methods, words := []string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete}, strings.Fields(entry)
	if len(words) == 2 {
		methods, words = []string{strings.ToUpper(words[0])}, words[1:]
	}
	found := false
	for _, method := range methods {
		if m, ok := a.find(method, web.Split(strings.Join(words, ""))); ok && len(words) == 1 && m.allows(method) {
			m.kept, found = append(m.kept, method), true
			if method == http.MethodGet {
				m.kept = append(m.kept, http.MethodHead)
			}
		}
	}
	if !found {
		return fmt.Errorf(`clientapi: Config.Keep has %q, which is not a route that the configured services answer or filter; `+
			`an entry looks like "POST /_matrix/client/v3/rooms/{roomId}/forget"`, entry)
	}
	return nil
}

// keptFor reports whether a request with this method is the host's. Once the host
// keeps every method of a route, OPTIONS and the wrong methods are its own too.
func (rt *route) keptFor(method string) bool {
	if len(rt.kept) == 0 {
		return false
	}
	return slices.Contains(rt.kept, strings.ToUpper(method)) ||
		!slices.ContainsFunc(rt.methods, func(m string) bool { return !slices.Contains(rt.kept, m) })
}

func (a *API) find(method string, segments []string) (match, bool) {
	start := slices.IndexFunc(segments, func(s string) bool { return strings.EqualFold(s, "_matrix") })
	if start < 0 || len(segments) < start+3 {
		return match{}, false
	}
	api, rest := segments[start+1], segments[start+2:]
	federation := strings.EqualFold(api, "federation")
	if !federation && !strings.EqualFold(api, "client") {
		return match{}, false
	}
	// The prefix is one segment, such as v3 or r0. After "unstable" there may be
	// a namespace, after "api" a version, and /versions has none.
	shortest, longest := 1, 1
	switch strings.ToLower(rest[0]) {
	case "unstable", "api":
		longest = min(2, len(rest))
	case "versions":
		shortest = 0
	}
	for prefix := shortest; prefix <= longest; prefix++ {
		for i := range a.routes {
			rt := &a.routes[i]
			if rt.federation != federation || rt.serve == nil && !rt.allows(method) {
				continue
			}
			if m, ok := rt.match(rest[prefix:]); ok {
				return m, true
			}
		}
	}
	return match{}, false
}

func (rt *route) allows(method string) bool {
	return slices.ContainsFunc(rt.methods, func(m string) bool { return strings.EqualFold(m, method) })
}

func (rt *route) match(segments []string) (match, bool) {
	m := match{route: rt}
	for i, want := range rt.pattern {
		switch {
		case want == "...":
			m.args = append(m.args, segments[i:]...)
			return m, true
		case i == len(segments):
			return m, false
		case want == "{room}":
			m.room = matrix.RoomID(segments[i])
		case want == "{}":
			m.args = append(m.args, segments[i])
		case want == matrix.TypeRedaction && segments[i] != want: // no router folds an event type
			return m, false
		case !strings.EqualFold(want, segments[i]):
			return m, false
		}
	}
	return m, len(segments) == len(rt.pattern)
}
