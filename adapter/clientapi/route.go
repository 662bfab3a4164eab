package clientapi

import (
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
)

// A route is one of ours, with serve, or one of the host's, with prepare.
type route struct {
	federation bool
	methods    []string

	// pattern follows the version prefix. "{room}" and "{}" take one segment,
	// and a final "..." any number.
	pattern []string

	action   Action
	optional bool // the token is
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

// match reads the path as each kind of router would: some split it before they
// decode it and some after, and some resolve dots. A guard that knew only one
// way could be walked around on another. The specification's way comes first.
//
// To act on a path that was decoded first would be to obey whoever chose an ID
// in it: "@x/../../../redact/$e/1:hs" is a valid user to ban.
func (a *API) match(r *http.Request) (matches []match) {
	escaped, decoded := r.URL.EscapedPath(), r.URL.Path
	const decodedFirst, decodedAndResolved = 2, 3
	var seen [][]string
	for i, segments := range [][]string{
		unescape(split(escaped)), unescape(split(path.Clean("/" + escaped))),
		decodedFirst: split(decoded), decodedAndResolved: split(path.Clean("/" + decoded)),
	} {
		if slices.ContainsFunc(seen, func(other []string) bool { return slices.Equal(segments, other) }) {
			continue
		}
		seen = append(seen, segments)
		if m, ok := a.find(r.Method, segments); ok && (m.serve == nil || i != decodedAndResolved) {
			m.suspect = i == decodedFirst
			matches = append(matches, m)
		}
	}
	return matches
}

func unescape(segments []string) []string {
	for i, segment := range segments {
		segments[i], _ = url.PathUnescape(segment) // EscapedPath is always valid
	}
	return segments
}

func split(p string) []string { return strings.FieldsFunc(p, func(r rune) bool { return r == '/' }) }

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
		case !strings.EqualFold(want, segments[i]):
			return m, false
		}
	}
	return m, len(segments) == len(rt.pattern)
}
