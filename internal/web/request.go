package web

import (
	"errors"
	"io"
	"math"
	"net/http"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// Bodiless returns a copy of r to lend to the host's callbacks. It has no body,
// which a call of FormValue would use up.
func Bodiless(r *http.Request) *http.Request {
	lent := *r
	lent.Body = http.NoBody
	return &lent
}

// SetPattern names the route of a request that next will never see, for a wrapper
// that reads r.Pattern afterwards. The name is the one that next would have given
// if next is a ServeMux, else one that is there already, else ours.
func SetPattern(r *http.Request, next http.Handler, ours string) {
	if mux, ok := next.(interface {
		Handler(*http.Request) (http.Handler, string)
	}); ok {
		_, r.Pattern = mux.Handler(r)
	}
	if r.Pattern == "" {
		r.Pattern = ours
	}
}

// ReadBody reads no more than it takes to know that a body is too large.
func ReadBody(r *http.Request, limit int) ([]byte, error) {
	if r.ContentLength > int64(limit) {
		return nil, reqbody.TooLarge(limit)
	}
	if r.Body == nil {
		return nil, nil
	}
	body, over, err := ReadAtMost(r.Body, limit)
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, reqbody.TooLarge(int(tooLarge.Limit)) // the host has a lower limit
	}
	switch {
	case err != nil:
		return nil, matrix.Errorf(400, "M_NOT_JSON", "the request body was cut short")
	case over:
		return nil, reqbody.TooLarge(limit)
	}
	return body, nil
}

// ReadAtMost returns what it read, which is one byte over limit if over is true.
func ReadAtMost(r io.Reader, limit int) (data []byte, over bool, err error) {
	data, err = io.ReadAll(io.LimitReader(r, min(int64(limit), math.MaxInt64-1)+1))
	return data, len(data) > limit, err
}
