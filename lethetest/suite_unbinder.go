package lethetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// TestUnbinder checks that unbinder keeps the contract of
// [deactivation.Unbinder]. Serve starts a server for the rest of the test, which
// unbinder trusts and may reach, and returns its host and port. The suite plays
// the identity server there; it does not check signatures.
func TestUnbinder(t testing.TB, unbinder deactivation.Unbinder, serve func(http.Handler) (idServer string)) {
	t.Helper()
	const user = "@alice:example.org"
	b := someBinding()
	unbind := func(ctx context.Context, server http.HandlerFunc) error {
		b.IDServer = serve(server)
		return unbinder.Unbind(ctx, user, b)
	}
	answering := func(ctx context.Context, status int, body string) error {
		return unbind(ctx, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		})
	}
	fails := func(ctx context.Context, status int, body string, permanent bool) {
		err := answering(ctx, status, body)
		expect(err != nil, "Unbind took status %d for success", status)
		expect(errors.Is(err, matrix.ErrPermanent) == permanent, "after status %d, matching matrix.ErrPermanent is %t: %v", status, !permanent, err)
	}
	run(t, "deactivation.Unbinder", []rule{
		{"Unbind posts the user and the 3PID to the identity server", func(ctx context.Context) {
			requests := make(chan []string, 1)
			succeed(unbind(ctx, func(w http.ResponseWriter, r *http.Request) {
				data, _ := io.ReadAll(r.Body) // a body cut short fails the comparison
				body := rawjson.Value(data)
				select {
				case requests <- []string{r.Method, r.URL.Path, body.Get("mxid").Text(), body.Get("threepid", "medium").Text(), body.Get("threepid", "address").Text()}:
				default:
				}
				fmt.Fprint(w, "{}")
			}))
			expect(len(requests) > 0, "Unbind succeeded without a request")
			equal("the request", <-requests, []string{http.MethodPost, "/_matrix/identity/v2/3pid/unbind", user, b.Medium, b.Address})
		}},
		{"a server that refuses, or cannot unbind, is a permanent failure", func(ctx context.Context) {
			fails(ctx, http.StatusForbidden, `{"errcode":"M_FORBIDDEN","error":"no"}`, true)
			for _, status := range []int{http.StatusBadRequest, http.StatusNotFound, http.StatusNotImplemented} {
				fails(ctx, status, "", true)
			}
		}},
		{"a server that is busy or down is a passing failure", func(ctx context.Context) {
			fails(ctx, http.StatusTooManyRequests, `{"errcode":"M_LIMIT_EXCEEDED","error":"later"}`, false)
			fails(ctx, http.StatusBadGateway, "", false)
		}},
		{"no error holds the address, even if the server quotes it", func(ctx context.Context) {
			for _, status := range []int{http.StatusForbidden, http.StatusInternalServerError} {
				err := answering(ctx, status, `{"errcode":"M_UNKNOWN","error":"`+b.Address+`"}`)
				expect(!strings.Contains(fmt.Sprint(err), b.Address), "the error is: %v", err)
			}
		}},
		{"Unbind returns when its context ends, with a passing failure", func(ctx context.Context) {
			const patience = 2 * time.Second
			ctx, cancel := context.WithCancel(ctx)
			returned := make(chan struct{})
			defer close(returned)
			defer cancel()
			err := unbind(ctx, func(w http.ResponseWriter, _ *http.Request) {
				cancel()
				select {
				case <-returned:
				case <-time.After(patience):
					fmt.Fprint(w, "{}")
				}
			})
			expect(err != nil && !errors.Is(err, matrix.ErrPermanent), "Unbind returned %v", err)
		}},
	})
}
