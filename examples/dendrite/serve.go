package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lethe/lethe/examples/dendrite/adapters"
	"github.com/lethe/lethe/examples/dendrite/homeserver"
)

// running describes a server that takes requests.
type running struct {
	host       *adapters.Host // nil with -stock
	handler    http.Handler   // of both listeners
	url        string
	federation string   // the TLS listener's address, if there is one
	accounts   []string // what became of -user and -admin
}

// serve runs the homeserver until ctx ends, calling ready once it is up.
func serve(ctx context.Context, s settings, ready func(running)) (err error) {
	library := adapters.Options{AutoForget: s.autoForget, RedactWith: s.redactWith, Descendants: s.descendants}
	library.PurgeAfter, library.EraseMedia = s.purgeAfter, s.eraseMedia
	if !s.NoRateLimit || s.demo { // the demo outruns only Dendrite's limits
		library.RateLimit = rateLimit()
	}
	if library.IdentityRoots, err = loadRoots(s.identityCA); err != nil {
		return err
	}

	// Listen first: a port in use most often means a second copy on the same data.
	clients, err := new(net.ListenConfig).Listen(ctx, "tcp", s.listen)
	if err != nil {
		return err
	}
	defer clients.Close() //nolint:errcheck // for an early return
	listeners, state := []net.Listener{clients}, running{url: "http://" + clients.Addr().String()}
	if s.Federation {
		servers, err := listenTLS(ctx, s)
		if err != nil {
			return err
		}
		defer servers.Close() //nolint:errcheck // likewise
		listeners, state.federation = append(listeners, servers), servers.Addr().String()
	}

	dendrite, err := homeserver.Start(ctx, s.Options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dendrite.Close()) }()
	if s.prepare != nil {
		s.prepare(dendrite)
	}
	if state.accounts, err = createAccounts(ctx, dendrite, s); err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	server := &http.Server{
		ReadHeaderTimeout: 30 * time.Second,
		BaseContext:       func(net.Listener) context.Context { return ctx }, // ends long polls
	}
	if s.stock {
		server.Handler = dendrite.Routes()
	} else {
		host, err := adapters.New(ctx, dendrite, library)
		if err != nil {
			return err
		}
		state.host, server.Handler = host, host.Middleware(dendrite.Routes())
		group.Go(func() error {
			host.Run(ctx)
			return nil
		})
	}
	for _, listener := range listeners {
		group.Go(func() error {
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				return err
			}
			return nil
		})
	}
	state.handler = server.Handler
	ready(state)

	<-ctx.Done()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close() // the listeners are closed already
	}
	return group.Wait()
}

// greet prints the server's address and what to try.
func (r running) greet(w io.Writer, s settings) {
	what := "Dendrite with lethe"
	if s.stock {
		what = "Stock Dendrite"
	}
	fmt.Fprintf(w, "%s is serving %s at %s\n", what, s.ServerName, r.url)
	if r.federation != "" {
		fmt.Fprintf(w, "Other homeservers reach it over TLS at %s\n", r.federation)
	}
	fmt.Fprintf(w, "Its data is in %s\n\n", s.Dir)
	switch {
	case len(r.accounts) > 0:
		fmt.Fprintln(w, strings.Join(r.accounts, "\n"))
	case s.OpenRegistration:
		fmt.Fprintln(w, "Registration is open to anyone who can reach it.")
	default:
		fmt.Fprintln(w, "Registration is closed. For an account, start it with -user alice.")
	}
	fmt.Fprintf(w, `
Things to try:
  curl %[1]s/_matrix/client/versions
  Log in from any Matrix client, with %[1]s as the homeserver.
  Run this command with -demo alone to watch the features at work.
`, r.url)
}
