package lethetest_test

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/identity"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

func TestAccountDataStoreSuiteCatches(t *testing.T) {
	catches(t, "accountdata.Store", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) {
		if sync := f.Sync; h.mistake == "deletes the row, which sync never sees" {
			f.Sync = func(user lethetest.User, since string) []byte {
				return []byte(strings.ReplaceAll(string(sync(user, since)), `{"type":"org.example.synced","content":{}}`, ""))
			}
		}
		lethetest.TestAccountDataStore(t, h, f)
	}),
		flaw{"deletes the row, which sync never sees", "an incremental sync shows a deletion"},
		flaw{"skips a write that changes nothing", "an incremental sync shows a write that changes nothing"},
		flaw{"skips the deletion of nothing", "an incremental sync shows the deletion of a key that was never set"},
		flaw{"encodes content anew", "content comes back byte for byte"},
		flaw{"drops NUL", "content comes back byte for byte"},
		flaw{"fails on an unknown key", "a key that was never put"},
		flaw{"lists only global data", "user, room and type each tell keys apart"},
		flaw{"lists 100 entries", "AllAccountData yields every entry"},
	)
}

func (h brokenHost) AccountData(ctx context.Context, key accountdata.Key) (json.RawMessage, error) {
	content, err := h.Host.AccountData(ctx, key)
	if h.mistake == "fails on an unknown key" && content == nil {
		err = errors.New("no rows in result set")
	}
	return content, err
}

func (h brokenHost) PutAccountData(ctx context.Context, e accountdata.Entry) error {
	switch old, _ := h.AccountData(ctx, e.Key); {
	case h.mistake == "skips a write that changes nothing" && string(old) == string(e.Content),
		h.mistake == "skips the deletion of nothing" && old == nil && accountdata.IsTombstone(e.Content):
		return nil
	case h.mistake == "encodes content anew":
		e.Content, _ = json.Marshal(e.Content)
	case h.mistake == "drops NUL":
		e.Content = []byte(strings.ReplaceAll(string(e.Content), `\u0000`, ""))
	}
	return h.Host.PutAccountData(ctx, e)
}

func (h brokenHost) AllAccountData(ctx context.Context, user matrix.UserID) iter.Seq2[accountdata.Entry, error] {
	return edited(h.Host.AllAccountData(ctx, user), func(entries []accountdata.Entry) []accountdata.Entry {
		if h.mistake == "lists 100 entries" {
			return first(100, entries)
		}
		return slices.DeleteFunc(entries, func(e accountdata.Entry) bool { return h.mistake == "lists only global data" && e.Room != "" })
	})
}

func TestAccountsSuiteCatches(t *testing.T) {
	catches(t, "deactivation.Accounts", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestAccounts(t, h, h, f) }),
		flaw{"leaves tokens alive", "Lock ends every token"},
		flaw{"only logs out", "Lock ends logging in"},
		flaw{"leaves rooms when it locks", "Lock leaves no room"},
		flaw{"sends the empty profile into rooms", "EraseData sends nothing"},
		flaw{"sends nothing for a locked user", "a locked user's leaves"},
		flaw{"fails without a profile", "each method succeeds"},
		flaw{"erases nothing", "Bindings has each"},
		flaw{"erases nothing", "EraseData removes the user's profile"},
	)
}

func (h brokenHost) moveEverywhere(ctx context.Context, user matrix.UserID, m matrix.Membership) {
	rooms, _ := seq.Collect(h.Rooms(ctx, user))
	for _, room := range rooms {
		h.SetMembership(room.ID, user, user, m)
	}
}

func (h brokenHost) Lock(ctx context.Context, user matrix.UserID) error {
	switch account, _ := h.Account(user); h.mistake {
	case "leaves tokens alive":
		account.Locked = true
		h.SetAccount(user, account)
		return nil
	case "only logs out":
		defer h.SetAccount(user, account)
	case "leaves rooms when it locks":
		h.moveEverywhere(ctx, user, matrix.Leave)
	}
	return h.Host.Lock(ctx, user)
}

func (h brokenHost) EraseData(ctx context.Context, user matrix.UserID) error {
	switch account, _ := h.Account(user); {
	case h.mistake == "erases nothing":
		return nil
	case h.mistake == "fails without a profile" && account.DisplayName == "":
		return errors.New("no rows in result set")
	case h.mistake == "sends the empty profile into rooms":
		h.moveEverywhere(ctx, user, matrix.Join)
	}
	return h.Host.EraseData(ctx, user)
}

func TestPasswordsSuiteCatches(t *testing.T) {
	catches(t, "deactivation.Passwords", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestPasswords(t, h, h, f) }),
		flaw{"knows no localparts", "the password proves the user"},
		flaw{"fails on a wrong password", "a wrong password"},
		flaw{"ignores the server name", "an identifier that names no account"},
		flaw{"passes NUL to its database", "an identifier that names no account"},
		flaw{"only logs out", "a locked account's password"},
	)
}

func (h brokenHost) CheckPassword(ctx context.Context, id deactivation.Identifier, password string) (matrix.UserID, error) {
	switch {
	case h.mistake == "knows no localparts" && !strings.HasPrefix(id.User, "@"):
		return "", nil
	case h.mistake == "ignores the server name":
		id.User, _, _ = strings.Cut(strings.TrimPrefix(id.User, "@"), ":")
	case h.mistake == "passes NUL to its database" && strings.Contains(id.User, "\x00"):
		return "", errors.New("invalid byte sequence")
	}
	user, err := h.Host.CheckPassword(ctx, id, password)
	if h.mistake == "fails on a wrong password" && user == "" {
		err = errors.New("wrong password")
	}
	return user, err
}

func TestInteractiveAuthSuiteCatches(t *testing.T) {
	catches(t, "deactivation.Verifier", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) {
		lethetest.TestInteractiveAuth(t, h, answerWithPassword, f)
	}),
		flaw{"takes the token for proof", "a request without auth gets a challenge"},
		flaw{"takes anyone's password for the caller's", "another user's credentials"},
		flaw{"takes any auth object for proof", "an auth object without credentials"},
		flaw{"proves nobody", "completing a flow"},
	)
}

func (h brokenHost) Verify(ctx context.Context, caller matrix.Caller, auth json.RawMessage) (matrix.UserID, error) {
	user, err := deactivation.PasswordAuth(h.Host).Verify(ctx, caller, auth)
	switch {
	case h.mistake == "takes the token for proof",
		h.mistake == "takes anyone's password for the caller's" && err == nil,
		h.mistake == "takes any auth object for proof" && auth != nil:
		return caller.User, nil
	case h.mistake == "proves nobody":
		return "", err
	}
	return user, err
}

func TestTokenAuthSuiteCatches(t *testing.T) {
	catches(t, "clientapi.Authenticator", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestTokenAuth(t, h, f) }),
		flaw{"names no device", "a token stands for its user"},
		flaw{"reads the body as a form", "a token stands for its user"},
		flaw{"ignores the query", "a token in the query"},
		flaw{"fails without a token", "no token is the zero Caller"},
		flaw{"takes a bad token for none", "an unknown token is 401"},
		flaw{"trusts user_id", "user_id lets no ordinary user"},
	)
}

func (h brokenHost) Authenticate(r *http.Request) (matrix.Caller, error) {
	if h.mistake == "ignores the query" {
		r.URL.RawQuery = ""
	}
	caller, err := h.Host.Authenticate(r)
	switch {
	case h.mistake == "names no device":
		caller.Device = ""
	case h.mistake == "reads the body as a form":
		r.FormValue("access_token")
	case h.mistake == "fails without a token" && caller.User == "":
		err = matrix.Errorf(401, "M_UNKNOWN_TOKEN", "no token")
	case h.mistake == "takes a bad token for none":
		err = nil
	case h.mistake == "trusts user_id" && r.URL.Query().Has("user_id"):
		caller.User = matrix.UserID(r.URL.Query().Get("user_id"))
	}
	return caller, err
}

type brokenUnbinder struct {
	deactivation.Unbinder
	mistake string
}

func (u brokenUnbinder) Unbind(ctx context.Context, user matrix.UserID, b deactivation.Binding) error {
	switch u.mistake {
	case "does nothing":
		return nil
	case "ignores its context":
		ctx = context.WithoutCancel(ctx)
	}
	switch err := u.Unbinder.Unbind(ctx, user, b); {
	case err != nil && u.mistake == "retries everything":
		return errors.New(err.Error())
	case err != nil && u.mistake == "retries nothing":
		return errors.Join(err, matrix.ErrPermanent)
	case err != nil && u.mistake == "quotes the address":
		return fmt.Errorf("unbinding %s: %w", b.Address, err)
	default:
		return err
	}
}

// This suite uses sockets, so it cannot run on the clock of catches.
func TestUnbinderSuiteCatches(t *testing.T) {
	suite := func(t testing.TB, mistake string) {
		roots := x509.NewCertPool()
		client, err := identity.New(identity.Config{
			ServerName: "example.org", KeyID: "ed25519:a", Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
			RootCAs: roots, Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")},
		})
		if err != nil {
			t.Fatalf("%v", err)
		}
		lethetest.TestUnbinder(t, brokenUnbinder{client, mistake}, func(h http.Handler) string {
			server := httptest.NewTLSServer(h)
			t.Cleanup(server.Close)
			roots.AddCert(server.Certificate())
			return server.Listener.Addr().String()
		})
	}
	t.Run("no mistake", func(t *testing.T) { suite(t, "") })
	for _, f := range []flaw{
		{"does nothing", "Unbind posts the user"},
		{"retries everything", "a server that refuses"},
		{"retries nothing", "a server that is busy"},
		{"quotes the address", "no error holds the address"},
		{"ignores its context", "Unbind returns when its context ends"},
	} {
		t.Run(f.mistake, func(t *testing.T) {
			t.Parallel()
			f.mustBeAmong(t, "deactivation.Unbinder", failuresOf(t, func(t testing.TB) { suite(t, f.mistake) }))
		})
	}
}
