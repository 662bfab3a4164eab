package sqlstore_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

const erasedWords = "words to erase"

// A request needs the store, and gets status from a healthy one.
type request struct {
	name, method, path, body string
	status                   int
}

// A site is a server on which Alice is erased, and on which Bob, who came after
// that, has account data, a forgotten room and a thread.
type site struct {
	lethe    *lethe.Lethe
	handler  http.Handler
	token    string
	requests []request
}

func newSite(t *testing.T, store *sqlstore.Store) site {
	host := lethetest.NewHost(sqlrig.ServerName)
	cfg := sqlrig.Config(store, host)
	cfg.Deactivation.SkipAuth = func(matrix.Caller) bool { return true }
	l := sqlrig.Lethe(t, cfg)
	s := site{lethe: l, handler: l.Middleware(host), token: host.Login(sqlrig.Bob)}

	room, forgotten, left := host.CreateRoom(sqlrig.Alice, "11"), host.CreateRoom(sqlrig.Bob, "11"), host.CreateRoom(sqlrig.Bob, "11")
	erased := sqlrig.Message(host, room, sqlrig.Alice, erasedWords)
	sqlrig.Check(t, only(l.Deactivation.Deactivate(t.Context(), sqlrig.Alice, deactivation.Request{Erase: true})))
	host.SetMembership(room, sqlrig.Bob, sqlrig.Bob, matrix.Join)
	root := sqlrig.Message(host, room, sqlrig.Bob, "the root")
	host.SetMembership(forgotten, sqlrig.Bob, sqlrig.Bob, matrix.Leave)
	host.SetMembership(left, sqlrig.Bob, sqlrig.Bob, matrix.Leave)
	sqlrig.Check(t, l.Membership.Forget(t.Context(), sqlrig.Bob, forgotten))

	data, in := "/user/"+string(sqlrig.Bob)+"/account_data/", func(r matrix.RoomID) string { return "/rooms/" + string(r) }
	s.requests = []request{
		{"setting account data", "PUT", data + "kept", `{"a":1}`, 200},
		{"getting it", "GET", data + "kept", "", 200},
		{"getting what was never set", "GET", data + "absent", "", 404},
		{"deleting it", "DELETE", data + "gone", "", 200},
		{"syncing", "GET", "/sync", "", 200},
		{"reading an erased user's room", "GET", in(room) + "/messages", "", 200},
		{"reading their event", "GET", in(room) + "/event/" + string(erased), "", 200},
		{"reading a forgotten room", "GET", in(forgotten) + "/messages", "", 403},
		{"forgetting", "POST", in(left) + "/forget", "", 200},
		{"redacting a thread", "PUT", in(room) + "/redact/" + string(root) + "/txn", `{"with_rel_types":["*"]}`, 200},
		{"deactivating", "POST", "/account/deactivate", "", 200},
	}
	return s
}

// expect makes a request, which must get a status, and never erased words or
// the database's own.
func (s site) expect(ctx context.Context, t *testing.T, r request, status int) {
	t.Helper()
	req, w := httptest.NewRequestWithContext(ctx, r.method, "/_matrix/client/v3"+r.path, strings.NewReader(r.body)), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+s.token)
	s.handler.ServeHTTP(w, req)
	if body := w.Body.String(); w.Code != status || strings.Contains(body, erasedWords) || strings.Contains(body, "sqlstore") {
		t.Errorf("%s: got %d %s, want %d", r.name, w.Code, body, status)
	}
}

func TestAStoreThatIsDownGivesErrorsAndThenRecovers(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		var down atomic.Bool
		s := newSite(t, d.StoreOn(t, d.Watched(t, func(context.Context, string) error {
			if down.Load() {
				return errors.New("connection refused")
			}
			return nil
		})))
		for _, r := range s.requests {
			down.Store(true)
			s.expect(t.Context(), t, r, 500)
			reply := sqlrig.Reply(busyRoom, "$root")
			if reply.ID = "$reply"; s.lethe.OnEvent(t.Context(), reply) == nil {
				t.Error("the event hook took a relation without reading the orders")
			}
			down.Store(false)
			s.expect(t.Context(), t, r, r.status)
		}
	})
}

func TestAWriteThatCannotCommitIsNo200(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		var full atomic.Bool
		s := newSite(t, d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
			if full.Load() && statement == "COMMIT" {
				return errors.New("the disk is full")
			}
			return nil
		})))
		for _, r := range s.requests {
			if r.method != "GET" {
				full.Store(true)
				s.expect(t.Context(), t, r, 500)
				full.Store(false)
			}
			s.expect(t.Context(), t, r, r.status)
		}
	})
}

func TestAStoreThatIsLockedGivesErrorsAndThenRecovers(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		switch d.Driver {
		case "sqlite":
			d.DSN = file(d) + "?_pragma=synchronous(OFF)" // without WAL, a lock keeps readers out too
		case "postgres":
			// lib/pq asks the server to cancel once, and waits on if that came early.
			configure(t, d, "lock_timeout = '500ms'")
		}
		db := d.Pool(t)
		s, lock := newSite(t, d.StoreOn(t, db)), "SELECT 1"
		if d.Dialect == sqlstore.PostgreSQL {
			lock = "LOCK TABLE " + strings.Join(d.Tables(t, db), ", ")
		}
		release := hold(t, d, lock)
		for _, r := range s.requests {
			ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
			s.expect(ctx, t, r, 500)
			cancel()
		}
		release()
		for _, r := range s.requests {
			s.expect(t.Context(), t, r, r.status)
		}
	})
}
