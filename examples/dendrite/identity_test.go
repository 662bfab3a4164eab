package main

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"

	"github.com/tidwall/gjson"
)

const unbindPath = "/_matrix/identity/v2/3pid/unbind"

// An identityServer vouches for any address, and keeps the unbinds it is sent.
// The session ID of a request is the address.
type identityServer struct {
	host string
	ca   string // a file with its certificate

	mu      sync.Mutex
	down    bool
	unbinds []unbind
}

type unbind struct{ authorization, body string }

func startIdentityServer(tb testing.TB) *identityServer {
	s, mux := new(identityServer), http.NewServeMux()
	vouch := func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"medium":"email","address":%q,"mxid":%q}`, r.FormValue("sid"), r.FormValue("mxid"))
	}
	mux.HandleFunc("GET /_matrix/identity/api/v1/3pid/getValidated3pid", vouch)
	mux.HandleFunc("POST /_matrix/identity/api/v1/3pid/bind", vouch)
	mux.HandleFunc("POST "+unbindPath, func(w http.ResponseWriter, r *http.Request) {
		s.mu.Lock()
		defer s.mu.Unlock()
		body, err := io.ReadAll(r.Body)
		if err != nil || s.down {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		s.unbinds = append(s.unbinds, unbind{r.Header.Get("Authorization"), string(body)})
		fmt.Fprint(w, "{}")
	})
	server := httptest.NewTLSServer(mux)
	tb.Cleanup(server.Close)
	s.host, s.ca = server.Listener.Addr().String(), filepath.Join(tb.TempDir(), "ca.pem")
	check(tb, os.WriteFile(s.ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	return s
}

func (s *identityServer) setDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
}

// take returns the unbinds since the last call.
func (s *identityServer) take() []unbind {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := s.unbinds
	s.unbinds = nil
	return taken
}

func (u user) addEmail(address string, at *identityServer, bind bool) {
	u.tb.Helper()
	u.do("POST", path("v3", "account", "3pid"),
		fmt.Sprintf(`{"bind":%t,"three_pid_creds":{"sid":%q,"client_secret":"s","id_server":%q}}`, bind, address, at.host)).ok()
}

// wantUnbinds requires one request for each address, signed with the key that
// the homeserver publishes.
func (s *identityServer) wantUnbinds(got []unbind, home *peer, u user, addresses ...string) {
	u.tb.Helper()
	keys := home.anonymous(u.tb).get("/_matrix/key/v2/server").ok().Get("verify_keys").Map()
	header := regexp.MustCompile(`^X-Matrix origin="([^"]+)",key="([^"]+)",sig="([^"]+)",destination="([^"]+)"$`)
	var unbound []string
	for _, request := range got {
		address := gjson.Get(request.body, "threepid.address").Str
		unbound = append(unbound, address)
		content := fmt.Sprintf(`{"mxid":%q,"threepid":{"address":%q,"medium":"email"}}`, u.UserID, address)
		var body any
		check(u.tb, json.Unmarshal([]byte(request.body), &body))
		if sorted := string(must(json.Marshal(body))(u.tb)); sorted != content {
			u.tb.Errorf("the body is %s, want %s", sorted, content)
		}
		m := header.FindStringSubmatch(request.authorization)
		if m == nil || m[1] != home.name || m[4] != s.host || !keys[m[2]].Exists() {
			u.tb.Fatalf("the Authorization header is %s", request.authorization)
		}
		signed := fmt.Sprintf(`{"content":%s,"destination_is":%q,"method":"POST","origin":%q,"uri":%q}`, content, s.host, home.name, unbindPath)
		key := must(base64.RawStdEncoding.DecodeString(keys[m[2]].Get("key").Str))(u.tb)
		if !ed25519.Verify(key, []byte(signed), must(base64.RawStdEncoding.DecodeString(m[3]))(u.tb)) {
			u.tb.Errorf("the signature is not of %s", signed)
		}
	}
	if slices.Sort(unbound); !slices.Equal(unbound, addresses) {
		u.tb.Errorf("unbound %q, want %q", unbound, addresses)
	}
}

func TestUnbind(t *testing.T) { onEachDatabase(t, testUnbind) }

func testUnbind(t *testing.T, db database) {
	const success, noSupport = `{"id_server_unbind_result":"success"}`, `{"id_server_unbind_result":"no-support"}`
	first, second, unlisted := startIdentityServer(t), startIdentityServer(t), startIdentityServer(t)
	home := startPeer(t, db, "-identity-server", first.host, "-identity-server", second.host, "-identity-ca", first.ca) // all three have one certificate
	st := home.storage(t)

	t.Run("each address is unbound where it was bound, before the 200", func(t *testing.T) {
		alice := home.register(t, "alice")
		alice.addEmail("one@example.org", first, true)
		alice.addEmail("two@example.org", second, true)
		// Dendrite drops the address from the account, but leaves it bound.
		alice.do("POST", path("v3", "account", "3pid", "delete"), `{"medium":"email","address":"two@example.org"}`).ok()

		alice.deactivate().is(success)
		first.wantUnbinds(first.take(), home, alice, "one@example.org")
		second.wantUnbinds(second.take(), home, alice, "two@example.org")
	})

	t.Run("id_server chooses the server", func(t *testing.T) {
		alice := home.register(t, "alice")
		alice.addEmail("three@example.org", first, true)
		alice.deactivate(`"id_server":"` + second.host + `"`).is(success)
		first.wantUnbinds(first.take(), home, alice)
		second.wantUnbinds(second.take(), home, alice, "three@example.org")
	})

	t.Run("a server that the operator did not name is never contacted", func(t *testing.T) {
		alice := home.register(t, "alice")
		alice.addEmail("four@example.org", first, true)
		alice.deactivate(`"id_server":"` + unlisted.host + `"`).is(noSupport)
		unlisted.wantUnbinds(unlisted.take(), home, alice)
	})

	for _, erase := range []string{"false", "true"} {
		t.Run("an address that was never bound needs no unbinding, and is freed with erase "+erase, func(t *testing.T) {
			alice, bob, address := home.register(t, "alice"), home.register(t, "bob"), erase+"@example.org"
			alice.addEmail(address, first, false)
			alice.deactivate(`"erase":` + erase).is(success)
			first.wantUnbinds(first.take(), home, alice)
			eventually(t, func() error {
				r := bob.do("POST", path("v3", "account", "3pid"),
					fmt.Sprintf(`{"three_pid_creds":{"sid":%q,"client_secret":"s","id_server":%q}}`, address, first.host))
				return holds(r.status == 200, "the address is still taken: %s", r.Raw)
			})
		})
	}

	t.Run("an address that is removed from an account and was never bound is not kept", func(t *testing.T) {
		alice := home.register(t, "alice")
		alice.addEmail("seven@example.org", first, false)
		alice.do("POST", path("v3", "account", "3pid", "delete"), `{"medium":"email","address":"seven@example.org"}`).ok()
		st.awaitOnlyIn(t, "seven@example.org")
	})

	t.Run("an address from before the library may be bound anywhere", func(t *testing.T) {
		alice := home.register(t, "alice")
		must(st.dbs["users"].Exec(`INSERT INTO userapi_threepids VALUES ('five@example.org', 'email', $1, $2)`, alice.UserID.Localpart(), home.name))(t)
		alice.deactivate().is(noSupport)
		first.wantUnbinds(first.take(), home, alice)
	})

	t.Run("a server that is down blocks nothing, and is tried again", func(t *testing.T) {
		alice := home.register(t, "alice")
		alice.addEmail("six@example.org", first, true)
		first.setDown(true)
		alice.deactivate(`"erase":true`).is(noSupport)
		home.wantLocked(alice)
		first.setDown(false)
		var got []unbind
		eventually(t, func() error {
			got = first.take()
			return holds(len(got) > 0, "no second attempt")
		})
		first.wantUnbinds(got, home, alice, "six@example.org")
	})
}
