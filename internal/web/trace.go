package web

import (
	"context"
	"net/http"
	"net/url"
)

type traceKey struct{}

// WithTrace returns a context that makes a middleware call seen with the URL of a
// request, as that URL reaches it. No response tells the wiring suite as much: a
// middleware that is mounted wrongly, or that finds nothing to filter, is silent.
func WithTrace(ctx context.Context, seen func(*url.URL)) context.Context {
	return context.WithValue(ctx, traceKey{}, seen)
}

// Trace reports a request to the function in its context, if it has one.
func Trace(r *http.Request) {
	if seen, ok := r.Context().Value(traceKey{}).(func(*url.URL)); ok {
		seen(r.URL)
	}
}
