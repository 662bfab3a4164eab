package main

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

func TestTourShowsAllFiveFeatures(t *testing.T) {
	var out strings.Builder
	if err := run(&out, plugIn); err != nil {
		t.Fatalf("%v, after:\n%s", err, &out)
	}
	for _, want := range []string{"\n1. ", "\n2. ", "\n3. ", "\n4. ", "\n5. ", "\n6. ", "All five features"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("the story lacks %q:\n%s", want, &out)
		}
	}
}

func TestTourFailsWithoutTheLibrary(t *testing.T) {
	bare := func(_ context.Context, host *lethetest.Host) (http.Handler, error) { return host, nil }
	if err := run(io.Discard, bare); err == nil || !strings.Contains(err.Error(), "did not happen") {
		t.Errorf("got %v, want a step without its effect", err)
	}
}

func TestTourDoesNotTakeHiddenForRedacted(t *testing.T) {
	defer func(d time.Duration) { patience = d }(patience)
	patience = 0
	withoutWork := func(ctx context.Context, host *lethetest.Host) (http.Handler, error) {
		ctx, stop := context.WithCancel(ctx)
		stop()
		return plugIn(ctx, host)
	}
	if err := run(io.Discard, withoutWork); err == nil || !strings.Contains(err.Error(), "did not happen: the edit's own redaction") {
		t.Errorf("got %v, want the edit hidden and not redacted", err)
	}
}

func TestTheSixthGuessIsRefused(t *testing.T) {
	limit, r := limitGuesses(), httptest.NewRequest(http.MethodPost, "/", nil)
	for attempt := 1; attempt <= 6; attempt++ {
		if refused := limit(r, matrix.Caller{}, clientapi.Deactivate) > 0; refused != (attempt == 6) {
			t.Errorf("attempt %d: refused is %v", attempt, refused)
		}
	}
}
