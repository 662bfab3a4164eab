package sqlstore_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

func TestLookupConforms(t *testing.T) {
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) { lethetest.TestLookup(t, d.Store(t)) })
}

func hiding(t *testing.T, store sqlrig.Store, host *lethetest.Host) *lethe.Lethe {
	cfg := sqlrig.Config(store, host)
	cfg.Redaction.Hide, cfg.Redaction.Descendants = true, 1
	return sqlrig.Lethe(t, cfg)
}

func get(h http.Handler, path, token string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/_matrix/client/v3/"+path+"?access_token="+token, nil))
	return w
}

func TestOneRoundTripShowsWhatAnotherProcessHasJustDone(t *testing.T) {
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		const erased matrix.UserID = "@erased:example.org"
		var trips atomic.Int64
		host := lethetest.NewHost(sqlrig.ServerName)
		writer := hiding(t, d.Store(t), host)
		reader := hiding(t, d.StoreOn(t, d.Watched(t, func(context.Context, string) error {
			trips.Add(1)
			return nil
		})), host).Middleware(host)
		token := host.Login(sqlrig.Bob)
		read := func(path string, status int, want map[string]int) {
			t.Helper()
			trips.Store(0)
			w := get(reader, path, token)
			if w.Code != status || trips.Load() != 1 {
				t.Errorf("%s: status %d after %d round trips, want %d after one", path, w.Code, trips.Load(), status)
			}
			for word, n := range want {
				if got := strings.Count(w.Body.String(), word); got != n {
					t.Errorf("%s shows %q %d times, want %d", path, word, got, n)
				}
			}
		}

		var roots []redaction.Request
		for range 30 {
			room := host.CreateRoom(sqlrig.Alice, "11")
			root := sqlrig.Message(host, room, sqlrig.Alice, "root")
			host.Add(sqlrig.Reply(room, root))
			sqlrig.Message(host, room, erased, "private")
			host.SetMembership(room, sqlrig.Alice, sqlrig.Bob, matrix.Ban) // he may read, but never could as a member
			roots = append(roots, redaction.Request{Caller: matrix.Caller{User: sqlrig.Alice}, Room: room, Target: root, RelTypes: []string{"*"}})
		}
		first := "rooms/" + string(roots[0].Room) + "/messages"
		read("sync", 200, map[string]int{"m.thread": 30, "private": 30, "m.room.create": 30})
		read(first, 200, map[string]int{"m.thread": 1, "private": 1})

		sqlrig.Check(t, writer.Erasure.Erase(t.Context(), erased))
		read("sync", 200, map[string]int{"m.thread": 30, "private": 0})
		for _, req := range roots[:20] {
			_, err := writer.Redaction.Redact(t.Context(), req)
			sqlrig.Check(t, err)
		}
		read("sync", 200, map[string]int{"m.thread": 10})
		read(first, 200, map[string]int{"m.thread": 0, "private": 0, "m.room.create": 1})
		sqlrig.Check(t, writer.Membership.Forget(t.Context(), sqlrig.Bob, roots[0].Room))
		read("sync", 200, map[string]int{"m.room.create": 29})
		read(first, 403, nil)
	})
}

// withOldErasures is a host's store that knows of erasures from a table of its own.
type withOldErasures struct{ *sqlstore.Store }

func (withOldErasures) Erasures(context.Context, []matrix.UserID) ([]erasure.Erasure, error) {
	return []erasure.Erasure{{User: sqlrig.Alice, Until: 1 << 40}}, nil
}

func TestAStoreThatWrapsOursIsNotBypassed(t *testing.T) {
	host := lethetest.NewHost(sqlrig.ServerName)
	room := host.CreateRoom(sqlrig.Bob, "11")
	sqlrig.Message(host, room, sqlrig.Alice, "private")
	l := hiding(t, withOldErasures{sqlrig.New(t, sqlstore.SQLite).Store(t)}, host)
	if w := get(l.Middleware(host), "sync", host.Login(sqlrig.Bob)); w.Code != http.StatusOK || strings.Contains(w.Body.String(), "private") {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}
