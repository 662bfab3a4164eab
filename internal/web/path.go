// Package web holds what lethe's HTTP adapters share: how they read a path and a
// body, and how they answer.
package web

import (
	"iter"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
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

// ErrStripped is the answer of a middleware that cannot see its routes' prefix.
var ErrStripped = matrix.Errorf(500, "M_UNKNOWN", "this server is misconfigured: lethe's middleware is mounted under StripPrefix, and must see the whole path")

// Unstripped returns the URL that the client asked for if an outer handler has
// since cut a prefix that holds the segment root off its path, and otherwise nil.
func Unstripped(r *http.Request, root string) *url.URL {
	if !strings.Contains(r.RequestURI, "/"+root+"/") || slices.Contains(Split(r.URL.Path), root) {
		return nil
	}
	whole, err := url.ParseRequestURI(r.RequestURI)
	if err != nil || !strings.HasSuffix(whole.Path, r.URL.Path) {
		return nil // a rewritten path is another request
	}
	return whole
}
