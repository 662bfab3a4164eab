// Package identity asks identity servers to unbind a user's third-party
// identifiers (3PIDs), in requests signed with the homeserver's key. Its
// [Client] is a [deactivation.Unbinder].
//
// A user chooses which server is called, so that server is not trusted. The
// client speaks only HTTPS, connects only to public addresses, uses no proxy,
// follows no redirect and reads at most 64 KiB of a reply. See
// https://spec.matrix.org/latest/identity-service-api/#post_matrixidentityv23pidunbind.
package identity

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

const unbindPath = "/_matrix/identity/v2/3pid/unbind"

// Config configures a [Client].
type Config struct {
	ServerName matrix.ServerName // required; the homeserver that signs
	KeyID      string            // required; such as "ed25519:a_key"

	// Key is required: the signing key that the homeserver publishes under
	// KeyID. An [ed25519.PrivateKey] will do. It is called concurrently.
	Key crypto.Signer

	// OtherServerNames lists further names under which the homeserver has users.
	// An identity server accepts an unbind only from the user's own server, so a
	// request for such a user is signed in that name. A request for any other
	// user is signed as ServerName.
	OtherServerNames matrix.ServerNames

	// OtherKey, if set, returns the key ID and the key of one of
	// OtherServerNames. [New] calls it once for each name. Without OtherKey,
	// every name signs with KeyID and Key.
	OtherKey func(name matrix.ServerName) (keyID string, key crypto.Signer)

	// RootCAs, if set, takes the place of the system's trusted certificates.
	RootCAs *x509.CertPool

	// Allow lists networks that may be called although they are not public.
	// Any user can then make the homeserver connect to any port in them.
	Allow []netip.Prefix

	Timeout time.Duration // bounds one call of Unbind; default 10 s
}

// A Client calls identity servers. It is safe for concurrent use, and keeps no
// connection between calls.
type Client struct {
	signer    signer
	others    *signers // a pointer, so that a Client stays comparable
	guard     *guard
	transport *http.Transport
	timeout   time.Duration
}

var _ deactivation.Unbinder = (*Client)(nil)

// New returns a client.
func New(cfg Config) (*Client, error) {
	required := need.Fields{"ServerName": cfg.ServerName != "", "KeyID": cfg.KeyID != "", "Key": cfg.Key != nil}
	if err := required.Check("identity"); err != nil {
		return nil, err
	}
	switch {
	case cfg.ServerName.Validate() != nil:
		return nil, errors.New("identity: Config.ServerName must be a host name or an IP address, with an optional port")
	case !validKeyID(cfg.KeyID):
		return nil, errors.New(`identity: Config.KeyID must be "ed25519:" followed by letters, digits or underscores`)
	case !isEd25519(cfg.Key):
		return nil, errors.New("identity: Config.Key must be an Ed25519 private key")
	case slices.ContainsFunc(cfg.Allow, func(p netip.Prefix) bool { return !p.IsValid() }):
		return nil, errors.New("identity: Config.Allow holds an invalid prefix")
	}
	others, err := otherSigners(cfg)
	if err != nil {
		return nil, err
	}
	timeout := need.Positive(cfg.Timeout, 10*time.Second)
	g := &guard{
		allow:   slices.Clone(cfg.Allow),
		timeout: timeout,
		lookup:  net.DefaultResolver.LookupNetIP,
		connect: new(net.Dialer).DialContext,
	}
	return &Client{
		signer:  signer{cfg.ServerName, cfg.KeyID, cfg.Key},
		others:  &others,
		guard:   g,
		timeout: timeout,
		transport: &http.Transport{
			DialContext:            g.dial,
			TLSClientConfig:        &tls.Config{RootCAs: cfg.RootCAs},
			TLSHandshakeTimeout:    timeout,
			DisableKeepAlives:      true,
			DisableCompression:     true,
			MaxResponseHeaderBytes: maxReply,
		},
	}, nil
}

func otherSigners(cfg Config) (signers, error) {
	others := signers{}
	for _, name := range cfg.OtherServerNames {
		if name.Validate() != nil {
			return nil, fmt.Errorf("identity: %q in Config.OtherServerNames is not a host name or an IP address, with an optional port", name)
		}
		s := signer{name, cfg.KeyID, cfg.Key}
		if cfg.OtherKey != nil {
			s.keyID, s.key = cfg.OtherKey(name)
		}
		if !validKeyID(s.keyID) || s.key == nil || !isEd25519(s.key) {
			return nil, fmt.Errorf(`identity: Config.OtherKey must return an ID such as "ed25519:a_key" and an Ed25519 private key for %s`, name)
		}
		others[name] = s
	}
	return others, nil
}

func validKeyID(id string) bool {
	version, ok := strings.CutPrefix(id, "ed25519:")
	// Keys in use also have '-', which the grammar lacks.
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-"
	return ok && version != "" && strings.Trim(version, allowed) == ""
}

func isEd25519(key crypto.Signer) bool {
	if private, ok := key.(ed25519.PrivateKey); ok {
		return len(private) == ed25519.PrivateKeySize // Public panics on a short one
	}
	_, ok := key.Public().(ed25519.PublicKey)
	return ok
}

// Unbind asks b.IDServer to drop the binding of b to user.
//
// The error matches [matrix.ErrPermanent] if the server refuses, redirects or
// does not support unbinding, or if b.IDServer is malformed or has no address
// that may be called. Network failures and the statuses 408, 429 and 5xx are
// temporary. If the server asks for a wait, that is the RetryAfter of a
// [*matrix.Error] in the chain. No error holds the 3PID or the server's own
// words, so all are safe to log.
func (c *Client) Unbind(ctx context.Context, user matrix.UserID, b deactivation.Binding) error {
	target, ok := unbindURL(b.IDServer)
	if !ok {
		return fmt.Errorf("identity: %w: an identity server must be a host, optionally with a port and a path, and no scheme", matrix.ErrPermanent)
	}
	as, ok := (*c.others)[user.Server()]
	if !ok {
		as = c.signer
	}
	if err := c.post(ctx, as, target, b.IDServer, unbindContent(user, b)); err != nil {
		return fmt.Errorf("identity: unbinding at %s, signed as %s: %w", target.Host, as.origin, err)
	}
	return nil
}

func (c *Client) post(ctx context.Context, as signer, target *url.URL, idServer string, content []byte) error {
	authorization, err := as.authorization(idServer, content)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), bytes.NewReader(content))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Authorization", authorization)
	resp, err := c.transport.RoundTrip(req) // unlike an http.Client, it follows no redirect
	if err != nil {
		return networkError(ctx, err)
	}
	defer resp.Body.Close() //nolint:errcheck // nothing is written to it
	return readReply(ctx, resp)
}

// unbindURL checks idServer itself, because a host's stored bindings have not
// been through [deactivation.ParseRequest].
func unbindURL(idServer string) (*url.URL, bool) {
	name, path, _ := strings.Cut(idServer, "/")
	odd := func(r rune) bool { return r <= ' ' || r >= 0x7f || strings.ContainsRune(`?#\`, r) }
	if matrix.ServerName(name).Validate() != nil || strings.ContainsFunc(path, odd) {
		return nil, false
	}
	target, err := url.Parse("https://" + strings.TrimRight(idServer, "/") + unbindPath)
	if err != nil {
		return nil, false
	}
	port, err := strconv.ParseUint(target.Port(), 10, 16)
	return target, target.Port() == "" || err == nil && port > 0
}
