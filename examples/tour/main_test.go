package main

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/lethe/lethe/lethetest"
)

func TestTourShowsAllFiveFeatures(t *testing.T) {
	var out strings.Builder
	if err := run(&out, plugIn); err != nil {
		t.Fatalf("%v, after:\n%s", err, &out)
	}
	for _, want := range []string{"\n1. ", "\n2. ", "\n3. ", "\n4. ", "\n5. ", "All five features"} {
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
