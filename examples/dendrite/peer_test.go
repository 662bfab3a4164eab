package main

import (
	"bytes"
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// A peer is a federating server behind a proxy. The proxy's address is the
// server's name, so all that other servers send it goes through the proxy.
type peer struct {
	*server
	name string
	gate atomic.Pointer[gate]

	down       atomic.Bool  // refuse every attempt to leave a room
	turnedAway atomic.Int32 // how many were refused
}

// A gate holds up the transactions and joins that contain a text.
type gate struct {
	text          string
	reached, open chan struct{}
	reach         func()
}

func startPeer(tb testing.TB, db database, flags ...string) *peer {
	tb.Helper()
	return behindProxy(tb, func(federate []string) *server { return startServer(tb, db, append(flags, federate...)...) })
}

// behindProxy calls start with the flags that make a server federate.
func behindProxy(tb testing.TB, start func(flags []string) *server) *peer {
	tb.Helper()
	p := new(peer)
	proxy := httptest.NewUnstartedServer(nil)
	p.name = proxy.Listener.Addr().String()
	p.server = start([]string{"-server-name", p.name, "-federation-listen", "127.0.0.1:0", "-tls-skip-verify"})
	forward := &httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "https", p.federation },
		Transport:    &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	}
	proxy.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return
		}
		if p.down.Load() && strings.Contains(r.URL.Path, "_leave/") {
			p.turnedAway.Add(1)
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		if g := p.gate.Load(); g != nil && strings.Contains(r.URL.Path, "/send") && bytes.Contains(body, []byte(g.text)) {
			g.reach()
			<-g.open
		}
		forward.ServeHTTP(w, r)
	})
	proxy.StartTLS()
	tb.Cleanup(proxy.Close)
	return p
}

// hold calls send, and returns once a transaction that contains text is held up
// on its way to p. Release lets it through.
func (p *peer) hold(tb testing.TB, text string, send func()) (release func()) {
	tb.Helper()
	g := &gate{text: text, reached: make(chan struct{}), open: make(chan struct{})}
	g.reach, release = sync.OnceFunc(func() { close(g.reached) }), sync.OnceFunc(func() { close(g.open) })
	tb.Cleanup(release)
	p.gate.Store(g)
	send()
	eventually(tb, func() error {
		select {
		case <-g.reached:
			return nil
		default:
			return holds(false, "no transaction with %q came for %s", text, p.name)
		}
	})
	return release
}
