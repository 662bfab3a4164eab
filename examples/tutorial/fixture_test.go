package main

import (
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/crypto/bcrypt"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/examples/tutorial/adapters"
	"github.com/lethe/lethe/examples/tutorial/homeserver"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

const (
	purgeAfter = 50 * time.Millisecond
	patience   = 30 * time.Second // a test that passes never waits it out
)

// A site is the homeserver in a test. It runs without lethe until start is called.
type site struct {
	t       *testing.T
	server  *homeserver.Server
	host    adapters.Host
	config  lethe.Config // takes effect at start
	router  *http.ServeMux
	handler http.Handler
	lethe   *lethe.Lethe
	stop    func()
}

func newSite(t *testing.T) *site {
	return openSite(t, homeserver.Config{Path: filepath.Join(t.TempDir(), "tutorial.db")})
}

func openSite(t *testing.T, cfg homeserver.Config) *site {
	cfg.Name, cfg.PasswordCost, cfg.GuessesPerMinute = "example.org", bcrypt.MinCost, 10_000
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	}
	server, err := homeserver.Open(t.Context(), cfg)
	check(t, err)
	t.Cleanup(func() { check(t, server.DB.Close()) })
	s := &site{t: t, server: server, host: adapters.Host{Server: server}, router: server.Router()}
	s.handler = s.router
	s.config, err = configure(t.Context(), s.host, purgeAfter)
	check(t, err)
	return s
}

// start connects lethe as the command does.
func (s *site) start() *site {
	var err error
	s.lethe, err = lethe.New(s.config)
	check(s.t, err)
	s.handler, s.stop = connect(s.t.Context(), s.lethe, s.host, s.router)
	s.t.Cleanup(s.stop)
	return s
}

// fixture sets the scene for lethetest's suites, through the client API.
func (s *site) fixture() lethetest.Fixture {
	tokens := map[matrix.UserID]string{}
	return lethetest.Fixture{
		NewUser: func() lethetest.User {
			user := s.register()
			tokens[user.ID] = user.Token
			return user
		},
		Login: func(user lethetest.User) string {
			return s.do("", "POST /login", loginOf(user)).Get("access_token").Str
		},
		NewRoom: func(creator matrix.UserID) matrix.RoomID { return s.createRoom(tokens[creator]) },
		Send: func(e matrix.Event) matrix.EventID {
			route := path("PUT /rooms/%s/send/%s/%s", e.Room, e.Type, rand.Text())
			if e.StateKey != nil {
				route = path("PUT /rooms/%s/state/%s/%s", e.Room, e.Type, *e.StateKey)
			}
			return s.do(tokens[e.Sender], route, string(e.Content)).eventID()
		},
		Sync: func(user lethetest.User, since string) []byte {
			if r := s.do(user.Token, "GET /sync?since="+since, ""); r.status == http.StatusOK {
				return []byte(r.Raw)
			}
			return nil
		},
		Bind: func(user matrix.UserID, b deactivation.Binding) {
			check(s.t, s.server.Exec(s.t.Context(), `INSERT INTO contacts VALUES (?, ?, ?, ?)`, user, b.Medium, b.Address, b.IDServer))
		},
		DisplayName: func(user matrix.UserID) string {
			return s.do("", path("GET /profile/%s/displayname", user), "").want(200).Get("displayname").Str
		},
		Lag: patience,
	}
}

func (s *site) register() lethetest.User {
	password := rand.Text()
	r := s.do("", "POST /register", fmt.Sprintf(`{"username":%q,"password":%q}`, strings.ToLower(rand.Text()), password)).want(200)
	return lethetest.User{ID: matrix.UserID(r.Get("user_id").Str), Password: password, Token: r.Get("access_token").Str}
}

// loginOf returns the body of a login, which also serves as a deactivation's auth.
func loginOf(user lethetest.User) string {
	return fmt.Sprintf(`{"type":"m.login.password","identifier":{"type":"m.id.user","user":%q},"password":%q}`, user.ID, user.Password)
}

func (s *site) createRoom(token string) matrix.RoomID {
	return matrix.RoomID(s.do(token, "POST /createRoom", "{}").want(200).Get("room_id").Str)
}

// publicRoom returns a room that its creator and the other users have joined.
func (s *site) publicRoom(creator lethetest.User, others ...lethetest.User) matrix.RoomID {
	room := s.createRoom(creator.Token)
	s.do(creator.Token, path("PUT /rooms/%s/state/m.room.join_rules/", room), `{"join_rule":"public"}`).want(200)
	for _, user := range others {
		s.do(user.Token, path("POST /rooms/%s/join", room), "{}").want(200)
	}
	return room
}

func (s *site) send(user lethetest.User, room matrix.RoomID, content string) response {
	return s.do(user.Token, path("PUT /rooms/%s/send/m.room.message/%s", room, rand.Text()), content)
}

func (s *site) say(user lethetest.User, room matrix.RoomID) matrix.EventID {
	return s.send(user, room, `{"body":"hello"}`).eventID()
}

func (s *site) reply(user lethetest.User, room matrix.RoomID, root matrix.EventID) matrix.EventID {
	return s.send(user, room, fmt.Sprintf(`{"body":"hello","m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, root)).eventID()
}

func (s *site) read(user lethetest.User, room matrix.RoomID, event matrix.EventID) response {
	return s.do(user.Token, path("GET /rooms/%s/event/%s", room, event), "")
}

// redacted looks for the redaction itself, since a hidden child is empty too.
func (s *site) redacted(user lethetest.User, room matrix.RoomID, event matrix.EventID) bool {
	return s.read(user, room, event).want(200).Get("unsigned.redacted_because").IsObject()
}

// A response is a status and a JSON body.
type response struct {
	gjson.Result
	t      *testing.T
	status int
}

// do makes a request. A route is a method, and a path below /_matrix/client/v3
// unless it starts with /_matrix.
func (s *site) do(token, route, body string) response {
	method, target, _ := strings.Cut(route, " ")
	if !strings.HasPrefix(target, "/_matrix") {
		target = "/_matrix/client/v3" + target
	}
	r, w := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	s.handler.ServeHTTP(w, r)
	return response{gjson.Parse(w.Body.String()), s.t, w.Code}
}

func (r response) want(status int) response {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("got %d %s, want %d", r.status, r.Raw, status)
	}
	return r
}

func (r response) eventID() matrix.EventID {
	r.t.Helper()
	return matrix.EventID(r.want(200).Get("event_id").Str)
}

// path is Sprintf with each argument escaped as a segment.
func path(format string, segments ...any) string {
	escaped := make([]any, len(segments))
	for i, segment := range segments {
		escaped[i] = url.PathEscape(fmt.Sprint(segment))
	}
	return fmt.Sprintf(format, escaped...)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}
