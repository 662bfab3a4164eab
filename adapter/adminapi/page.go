package adminapi

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lethe/lethe/matrix"
)

const (
	defaultLimit, maxLimit = 100, 1000

	// maxText bounds a parameter or an ID of ours. The longest holds a few Matrix IDs.
	maxText = 2048
)

// A query is a listing's parameters.
type query struct {
	url.Values
	from  string
	limit int
}

// parseQuery refuses what url.URL.Query would drop in silence, and what a database
// might choke on.
func parseQuery(raw string) (q query, err error) {
	if q.Values, err = url.ParseQuery(raw); err != nil {
		return query{}, invalid("the query is not properly percent-encoded")
	}
	for _, key := range []string{"from", "user", "room", "kind", "state"} {
		if value := q.Get(key); len(value) > maxText || !isText(value) {
			return query{}, invalid("%s must be at most %d bytes of UTF-8 without NUL", key, maxText)
		}
	}
	q.from, q.limit = q.Get("from"), defaultLimit
	if q.Has("limit") {
		if q.limit, err = strconv.Atoi(q.Get("limit")); err != nil || q.limit < 1 {
			return query{}, invalid("limit must be a positive integer")
		}
	}
	q.limit = min(q.limit, maxLimit)
	return q, nil
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }

func invalid(format string, args ...any) error {
	return matrix.Errorf(400, "M_INVALID_PARAM", format, args...)
}

var errFrom = invalid("from must be the next_batch of an earlier page")

// A page is the answer of a listing.
type page[T any] struct {
	Chunk     []T    `json:"chunk"`
	NextBatch string `json:"next_batch,omitempty"`
}

// views converts items, and never returns nil, which would be written as null.
func views[T, V any](items []T, view func(T) V) []V {
	all := make([]V, len(items))
	for i, item := range items {
		all[i] = view(item)
	}
	return all
}

// pack makes one URL-safe word of several, for an ID or a cursor.
func pack(parts ...string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(strings.Join(parts, "\x00")))
}

// unpack undoes pack, and reports whether the word holds n parts.
func unpack(word string, n int) ([]string, bool) {
	data, err := base64.RawURLEncoding.DecodeString(word)
	parts := strings.Split(string(data), "\x00")
	return parts, err == nil && len(word) <= maxText && len(parts) == n && utf8.Valid(data)
}

// millis returns 0, which is left out of an answer, for the zero time.
func millis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

// listing answers with a page of a service's listing.
func listing[T, V any](c *call, list func(ctx context.Context, from string, limit int) ([]T, string, error), view func(T) V) (page[V], error) {
	q, err := parseQuery(c.URL.RawQuery)
	if err != nil {
		return page[V]{}, err
	}
	from, ok := unpack(q.from, 1)
	if !ok {
		return page[V]{}, errFrom
	}
	items, next, err := list(c.Context(), from[0], q.limit)
	return page[V]{views(items, view), pack(next)}, err
}

// computed answers with a page of a dry run, which is made anew for each page.
func computed[V any](c *call, run func() ([]V, error)) (p page[V], _ error) {
	q, err := parseQuery(c.URL.RawQuery)
	if err != nil {
		return p, err
	}
	skip, err := strconv.Atoi(cmp.Or(q.from, "0"))
	if err != nil || skip < 0 {
		return p, errFrom
	}
	all, err := run()
	if p.Chunk = all[min(skip, len(all)):]; len(p.Chunk) > q.limit {
		p.Chunk, p.NextBatch = p.Chunk[:q.limit], strconv.Itoa(skip+q.limit)
	}
	return p, err
}
