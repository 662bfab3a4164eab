// Tour plugs lethe into an in-memory homeserver and drives all five features,
// and a clean-up after a spammer, over loopback HTTP. It prints each request and
// its effect, and exits non-zero if a step does not have its effect.
//
// The part to copy is wiring.go.
package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/lethe/lethe/lethetest"
)

func main() {
	if err := run(os.Stdout, plugIn); err != nil {
		fmt.Fprintln(os.Stderr, "tour:", err)
		os.Exit(1)
	}
}

func run(out io.Writer, wire func(context.Context, *lethetest.Host) (http.Handler, error)) error {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	host := lethetest.NewHost("example.org")
	handler, err := wire(ctx, host)
	if err != nil {
		return err
	}
	server := httptest.NewServer(handler)
	defer server.Close()

	t := newTour(out, host, server)
	for _, chapter := range []func(){t.discover, t.deleteAccountData, t.redactRelated, t.forgetOnLeave, t.deactivate, t.cleanUp} {
		if chapter(); t.err != nil {
			return t.err
		}
	}
	fmt.Fprintln(out, "\nAll five features and the clean-up had their effect.")
	return nil
}
