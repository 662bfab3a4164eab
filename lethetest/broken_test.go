package lethetest_test

import (
	"fmt"
	"iter"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/lethe/lethe/internal/seq"
)

// A recorder stands in for the test of a host, and keeps what a suite reports.
type recorder struct {
	testing.TB
	failures, logs []string
}

func (r *recorder) Logf(format string, args ...any) {
	r.logs = append(r.logs, fmt.Sprintf(format, args...))
}

func (r *recorder) Errorf(format string, args ...any) {
	r.failures = append(r.failures, fmt.Sprintf(format, args...))
}

func (r *recorder) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}

func failuresOf(t *testing.T, suite func(testing.TB)) []string {
	r, done := &recorder{TB: t}, make(chan struct{})
	go func() {
		defer close(done)
		suite(r)
	}()
	<-done
	return r.failures
}

// A flaw is one mistake in an implementation, and the start of the rule that
// must be reported for it.
type flaw struct{ mistake, rule string }

func (f flaw) mustBeAmong(t *testing.T, contract string, failures []string) {
	t.Helper()
	want := contract + " breaks its contract: " + f.rule
	if !slices.ContainsFunc(failures, func(got string) bool { return strings.HasPrefix(got, want) }) {
		t.Errorf("no failure begins with %q; got %d:\n%s", want, len(failures), strings.Join(failures, "\n"))
	}
}

// catches runs a suite on an implementation with each mistake in turn. With no
// mistake it must pass, or the failures would prove nothing.
func catches(t *testing.T, contract string, suite func(t testing.TB, mistake string), flaws ...flaw) {
	for _, f := range append([]flaw{{mistake: "no mistake"}}, flaws...) {
		t.Run(f.mistake, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				failures := failuresOf(t, func(t testing.TB) { suite(t, f.mistake) })
				if f.rule != "" {
					f.mustBeAmong(t, contract, failures)
				} else if len(failures) > 0 {
					t.Error(strings.Join(failures, "\n"))
				}
			})
		})
	}
}

// edited passes a listing through edit.
func edited[T any](listing iter.Seq2[T, error], edit func([]T) []T) iter.Seq2[T, error] {
	return seq.Load(func() ([]T, error) {
		items, err := seq.Collect(listing)
		return edit(items), err
	})
}

func first[T any](n int, items []T) []T { return items[:min(n, len(items))] }
