package identity

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

const (
	user    = "@alice:example.org"
	address = "alice@mail.example"
)

// specKey is the key of the specification's test vectors.
// See https://spec.matrix.org/latest/appendices/#cryptographic-test-vectors.
func specKey() ed25519.PrivateKey {
	seed, _ := base64.RawStdEncoding.DecodeString("YJDBA9Xnr2sVqXD9Vj7XVUnmFZcZrlw8Md7kMW+3XA1")
	return ed25519.NewKeyFromSeed(seed)
}

func newClient(t *testing.T, change func(*Config)) *Client {
	t.Helper()
	cfg := Config{ServerName: "example.org", KeyID: "ed25519:1", Key: specKey()}
	change(&cfg)
	c, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// serve starts a TLS server on loopback, and returns its address and a client
// that may call it.
func serve(t *testing.T, handler http.HandlerFunc, changes ...func(*Config)) (*Client, string) {
	t.Helper()
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	at := netip.MustParseAddrPort(server.Listener.Addr().String())
	return newClient(t, func(cfg *Config) {
		cfg.RootCAs = x509.NewCertPool()
		cfg.RootCAs.AddCert(server.Certificate())
		cfg.Allow = []netip.Prefix{netip.PrefixFrom(at.Addr(), at.Addr().BitLen())}
		for _, change := range changes {
			change(cfg)
		}
	}), at.String()
}

func unbind(ctx context.Context, c *Client, idServer string) error {
	return c.Unbind(ctx, user, deactivation.Binding{Medium: "email", Address: address, IDServer: idServer})
}

func TestSigningMatchesTheSpecificationsVectors(t *testing.T) {
	for object, want := range map[string]string{
		`{}`:                         "K8280/U9SSy9IVtjBuVeLr+HpOB4BQFWbg+UZaADMtTdGYI7Geitb76LTrr5QV/7Xg4ahLwYGYZzuHGZKM5ZAQ",
		`{"one": 1, "two": "Two"}`:   "KqmLSbO39/Bzb0QIYE82zqLwsA+PDzYIpIRA2sRQ4sL53+sN6/fpNSoqE7BP7vBZhG6kYdD13EIMJpvhJI+6Bw",
		`{"two":"\u0054wo","one":1}`: "KqmLSbO39/Bzb0QIYE82zqLwsA+PDzYIpIRA2sRQ4sL53+sN6/fpNSoqE7BP7vBZhG6kYdD13EIMJpvhJI+6Bw",
	} {
		if got, err := (signer{key: specKey()}).sign([]byte(object)); got != want || err != nil {
			t.Errorf("sign(%s) = %s, %v; want %s", object, got, err, want)
		}
	}
}

// The fields of these types are in canonical order.
type (
	threePID struct {
		Address string `json:"address"`
		Medium  string `json:"medium"`
	}
	content struct {
		MXID     string   `json:"mxid"`
		ThreePID threePID `json:"threepid"`
	}
	signedRequest struct {
		Content     content `json:"content"`
		Destination string  `json:"destination_is"`
		Method      string  `json:"method"`
		Origin      string  `json:"origin"`
		URI         string  `json:"uri"`
	}
)

var xMatrix = regexp.MustCompile(`^X-Matrix origin="([^"]+)",key="ed25519:1",sig="([^"]+)",destination="((?:[^"\\]|\\")+)"$`)

// verify checks a request as an identity server does, with none of the client's
// code.
func verify(r *http.Request, uri string, key ed25519.PrivateKey) (signedRequest, error) {
	header := xMatrix.FindStringSubmatch(r.Header.Get("Authorization"))
	if header == nil || r.Header.Get("Content-Type") != "application/json" {
		return signedRequest{}, fmt.Errorf("bad headers: %v", r.Header)
	}
	req := signedRequest{Method: r.Method, URI: uri, Origin: header[1], Destination: strings.ReplaceAll(header[3], `\"`, `"`)}
	dec := json.NewDecoder(r.Body)
	dec.DisallowUnknownFields()
	var canonical bytes.Buffer
	enc := json.NewEncoder(&canonical)
	enc.SetEscapeHTML(false)
	signature, err := base64.RawStdEncoding.DecodeString(header[2])
	if err := errors.Join(err, dec.Decode(&req.Content), enc.Encode(req)); err != nil {
		return req, err
	}
	if !ed25519.Verify(key.Public().(ed25519.PublicKey), bytes.TrimSpace(canonical.Bytes()), signature) {
		return req, errors.New("the signature does not verify")
	}
	return req, nil
}

func TestTheUsersOwnServerSigns(t *testing.T) {
	ownKey := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	for _, tt := range []struct {
		name     string
		user     matrix.UserID
		otherKey func(matrix.ServerName) (string, crypto.Signer)
		want     ed25519.PrivateKey
	}{
		{"the first name", user, func(matrix.ServerName) (string, crypto.Signer) { return "ed25519:1", ownKey }, specKey()},
		{"another name with the same key", "@eve:second.example", nil, specKey()},
		{"another name with its own key", "@eve:second.example", func(matrix.ServerName) (string, crypto.Signer) { return "ed25519:1", ownKey }, ownKey},
	} {
		t.Run(tt.name, func(t *testing.T) {
			c, at := serve(t, func(_ http.ResponseWriter, r *http.Request) {
				if req, err := verify(r, unbindPath, tt.want); err != nil || req.Origin != string(tt.user.Server()) {
					t.Errorf("signed as %s: %v", req.Origin, err)
				}
			}, func(cfg *Config) {
				cfg.OtherServerNames, cfg.OtherKey = matrix.ServerNames{"second.example"}, tt.otherKey
			})
			if err := c.Unbind(t.Context(), tt.user, deactivation.Binding{Medium: "email", Address: address, IDServer: at}); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestTheServerCanVerifyTheRequest(t *testing.T) {
	for _, tt := range []struct{ name, path, prefix, address string }{
		{"a plain server", "", "", address},
		{"a path goes before the route, and is not signed", "/id/v1", "/id/v1", address},
		{"a trailing slash is not doubled", "/id/", "/id", address},
		{"a quote in the path stays inside the header's value", `/a",origin="evil`, `/a",origin="evil`, address},
		{"an address stays text", "", "", "\"é\\<&>\n\x00日本\"@mail.example"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			seen := make(chan signedRequest, 1)
			c, at := serve(t, func(w http.ResponseWriter, r *http.Request) {
				uri, ok := strings.CutPrefix(r.URL.Path, tt.prefix)
				req, err := verify(r, uri, specKey())
				if !ok || err != nil {
					t.Errorf("request for %s: %v", r.URL, err)
				}
				seen <- req
				fmt.Fprint(w, "{}")
			})
			if err := c.Unbind(t.Context(), user, deactivation.Binding{Medium: "email", Address: tt.address, IDServer: at + tt.path}); err != nil {
				t.Fatal(err)
			}
			want := signedRequest{content{user, threePID{tt.address, "email"}}, at + tt.path, "POST", "example.org", "/_matrix/identity/v2/3pid/unbind"}
			if got := <-seen; got != want {
				t.Errorf("the server saw %+v, want %+v", got, want)
			}
		})
	}
}

func checkError(t *testing.T, err error, cause string, permanent bool) {
	t.Helper()
	switch {
	case err == nil || !strings.Contains(err.Error(), cause):
		t.Fatalf("error = %v, want one that says %q", err, cause)
	case errors.Is(err, matrix.ErrPermanent) != permanent:
		t.Errorf("%v: permanent = %t, want %t", err, !permanent, permanent)
	case strings.Contains(err.Error(), "alice"):
		t.Errorf("the error holds the 3PID: %v", err)
	}
}

func TestReplies(t *testing.T) {
	refusal := func(code string) string {
		return `{"errcode":"` + code + `","error":"no ` + address + `","retry_after_ms":1500}`
	}
	const wait = 1500 * time.Millisecond
	for _, tt := range []struct {
		name             string
		status           int
		retryAfter, body string
		cause            string
		permanent        bool
		wait             time.Duration
	}{
		{name: "an object is success", status: 200, body: " {}\n"},
		{name: "no content is success", status: 204},
		{name: "a reply of just 64 KiB is read", status: 200, body: "{}" + strings.Repeat(" ", maxReply-2)},
		{"one byte more is refused", 200, "", "{}" + strings.Repeat(" ", maxReply-1), "larger than 64 KiB", true, 0},
		{"a web page is no success", 200, "", "<html>" + address, "not a JSON object", true, 0},
		{"a bare 400 is unsupported", 400, "", "", "does not support", true, 0},
		{"a bare 404 is unsupported", 404, "", "<html>" + address, "does not support", true, 0},
		{"a bare 501 is unsupported", 501, "", `{"errcode":7}`, "does not support", true, 0},
		{"a Matrix 404 is a refusal", 404, "", refusal("M_NOT_FOUND"), "M_NOT_FOUND", true, wait},
		{"403 is a refusal", 403, "", refusal("M_FORBIDDEN"), "M_FORBIDDEN", true, wait},
		{"a code of the server's own is not repeated", 403, "", refusal("M_" + address), "M_UNKNOWN", true, wait},
		{"408 is passing", 408, "", "", "status 408", false, 0},
		{"500 is passing", 500, "", address, "status 500", false, 0},
		{"503 may ask for a wait", 503, "120", "", "status 503", false, 2 * time.Minute},
		{"429 gives its wait in the body", 429, "", refusal("M_LIMIT_EXCEEDED"), "M_LIMIT_EXCEEDED", false, wait},
		{"the header's wait comes first", 429, "7", refusal("M_LIMIT_EXCEEDED"), "status 429", false, 7 * time.Second},
		{"a wait that would overflow is ignored", 429, "99999999999999", `{"retry_after_ms":-1}`, "status 429", false, 0},
		{"a date in the past is no wait", 429, "Mon, 02 Jan 2006 15:04:05 GMT", refusal("M_LIMIT_EXCEEDED"), "status 429", false, 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			c, at := serve(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Retry-After", tt.retryAfter)
				w.WriteHeader(tt.status)
				fmt.Fprint(w, tt.body)
			})
			err := unbind(t.Context(), c, at+"/"+address)
			if tt.cause == "" {
				if err != nil {
					t.Fatal(err)
				}
				return
			}
			checkError(t, err, tt.cause, tt.permanent)
			var got time.Duration
			if refusal, ok := errors.AsType[*matrix.Error](err); ok {
				got = refusal.RetryAfter
			}
			if got != tt.wait {
				t.Errorf("RetryAfter = %v, want %v", got, tt.wait)
			}
		})
	}
}

func TestMisbehavingServers(t *testing.T) {
	raw := func(reply string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			conn, _, _ := http.NewResponseController(w).Hijack()
			fmt.Fprint(conn, reply)
			_ = conn.Close()
		}
	}
	for _, tt := range []struct {
		name      string
		handler   http.HandlerFunc
		cause     string
		permanent bool
	}{
		{"a redirect is not followed", func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == unbindPath {
				http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
			}
		}, "redirects are not followed", true},
		{"an endless reply is cut off", func(w http.ResponseWriter, _ *http.Request) {
			for err := error(nil); err == nil; {
				_, err = w.Write(make([]byte, 4096))
			}
		}, "larger than 64 KiB", true},
		{"oversized headers are cut off", raw("HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", 2*maxReply) + "\r\n\r\n{}"), "no complete HTTPS reply", false},
		{"a malformed status line is not quoted", raw(address + "\r\n\r\n"), "no complete HTTPS reply", false},
		{"a malformed header is not quoted", raw("HTTP/1.1 200 OK\r\n" + address + "\r\n\r\n"), "no complete HTTPS reply", false},
		{"a reply that breaks off is no success", raw("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{}"), "no complete HTTPS reply", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			c, at := serve(t, tt.handler)
			checkError(t, unbind(t.Context(), c, at), tt.cause, tt.permanent)
		})
	}
}

func TestAnUntrustedServerIsToldNothing(t *testing.T) {
	c, at := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") })
	c.transport.TLSClientConfig.RootCAs = x509.NewCertPool()
	checkError(t, unbind(t.Context(), c, at), "certificate", false)
}

type brokenKey struct{ ed25519.PrivateKey }

func (brokenKey) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("the key store is down")
}

func TestAFailureToSignIsPassing(t *testing.T) {
	c, at := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") })
	c.signer.key = brokenKey{specKey()}
	checkError(t, unbind(t.Context(), c, at), "the key store is down", false)
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	other, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	for _, tt := range []struct {
		want string
		cfg  Config
	}{
		{"missing Config.Key, Config.KeyID, Config.ServerName", Config{}},
		{`"a b" in Config.OtherServerNames`, Config{ServerName: "a", KeyID: "ed25519:1", Key: specKey(), OtherServerNames: matrix.ServerNames{"a b"}}},
		{"Config.OtherKey must", Config{
			ServerName: "a", KeyID: "ed25519:1", Key: specKey(), OtherServerNames: matrix.ServerNames{"b"},
			OtherKey: func(matrix.ServerName) (string, crypto.Signer) { return "ed25519:1", nil },
		}},
		{"Config.ServerName must", Config{ServerName: `a"b`, KeyID: "ed25519:1", Key: specKey()}},
		{"Config.KeyID must", Config{ServerName: "a", KeyID: "1", Key: specKey()}},
		{"Config.KeyID must", Config{ServerName: "a", KeyID: `ed25519:a"b`, Key: specKey()}},
		{"Config.Key must", Config{ServerName: "a", KeyID: "ed25519:1", Key: other}},
		{"Config.Key must", Config{ServerName: "a", KeyID: "ed25519:1", Key: ed25519.PrivateKey(nil)}},
		{"Config.Key must", Config{ServerName: "a", KeyID: "ed25519:1", Key: specKey()[:ed25519.SeedSize]}},
		{"Config.Allow", Config{ServerName: "a", KeyID: "ed25519:1", Key: specKey(), Allow: []netip.Prefix{{}}}},
	} {
		if _, err := New(tt.cfg); err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("New = %v, want an error that says %q", err, tt.want)
		}
	}
}
