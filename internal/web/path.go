// Package web holds what lethe's HTTP adapters share: how they read a path and a
// body, and how they answer.
package web

import (
	"cmp"
	"iter"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync/atomic"
)

// A Reading is the way in which one kind of router reads a path: some split it
// before they decode it and some after, and some resolve dots.
type Reading int

// The readings. The first is the specification's.
const (
	AsSpecified Reading = iota
	Resolved
	DecodedFirst
	DecodedAndResolved
)

// Readings yields each different list of decoded segments that u's path can be
// read as, in the order of the constants.
func Readings(u *url.URL) iter.Seq2[Reading, []string] {
	return func(yield func(Reading, []string) bool) {
		escaped := u.EscapedPath()
		all := [...][]string{
			AsSpecified:        unescape(Split(escaped)),
			Resolved:           unescape(Split(path.Clean("/" + escaped))),
			DecodedFirst:       Split(u.Path),
			DecodedAndResolved: Split(path.Clean("/" + u.Path)),
		}
		for i, segments := range all {
			seen := slices.ContainsFunc(all[:i], func(other []string) bool { return slices.Equal(segments, other) })
			if !seen && !yield(Reading(i), segments) {
				return
			}
		}
	}
}

func unescape(segments []string) []string {
	for i, segment := range segments {
		segments[i], _ = url.PathUnescape(segment) // EscapedPath is always valid
	}
	return segments
}

// Split returns the segments of p that are not empty.
func Split(p string) []string { return strings.FieldsFunc(p, func(r rune) bool { return r == '/' }) }

// A StripAlarm tells the host, once, that a middleware is mounted where it cannot
// see its routes. The request still goes on: a host that has been running so must
// not go down over it.
type StripAlarm struct {
	Root   string       // the first segment of every route, such as "_matrix"
	Logger *slog.Logger // slog.Default if nil, since the mistake must not be silent
	raised atomic.Bool
}

// Check raises the alarm if an outer handler has cut Root off r's path, and the
// URL that the client asked for is one that ours accepts.
func (a *StripAlarm) Check(r *http.Request, ours func(*url.URL) bool) {
	if strings.Contains(r.URL.Path, "/"+a.Root+"/") || !strings.Contains(r.RequestURI, "/"+a.Root+"/") || a.raised.Load() {
		return
	}
	whole, err := url.ParseRequestURI(r.RequestURI)
	// A path that was rewritten, and not just cut, is another request.
	if err == nil && strings.HasSuffix(whole.Path, r.URL.Path) && ours(whole) && !a.raised.Swap(true) {
		cmp.Or(a.Logger, slog.Default()).ErrorContext(r.Context(),
			"lethe's middleware is mounted under StripPrefix, where it answers and filters nothing; mount it where it sees the whole path", "prefix", "/"+a.Root)
	}
}
