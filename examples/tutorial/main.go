// Command tutorial is a small homeserver with all of lethe's features. The guide
// in docs/integrating.md follows it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/examples/tutorial/adapters"
	"github.com/lethe/lethe/examples/tutorial/homeserver"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8008", "the `address` to serve on; whoever reaches it can register")
	database := flag.String("database", "tutorial.db", "the SQLite `file`")
	purgeAfter := flag.Duration("purge-after", 0, "delete a room this long after its last user forgot it (default never)")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *listen, *database, *purgeAfter)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "tutorial:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, listen, database string, purgeAfter time.Duration) error {
	server, err := homeserver.Open(ctx, homeserver.Config{Name: "localhost", Path: database})
	if err != nil {
		return err
	}
	defer server.DB.Close() //nolint:errcheck // everything is committed

	host := adapters.Host{Server: server}
	cfg, err := configure(ctx, host, purgeAfter)
	if err != nil {
		return err
	}
	l, err := lethe.New(cfg)
	if err != nil {
		return err
	}
	handler, stop := connect(ctx, l, host, server.Router())
	defer stop()
	return serve(ctx, listen, handler)
}

// configure turns on the five first features and the later ones.
func configure(ctx context.Context, host adapters.Host, purgeAfter time.Duration) (lethe.Config, error) {
	cfg, err := host.Config(ctx)
	if err != nil {
		return cfg, err
	}
	host.AddSweeps(&cfg)
	if purgeAfter > 0 {
		host.AddPurging(&cfg, purgeAfter)
	}
	return cfg, nil
}

// connect makes lethe's three connections: it starts the background work, feeds
// the event hook, and mounts the middleware. Stop ends the first two, and waits.
func connect(ctx context.Context, l *lethe.Lethe, host adapters.Host, router http.Handler) (handler http.Handler, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var background sync.WaitGroup
	background.Go(func() { l.Run(ctx) })
	background.Go(func() { _ = host.Feed(l).Run(ctx) }) // it logs its own error
	return l.Middleware(router), func() { cancel(); background.Wait() }
}

// serve answers requests until ctx ends.
func serve(ctx context.Context, address string, handler http.Handler) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	slog.Info("serving", "url", "http://"+listener.Addr().String())
	web := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	context.AfterFunc(ctx, func() { _ = web.Close() })
	if err := web.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
