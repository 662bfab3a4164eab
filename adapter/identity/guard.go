package identity

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
)

var errNotPublic = fmt.Errorf("%w: it has no public address, and none in Config.Allow", matrix.ErrPermanent)

// A guard resolves a name once and connects to the very addresses that it has
// checked, so a name that changes its answer in between gains nothing.
type guard struct {
	allow   []netip.Prefix
	timeout time.Duration
	lookup  func(ctx context.Context, network, host string) ([]netip.Addr, error)
	connect func(ctx context.Context, network, address string) (net.Conn, error)
}

func (g *guard) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// net/http lets a dial outlive its request.
	deadline := time.Now().Add(g.timeout)
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	addrs, err := g.lookup(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	addrs = slices.DeleteFunc(addrs, func(addr netip.Addr) bool { return !g.permits(addr) })
	var first error
	for i, addr := range addrs {
		// An address that never answers must leave time for the others.
		share := time.Until(deadline) / time.Duration(min(len(addrs)-i, 3))
		ctx, cancel := context.WithTimeout(ctx, share)
		conn, err := g.connect(ctx, network, net.JoinHostPort(addr.Unmap().String(), port))
		cancel()
		if err == nil {
			return conn, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, cmp.Or(first, errNotPublic)
}

func (g *guard) permits(addr netip.Addr) bool {
	addr = addr.Unmap()
	return within(g.allow, addr) || public(addr)
}

func public(addr netip.Addr) bool {
	if nat64.Contains(addr) {
		// A host with only IPv6 reaches all of IPv4 this way.
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	return (addr.Is4() || globalUnicast6.Contains(addr)) && !within(special, addr)
}

func within(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

var (
	nat64          = netip.MustParsePrefix("64:ff9b::/96")
	globalUnicast6 = netip.MustParsePrefix("2000::/3")

	// See https://www.iana.org/assignments/iana-ipv4-special-registry and
	// https://www.iana.org/assignments/iana-ipv6-special-registry.
	special = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),        // this network
		netip.MustParsePrefix("10.0.0.0/8"),       // private
		netip.MustParsePrefix("100.64.0.0/10"),    // carrier-grade NAT
		netip.MustParsePrefix("127.0.0.0/8"),      // loopback
		netip.MustParsePrefix("168.63.129.16/32"), // public on paper, but Azure's host agent
		netip.MustParsePrefix("169.254.0.0/16"),   // link-local
		netip.MustParsePrefix("172.16.0.0/12"),    // private
		netip.MustParsePrefix("192.0.0.0/24"),     // protocol assignments
		netip.MustParsePrefix("192.0.2.0/24"),     // documentation
		netip.MustParsePrefix("192.88.99.0/24"),   // 6to4 relays
		netip.MustParsePrefix("192.168.0.0/16"),   // private
		netip.MustParsePrefix("198.18.0.0/15"),    // benchmarking
		netip.MustParsePrefix("198.51.100.0/24"),  // documentation
		netip.MustParsePrefix("203.0.113.0/24"),   // documentation
		netip.MustParsePrefix("224.0.0.0/3"),      // multicast, reserved and broadcast
		netip.MustParsePrefix("2001::/23"),        // protocol assignments, Teredo among them
		netip.MustParsePrefix("2001:db8::/32"),    // documentation
		netip.MustParsePrefix("2002::/16"),        // 6to4
		netip.MustParsePrefix("3fff::/20"),        // documentation
	}
)
