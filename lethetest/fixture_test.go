package lethetest_test

import (
	"crypto/rand"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// fixtureOf drives the in-memory host. A real host's fixture has the same shape,
// and calls its client API.
func fixtureOf(host *lethetest.Host, roomVersion string) lethetest.Fixture {
	return lethetest.Fixture{
		NewUser: func() lethetest.User {
			id, password := matrix.UserID("@"+strings.ToLower(rand.Text())+":example.org"), rand.Text()
			host.SetAccount(id, lethetest.Account{Password: password, DisplayName: "Someone"})
			return lethetest.User{ID: id, Password: password, Token: host.Login(id)}
		},
		Login:   func(user lethetest.User) string { return host.Login(user.ID) },
		NewRoom: func(creator matrix.UserID) matrix.RoomID { return host.CreateRoom(creator, roomVersion) },
		Send:    func(e matrix.Event) matrix.EventID { return host.Add(e).ID },
		SoftFail: func(e matrix.Event) matrix.EventID {
			e.SoftFailed = true
			return host.Add(e).ID
		},
		Sync: func(user lethetest.User, since string) []byte {
			w := httptest.NewRecorder()
			host.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/_matrix/client/v3/sync?access_token="+user.Token+"&since="+since, nil))
			if w.Code != http.StatusOK {
				return nil
			}
			return w.Body.Bytes()
		},
		Bind: func(user matrix.UserID, b deactivation.Binding) {
			account, _ := host.Account(user)
			account.Bindings = append(account.Bindings, b)
			host.SetAccount(user, account)
		},
		DisplayName: func(user matrix.UserID) string {
			account, _ := host.Account(user)
			return account.DisplayName
		},
		RemoteInvite: func(user matrix.UserID) matrix.RoomID {
			const inviter = "@someone:remote.example"
			return host.SetMembership(host.CreateRoom(inviter, roomVersion), inviter, user, matrix.Invite).Room
		},
	}
}
