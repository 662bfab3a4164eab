package identity

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func addrs(list string) (parsed []netip.Addr) {
	for text := range strings.FieldsSeq(list) {
		parsed = append(parsed, netip.MustParseAddr(text))
	}
	return parsed
}

func TestWhichAddressesArePermitted(t *testing.T) {
	g := guard{allow: []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fd00:1::/32")}}
	for _, tt := range []struct {
		name, addrs string
		want        bool
	}{
		{"public IPv4, up to the edge of each special range", "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 198.20.0.0 223.255.255.255", true},
		{"public IPv6", "2001:200::1 2003::1 2a00::1", true},
		{"public IPv4 inside IPv6", "::ffff:11.0.0.1 64:ff9b::11.0.0.1", true},
		{"what the host allows", "10.1.2.3 ::ffff:10.1.2.3 fd00:1::5", true},
		{"not the unspecified address", "0.0.0.0 0.1.2.3 ::", false},
		{"not loopback", "127.0.0.1 127.255.255.254 ::1", false},
		{"not private networks", "10.0.0.1 10.2.0.0 172.16.0.0 172.31.255.255 192.168.1.1 fc00::1 fd00:2::1 fec0::1", false},
		{"not link-local, nor a cloud's own services", "169.254.0.1 169.254.255.255 168.63.129.16 fe80::1", false},
		{"not carrier-grade NAT", "100.64.0.0 100.127.255.255", false},
		{"not reserved ranges", "192.0.0.1 192.0.2.1 192.88.99.1 198.19.0.1 198.51.100.1 203.0.113.1 240.0.0.1 100::1 2001:db8::1 3fff::1 5f00::1", false},
		{"not multicast or broadcast", "224.0.0.1 255.255.255.255 ff02::1", false},
		{"not private IPv4, mapped or compatible", "::ffff:127.0.0.1 ::ffff:10.0.0.1 ::127.0.0.1 ::ffff:0:10.0.0.1", false},
		{"not private IPv4 behind NAT64", "64:ff9b::127.0.0.1 64:ff9b::10.1.2.3 64:ff9b:1::11.0.0.1", false},
		{"not 6to4 or Teredo", "2002:7f00:1::1 2001::1", false},
		{"not with a zone", "fe80::1%eth0 2a00::1%eth0 64:ff9b::10.0.0.1%eth0", false},
	} {
		for _, addr := range addrs(tt.addrs) {
			if got := g.permits(addr); got != tt.want {
				t.Errorf("%s: permits(%v) = %t", tt.name, addr, got)
			}
		}
	}
}

// fakeNetwork replaces the client's resolver, which gives each answer once, and
// its dialer. It returns the list of the addresses dialled.
func fakeNetwork(c *Client, connect func(context.Context) (net.Conn, error), answers ...string) *[]string {
	c.guard.lookup = func(_ context.Context, _, host string) ([]netip.Addr, error) {
		if len(answers) == 0 {
			return nil, &net.DNSError{Err: "no such host", Name: host}
		}
		answer := answers[0]
		answers = answers[1:]
		return addrs(answer), nil
	}
	var dialled []string
	c.guard.connect = func(ctx context.Context, _, address string) (net.Conn, error) {
		dialled = append(dialled, address)
		return connect(ctx)
	}
	return &dialled
}

func refuse(context.Context) (net.Conn, error) {
	return nil, &net.OpError{Op: "dial", Err: errors.New("connection refused")}
}

func TestOnlyCheckedAddressesAreDialled(t *testing.T) {
	for _, tt := range []struct {
		name, idServer   string
		answers, dialled []string
		cause            string
		permanent        bool
	}{
		{"a name with only private addresses", "id.example", []string{"10.0.0.1 ::1"}, nil, "no public address", true},
		{"a mixed answer", "id.example:8443", []string{"10.0.0.1 ::ffff:11.0.0.1 ::1 2a00::1"}, []string{"11.0.0.1:8443", "[2a00::1]:8443"}, "connection refused", false},
		{"a name that turns private is not asked again", "id.example", []string{"11.0.0.1", "127.0.0.1"}, []string{"11.0.0.1:443"}, "connection refused", false},
		{"a number that the resolver takes for an address", "0x7f.1", []string{"127.0.0.1"}, nil, "no public address", true},
		{"a name that does not resolve", "id.example", nil, nil, "no such host", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			c := newClient(t, func(*Config) {})
			dialled := fakeNetwork(c, refuse, tt.answers...)
			checkError(t, unbind(t.Context(), c, tt.idServer), tt.cause, tt.permanent)
			if !slices.Equal(*dialled, tt.dialled) {
				t.Errorf("dialled %v, want %v", *dialled, tt.dialled)
			}
		})
	}
}

func TestAMalformedServerIsRefusedForGood(t *testing.T) {
	for _, idServer := range []string{
		"", "https://id.example", "alice@id.example", "id.example:0", "id.example:65536", "id.example:", "[::1",
		"id.example/a?b", "id.example/a#b", `id.example/a\b`, "id.example/a b", "id.example/\r\nX: y", "id.example/%zz",
	} {
		t.Run(idServer, func(t *testing.T) {
			c := newClient(t, func(*Config) {})
			fakeNetwork(c, refuse)
			checkError(t, unbind(t.Context(), c, idServer), "must be a host", true)
		})
	}
}

func TestLoopbackIsRefusedByDefault(t *testing.T) {
	_, at := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") })
	checkError(t, unbind(t.Context(), newClient(t, func(*Config) {}), at), "no public address", true)
}

func TestNoProxyCanConnectInTheGuardsPlace(t *testing.T) {
	if newClient(t, func(*Config) {}).transport.Proxy != nil {
		t.Error("the transport has a proxy")
	}
}

func TestTheCertificateMustBeForTheName(t *testing.T) {
	for name, valid := range map[string]bool{"example.com": true, "id.example": false} {
		c, at := serve(t, func(http.ResponseWriter, *http.Request) {})
		fakeNetwork(c, func(context.Context) (net.Conn, error) { return net.Dial("tcp", at) }, "11.0.0.1")
		if err := unbind(t.Context(), c, name); (err == nil) != valid {
			t.Errorf("Unbind at %s = %v", name, err)
		}
	}
}

func TestTimeoutBoundsTheCall(t *testing.T) {
	for _, tt := range []struct {
		name    string
		connect func(context.Context) (net.Conn, error)
		dials   int
	}{
		{"addresses that never answer share it", func(ctx context.Context) (net.Conn, error) {
			<-ctx.Done()
			return nil, &net.OpError{Op: "dial", Err: ctx.Err()}
		}, 2},
		{"a server that says nothing", func(context.Context) (net.Conn, error) {
			conn, _ := net.Pipe()
			return conn, nil
		}, 1},
	} {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newClient(t, func(cfg *Config) { cfg.Timeout = 3 * time.Second })
				dialled := fakeNetwork(c, tt.connect, "2a00::1 11.0.0.1")
				start := time.Now()
				err := unbind(t.Context(), c, "id.example")
				synctest.Wait()
				checkError(t, err, "deadline exceeded", false)
				if took := time.Since(start); took != 3*time.Second || len(*dialled) != tt.dials {
					t.Errorf("took %v and dialled %v, want 3s and %d addresses", took, *dialled, tt.dials)
				}
			})
		})
	}
}
