package lethe_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

func Example() {
	host := lethetest.NewHost("example.org") // in your server, your adapters

	l, err := lethe.New(lethe.Config{
		ServerName: "example.org",
		Store:      memstore.New(),
		HTTP:       clientapi.Config{Auth: host},
		Redaction:  &redaction.Config{Host: host},
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	handler := l.Middleware(host)
	host.Subscribe(l.OnEvent)
	go l.Run(ctx)

	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/_matrix/client/versions", nil))
	fmt.Println(w.Body)
	// Output: {"versions":["v1.18"],"unstable_features":{"org.matrix.msc3912":true,"com.beeper.msc4169":true}}
}

func TestNewNamesWhatIsMissing(t *testing.T) {
	for want, spoil := range map[string]func(*lethe.Config){
		"lethe: missing Config.ServerName, Config.Store": func(c *lethe.Config) { c.ServerName, c.Store = "", nil },
		"Config.ServerName must be a host name":          func(c *lethe.Config) { c.ServerName = "https://example.org" },
		"lethe: missing Config.HTTP.Auth":                func(c *lethe.Config) { c.HTTP = clientapi.Config{MaxResponse: 1} },
		"lethe: missing Config.AccountData.Store":        func(c *lethe.Config) { c.AccountData.Store = nil },
		"lethe: missing Config.Redaction.Host":           func(c *lethe.Config) { c.Redaction.Host = nil },
		"Config.Descendants is 9":                        func(c *lethe.Config) { c.Redaction.Descendants = 9 },
		"lethe: missing Config.Membership.Host":          func(c *lethe.Config) { c.Membership.Host = nil },
		"lethe: missing Config.Erasure.Host":             func(c *lethe.Config) { c.Erasure.Host = nil },
		"lethe: missing Config.Deactivation.Accounts, Config.Deactivation.Host": func(c *lethe.Config) {
			c.Deactivation.Accounts, c.Deactivation.Host = nil, nil
		},
		"needs Config.Erasure, or an Eraser of the host's own\nlethe: Config.Deactivation needs Config.Membership": func(c *lethe.Config) {
			c.Erasure, c.Membership = nil, nil
		},
	} {
		cfg := memrig.New(t).Config
		spoil(&cfg)
		if _, err := lethe.New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEachFeatureHasItsOwnSwitch(t *testing.T) {
	for want, off := range map[string]func(*lethe.Config){
		`{"org.matrix.msc3391":true,"org.matrix.msc3912":true,"com.beeper.msc4169":true}`: func(*lethe.Config) {},
		`{"org.matrix.msc3912":true,"com.beeper.msc4169":true}`:                           func(c *lethe.Config) { c.AccountData = nil },
		`{"org.matrix.msc3391":true}`:                                                     func(c *lethe.Config) { c.Redaction = nil },
	} {
		memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
			off(&r.Config)
			r.Restart()
			if got := r.Do("", "GET", "/_matrix/client/versions", "").OK().Get("unstable_features").Raw; got != want {
				t.Errorf("advertised %s, want %s", got, want)
			}
			// Deactivation uses those two features where they are on.
			room := r.Room(memrig.Alice)
			_, err := r.Deactivation.Deactivate(t.Context(), memrig.Alice, deactivation.Request{Erase: true})
			r.Must(err)
			if r.Settle(); !r.Forgotten(room, memrig.Alice) {
				t.Error("the room was not left and forgotten")
			}
		})
	}
}

// noStore panics on any call.
type noStore struct{ lethe.Store }

func TestTheHookCostsNothingForOrdinaryEvents(t *testing.T) {
	r := memrig.New(t)
	r.Config.Store, r.Config.Membership.AutoForget = noStore{}, true
	r.Restart()
	hook := func(e matrix.Event) {
		e.ID, e.Room, e.Sender = "$e", "!r:example.org", memrig.Alice
		r.Must(r.OnEvent(context.Background(), e))
	}
	for _, content := range []string{
		`{"msgtype":"m.text","body":"line\none, caf\u00e9, m.relates_to"}`,
		`{"body":"> quote\n\nreply","m.relates_to":{"m.in_reply_to":{"event_id":"$p"}}}`,
		`{"membership":"leave"}`,
	} {
		e := matrix.Event{Type: "m.room.message", Content: []byte(content)}
		if n := testing.AllocsPerRun(100, func() { hook(e) }); n != 0 {
			t.Errorf("%s: %v allocations", content, n)
		}
	}
	// Nor does what a database could choke on reach the store.
	hook(matrix.Event{Content: []byte(`{"m.relates_to":{"rel_type":"m.thread","event_id":"$\u0000"}}`)})
	hook(matrix.Event{Type: matrix.TypeMember, StateKey: new("@\x00:example.org"), Content: []byte(`{"membership":"invite"}`)})
	hook(matrix.Event{Type: matrix.TypeMember, StateKey: new("@\x00:example.org"), Content: []byte(`{"membership":"ban"}`)})
}

// withoutPositions is a host that has not read erasure's contract.
type withoutPositions struct{ erasure.Host }

func (h withoutPositions) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	events, err := h.Host.Events(ctx, room, ids)
	for i := range events {
		events[i].Position = 0
	}
	return events, err
}

func TestMistakesInWiringAreNotSilent(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var logged strings.Builder
		r.Config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
		wantLogged := func(want string) {
			t.Helper()
			if !strings.Contains(logged.String(), want) {
				t.Errorf("the log lacks %q: %s", want, &logged)
			}
			logged.Reset()
		}
		r.Config.Erasure.Host = withoutPositions{r.Host}
		r.Restart()
		wantLogged("Config.RateLimit is not set")

		reply := r.Relate(r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Alice, "hello"), memrig.Alice, "m.thread")
		room := reply.Room
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").Want(500, "M_UNKNOWN")
		wantLogged("no Position")

		reply.ID = ""
		r.Must(r.OnEvent(t.Context(), reply))
		wantLogged("needs the event's ID and Room")

		r.Config.ServerName, r.Config.Membership.AutoForget = "matrix.example.org", true
		r.Restart()
		r.Do(memrig.Bob, "POST", memrig.Path("rooms", room, "leave"), "").OK()
		wantLogged("not a user of Config.ServerName")
		r.Do(memrig.Bob, "POST", memrig.Path("account", "deactivate"), `{"auth":{"type":"m.login.password","password":"`+memrig.Password+`"}}`).Want(500, "M_UNKNOWN")
		wantLogged("not a user of Config.ServerName")
	})
}
