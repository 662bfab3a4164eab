package deactivation_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

const path = "/_matrix/client/v3/account/deactivate"

// body has alice's password, with more keys in auth and beside it.
func body(inAuth, beside string) string {
	return fmt.Sprintf(`{"auth":{"type":"m.login.password","password":%q%s}%s}`, memrig.Password, inAuth, beside)
}

func deactivate(r *memrig.Rig, beside string) memrig.Response {
	return r.Do(memrig.Alice, "POST", path, body("", beside))
}

func progress(r *memrig.Rig, user matrix.UserID) (deactivation.Progress, bool) {
	p, ok, err := r.Deactivation.Progress(context.Background(), user)
	r.Must(err)
	return p, ok
}

func wantUntouched(t *testing.T, r *memrig.Rig) {
	t.Helper()
	for _, user := range []matrix.UserID{memrig.Alice, memrig.Bob} {
		account, _ := r.Host.Account(user)
		if _, deactivated := progress(r, user); deactivated || account.Locked || len(r.Jobs(queue.Filter{})) > 0 {
			t.Errorf("%s was touched", user)
		}
	}
}

func TestAnIncompleteRequestIsChallenged(t *testing.T) {
	for _, tc := range []struct {
		name       string
		as         matrix.UserID
		body, code string
	}{
		{"an empty body", memrig.Alice, ``, ""},
		{"no auth", memrig.Alice, `{"erase":true}`, ""},
		{"null auth", memrig.Alice, `{"auth":null}`, ""},
		{"only a session", memrig.Alice, `{"auth":{"session":"s"}}`, ""},
		{"no token", "", `{}`, ""},
		{"a wrong password", memrig.Alice, body(`,"password":"wrong"`, ""), "M_FORBIDDEN"},
		{"no password", memrig.Alice, body(`,"password":null`, ""), "M_FORBIDDEN"},
		{"an unknown user", "", body(`,"user":"nobody"`, ""), "M_FORBIDDEN"},
		{"no token and no user", "", body("", ""), "M_FORBIDDEN"},
		{"a stage that is not offered", memrig.Alice, `{"auth":{"type":"m.login.dummy"}}`, "M_UNRECOGNIZED"},
	} {
		memrig.Case(t, tc.name, func(t *testing.T, r *memrig.Rig) {
			got := r.Do(tc.as, "POST", path, tc.body).Want(401, tc.code)
			if got.Get("flows").Raw != `[{"stages":["m.login.password"]}]` || got.Get("params").Raw != "{}" || got.Get("session").Str == "" {
				t.Errorf("the challenge is %s", got.Body)
			}
			wantUntouched(t, r)
		})
	}
}

func TestRefusalsChangeNothing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Serve(memrig.Request("stale", "POST", path, body(`,"user":"alice"`, ""))).Want(401, "M_UNKNOWN_TOKEN")
		r.Do(memrig.Alice, "POST", path, body(`,"user":"bob"`, "")).Want(403, "M_FORBIDDEN")
		r.Do(memrig.Alice, "POST", path, body(`,"identifier":"alice"`, "")).Want(400, "M_BAD_JSON")
		for _, idServer := range []string{"https://id.example", "user@id.example", "id.example/a?b", "id.example/\r\nX: y", "/path"} {
			deactivate(r, fmt.Sprintf(`,"id_server":%q`, idServer)).Want(400, "M_INVALID_PARAM")
		}
		r.Host.SetAccount("@guest:example.org", lethetest.Account{Guest: true, Password: memrig.Password})
		r.Serve(memrig.Request(r.Host.Login("@guest:example.org"), "POST", path, body("", ""))).Want(403, "M_GUEST_ACCESS_FORBIDDEN")
		if _, err := r.Deactivation.Deactivate(t.Context(), memrig.Remote, deactivation.Request{}); err == nil {
			t.Error("a remote user was deactivated")
		}

		r.Config.Deactivation.Veto = func(_ context.Context, user matrix.UserID) error {
			return matrix.Errorf(403, "M_USER_SUSPENDED", "%s is under review", user)
		}
		r.Restart()
		deactivate(r, "").Want(403, "M_USER_SUSPENDED")

		r.Config.HTTP.RateLimit = func(_ *http.Request, _ matrix.Caller, action clientapi.Action) time.Duration {
			return map[clientapi.Action]time.Duration{clientapi.Deactivate: time.Second}[action]
		}
		r.Restart()
		r.Do("", "POST", path, body(`,"user":"alice"`, "")).Want(429, "M_LIMIT_EXCEEDED")
		wantUntouched(t, r)
	})
}

func TestWithoutATokenTheCredentialsNameTheAccount(t *testing.T) {
	for _, identifier := range []string{
		`,"identifier":{"type":"m.id.user","user":"alice"}`,
		`,"identifier":{"type":"m.id.user","user":"@alice:example.org"}`,
		`,"identifier":{"type":"m.id.thirdparty","medium":"email","address":"alice@example.org"}`,
		`,"user":"alice"`,
		`,"medium":"email","address":"alice@example.org"`,
	} {
		memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
			bind(r, email(""))
			r.Do("", "POST", path, body(identifier, "")).OK()
			if _, ok := progress(r, memrig.Alice); !ok {
				t.Errorf("%s: not deactivated", identifier)
			}
		})
	}
}

func TestEraseMayBeTickedAfterTheChallenge(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		session := r.Do(memrig.Alice, "POST", path, `{"erase":false}`).Want(401, "").Get("session").Raw
		if got := r.Do(memrig.Alice, "POST", path, body(`,"password":"x","session":`+session, "")).Get("session").Raw; got != session {
			t.Errorf("a failed attempt changed the session to %s", got)
		}
		r.Restart()
		r.Do(memrig.Alice, "POST", path, body(`,"session":`+session, `,"erase":true`)).OK()
		if p, _ := progress(r, memrig.Alice); !p.Erase {
			t.Error("not erased")
		}
	})
}

func TestTheHostMayWaiveAuthentication(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.SkipAuth = func(c matrix.Caller) bool { return c.User != memrig.Bob }
		r.Restart()
		r.Do(memrig.Bob, "POST", path, "").Want(401, "")
		r.Do("", "POST", path, "").Want(401, "")
		r.Do(memrig.Alice, "POST", path, "").OK()
	})
}

type singleSignOn struct{}

func (singleSignOn) Verify(_ context.Context, _ matrix.Caller, auth json.RawMessage) (matrix.UserID, error) {
	if auth == nil {
		return "", &deactivation.Challenge{Flows: []deactivation.Flow{{Stages: []string{"m.login.sso"}}}, Session: "s"}
	}
	return memrig.Alice, nil
}

func TestAHostsOwnFlowIsHeldToTheToken(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.Auth = singleSignOn{}
		r.Restart()
		if got := r.Do(memrig.Alice, "POST", path, "").Want(401, "").Body.String(); got != `{"flows":[{"stages":["m.login.sso"]}],"params":{},"session":"s"}` {
			t.Errorf("the challenge is %s", got)
		}
		r.Do(memrig.Bob, "POST", path, `{"auth":{}}`).Want(403, "M_FORBIDDEN")
		r.Do(memrig.Alice, "POST", path, `{"auth":{}}`).OK()
	})
}

func TestAnAccountThatDoesNotExistIsRefused(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		const typo = "@typo:example.org"
		r.Config.Deactivation.Exists = r.Host.Exists
		r.Restart()
		_, err := r.Deactivation.Deactivate(t.Context(), typo, deactivation.Request{Erase: true})
		if refusal, ok := errors.AsType[*matrix.Error](err); !ok || refusal.Status != 404 || refusal.Code != "M_NOT_FOUND" {
			t.Errorf("got %v", err)
		}
		wantUntouched(t, r)
		r.Host.Login(typo)
		room := r.Room(typo)
		if r.Settle(); r.Member(room, typo).Membership() != matrix.Join {
			t.Error("whoever registered the name was made to leave")
		}

		deactivate(r, "").OK()
		r.Config.Deactivation.Exists = func(context.Context, matrix.UserID) (bool, error) { return false, nil }
		r.Restart()
		if _, err := r.Deactivation.Deactivate(t.Context(), memrig.Alice, deactivation.Request{Erase: true}); err != nil {
			t.Errorf("asking again, after the host has dropped the account: %v", err)
		}
	})
}

func TestWithoutAuthOnlyTheHostDeactivates(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.Auth = nil
		r.Config.Deactivation.SkipAuth = func(c matrix.Caller) bool { return c.User == memrig.Bob }
		r.Restart()
		deactivate(r, "").Want(403, "M_FORBIDDEN")
		r.Do("", "POST", path, body(`,"user":"alice"`, "")).Want(403, "M_FORBIDDEN")
		wantUntouched(t, r)
		r.Do(memrig.Bob, "POST", path, "").OK()
	})
}
