package identity_test

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"

	"github.com/lethe/lethe/adapter/identity"
	"github.com/lethe/lethe/membership/deactivation"
)

func Example() {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Printf("%s %s\n%s\n", r.Method, r.URL.Path, body)
		fmt.Fprint(w, "{}")
	}))
	defer server.Close()
	roots := x509.NewCertPool()
	roots.AddCert(server.Certificate())
	_, key, _ := ed25519.GenerateKey(nil)

	client, err := identity.New(identity.Config{
		ServerName: "example.org",
		KeyID:      "ed25519:1",
		Key:        key,

		// A public identity server needs neither of these.
		RootCAs: roots,
		Allow:   []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
	})
	if err != nil {
		log.Panic(err)
	}

	// A host sets deactivation.Config.Unbinder to client, and lethe makes this call.
	fmt.Println(client.Unbind(context.Background(), "@alice:example.org", deactivation.Binding{
		Medium: "email", Address: "alice@example.org", IDServer: server.Listener.Addr().String(),
	}))
	// Output:
	// POST /_matrix/identity/v2/3pid/unbind
	// {"mxid":"@alice:example.org","threepid":{"address":"alice@example.org","medium":"email"}}
	// <nil>
}
