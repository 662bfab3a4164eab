package sqlstore_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

func TestAnAdministratorIsToldOfAMissingMigration(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		const root, early, late = "@root:example.org", "@early:example.org", "@late:example.org"
		sqlrig.Exec(t, d.Pool(t), migrations(t, d, "")[0].SQL)
		store, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: d.Pool(t), Dialect: d.Dialect, SkipMigrations: true})
		sqlrig.Check(t, err)
		host := lethetest.NewHost("example.org")
		host.SetAccount(root, lethetest.Account{Admin: true})
		host.CreateRoom(early, "11")
		host.CreateRoom(late, "11")
		l := sqlrig.Lethe(t, lethe.Config{
			ServerName: "example.org", Store: store, HTTP: clientapi.Config{Auth: host}, Admin: &adminapi.Config{},
			Redaction:    &redaction.Config{Host: host, EventsBy: host.EventsBy, RoomsOf: host.RoomsOf},
			Membership:   &membership.Config{Host: host},
			Erasure:      &erasure.Config{Host: host},
			Deactivation: &deactivation.Config{Host: host, Accounts: host},
		})
		token := host.Login(root)
		want := func(method, path string, status int, words string) {
			t.Helper()
			r, w := httptest.NewRequestWithContext(t.Context(), method, path, strings.NewReader(`{"rooms":[]}`)), httptest.NewRecorder()
			r.Header.Set("Authorization", "Bearer "+token)
			if l.Middleware(http.NotFoundHandler()).ServeHTTP(w, r); w.Code != status || !strings.Contains(w.Body.String(), words) {
				t.Errorf("%s %s: got %d %s, want %d with %q", method, path, w.Code, w.Body, status, words)
			}
		}
		deactivate := func(user, progress string) {
			t.Helper()
			want("POST", "/_synapse/admin/v1/deactivate/"+user, 200, "success")
			sqlrig.Finish(t, l, store)
			want("GET", "/_lethe/admin/v1/deactivations/"+user, 200, progress)
		}
		want("GET", "/_lethe/admin/v1/metrics", 501, "needs migration 2")
		want("GET", "/_lethe/admin/v1/job_counts", 501, "needs migration 2")
		want("POST", "/_synapse/admin/v1/user/"+early+"/redact", 501, "needs migration 2")
		want("GET", "/_synapse/admin/v1/user/redact_status/x", 501, "needs migration 2")
		deactivate(early, `"phase":"done","rooms_pending":0,"rooms_total":0`)

		sqlrig.Exec(t, d.Pool(t), migrations(t, d, "")[1].SQL)
		want("GET", "/_lethe/admin/v1/job_counts", 200, "kinds")
		deactivate(late, `"phase":"done","rooms_pending":0,"rooms_total":1`)
	})
}
