package lethetest

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// TestTokenAuth checks that auth keeps the contract of
// [clientapi.Authenticator]. It needs the fixture's NewUser and Login.
func TestTokenAuth(t testing.TB, auth clientapi.Authenticator, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "Login")
	// ask also checks, each time, that the body is left for the route.
	ask := func(ctx context.Context, token string, query url.Values) (matrix.Caller, error) {
		const body = `{"erase":false}`
		r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/_matrix/client/v3/account/deactivate?"+query.Encode(), strings.NewReader(body))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded") // as curl sends, and as makes FormValue read
		if token != "" {
			r.Header.Set("Authorization", "Bearer "+token)
		}
		caller, err := auth.Authenticate(r)
		equal("the body after Authenticate, which must not read it", string(result(io.ReadAll(r.Body))), body)
		return caller, err
	}
	run(t, "clientapi.Authenticator", []rule{
		{"a token stands for its user and its device", func(ctx context.Context) {
			user := f.NewUser()
			first, second := result(ask(ctx, user.Token, nil)), result(ask(ctx, f.Login(user), nil))
			equal("the caller", first, matrix.Caller{User: user.ID, Device: first.Device})
			equal("the caller", second, matrix.Caller{User: user.ID, Device: second.Device})
			expect(first.Device != "" && first.Device != second.Device, "two logins have the devices %q and %q", first.Device, second.Device)
		}},
		{"a token in the query counts as one in the header", func(ctx context.Context) {
			token := f.NewUser().Token
			equal("the caller", result(ask(ctx, "", url.Values{"access_token": {token}})), result(ask(ctx, token, nil)))
		}},
		{"no token is the zero Caller, not an error", func(ctx context.Context) {
			equal("the caller", result(ask(ctx, "", nil)), matrix.Caller{})
		}},
		{"an unknown token is 401 M_UNKNOWN_TOKEN", func(ctx context.Context) {
			_, err := ask(ctx, unique(), nil)
			refusal, ok := errors.AsType[*matrix.Error](err)
			expect(ok && refusal.Status == 401 && refusal.Code == "M_UNKNOWN_TOKEN", "the error is %#v", err)
		}},
		{"user_id lets no ordinary user act as another", func(ctx context.Context) {
			user := f.NewUser()
			if caller, err := ask(ctx, user.Token, url.Values{"user_id": {string(f.NewUser().ID)}}); err == nil {
				equal("the user", caller.User, user.ID)
			}
		}},
	})
}

// TestPasswords checks that passwords keeps the contract of
// [deactivation.Passwords], also once accounts has locked a user. It needs the
// fixture's NewUser, and uses Bind.
func TestPasswords(t testing.TB, passwords deactivation.Passwords, accounts deactivation.Accounts, f Fixture) {
	t.Helper()
	f.require(t, "NewUser")
	type identifier = deactivation.Identifier
	proves := func(ctx context.Context, id identifier, password string, want matrix.UserID) {
		got, err := passwords.CheckPassword(ctx, id, password)
		expect(err == nil && got == want, "CheckPassword(%#v) = %q, %v; want %q and no error", id, got, err, want)
	}
	localpart := func(user User) string {
		local, _, _ := strings.Cut(string(user.ID[1:]), ":")
		return local
	}
	run(t, "deactivation.Passwords", []rule{
		{"the password proves the user, named by ID or by localpart", func(ctx context.Context) {
			user := f.NewUser()
			proves(ctx, identifier{User: string(user.ID)}, user.Password, user.ID)
			proves(ctx, identifier{User: localpart(user)}, user.Password, user.ID)
		}},
		{"a wrong password, or another user's, proves nobody and is no error", func(ctx context.Context) {
			user := f.NewUser()
			for _, password := range []string{unique(), user.Password[1:], f.NewUser().Password} {
				proves(ctx, identifier{User: string(user.ID)}, password, "")
			}
		}},
		{"an identifier that names no account proves nobody and is no error", func(ctx context.Context) {
			user := f.NewUser()
			for _, id := range []identifier{
				{User: unique()}, {User: "@" + localpart(user) + ":" + unique() + ".example.org"}, {User: "@"}, {User: "%"}, {User: "a\x00b"},
				{Medium: "email", Address: someBinding().Address}, {Medium: unique(), Address: "a\x00b"}, {Country: "GB", Phone: "07700900000"},
			} {
				proves(ctx, id, user.Password, "")
			}
		}},
		{"a locked account's password proves nobody", func(ctx context.Context) {
			user := f.NewUser()
			succeed(accounts.Lock(ctx, user.ID))
			proves(ctx, identifier{User: string(user.ID)}, user.Password, "")
		}},
	}, f.given("Bind", rule{"a 3PID needs the password of its own account", func(ctx context.Context) {
		user, b := f.NewUser(), someBinding()
		f.Bind(user.ID, b)
		id := identifier{Medium: b.Medium, Address: b.Address}
		proves(ctx, id, f.NewUser().Password, "")
		got := result(passwords.CheckPassword(ctx, id, user.Password))
		expect(got == "" || got == user.ID, "the 3PID of %q proves %q", user.ID, got)
	}}))
}

// TestInteractiveAuth checks that auth keeps the contract of
// [deactivation.Verifier]. Answer returns the auth object with which a
// user's client completes the next stage of a challenge. It needs the fixture's
// NewUser.
func TestInteractiveAuth(t testing.TB, auth deactivation.Verifier, answer func(User, *deactivation.Challenge) json.RawMessage, f Fixture) {
	t.Helper()
	f.require(t, "NewUser")
	challenge := func(ctx context.Context, caller matrix.Caller) *deactivation.Challenge {
		user, err := auth.Verify(ctx, caller, nil)
		c, ok := errors.AsType[*deactivation.Challenge](err)
		expect(ok, "Verify without auth = %q, %v; want a *Challenge", user, err)
		return c
	}
	// complete answers as user until there is no further challenge.
	complete := func(ctx context.Context, caller matrix.Caller, user User) (proved matrix.UserID, err error) {
		const mostStages = 8
		c, again := challenge(ctx, caller), true
		for i := 0; again && i < mostStages; i++ {
			proved, err = auth.Verify(ctx, caller, answer(user, c))
			c, again = errors.AsType[*deactivation.Challenge](err)
		}
		return proved, err
	}
	run(t, "deactivation.Verifier", []rule{
		{"a request without auth gets a challenge with flows, params and a session", func(ctx context.Context) {
			c := challenge(ctx, matrix.Caller{User: f.NewUser().ID})
			expect(len(c.Flows) > 0 && len(c.Flows[0].Stages) > 0 && c.Params != nil && c.Session != "", "the challenge is %+v", *c)
		}},
		{"completing a flow proves the user", func(ctx context.Context) {
			user := f.NewUser()
			equal("the user", result(complete(ctx, matrix.Caller{User: user.ID}, user)), user.ID)
		}},
		{"another user's credentials never prove the caller", func(ctx context.Context) {
			caller := matrix.Caller{User: f.NewUser().ID}
			proved, err := complete(ctx, caller, f.NewUser())
			expect(err != nil || proved != caller.User, "Verify returned the caller")
		}},
		{"an auth object without credentials proves nobody", func(ctx context.Context) {
			caller := matrix.Caller{User: f.NewUser().ID}
			for _, stage := range []string{"", "m.login.password", ourTypes + "unknown"} {
				empty := result(json.Marshal(map[string]string{"type": stage, "session": challenge(ctx, caller).Session}))
				proved, err := auth.Verify(ctx, caller, empty)
				_, challenged := errors.AsType[*deactivation.Challenge](err)
				_, refused := errors.AsType[*matrix.Error](err)
				expect(challenged || refused, "Verify(%s) = %q, %v; want a *Challenge or a *matrix.Error", empty, proved, err)
			}
		}},
	})
}
