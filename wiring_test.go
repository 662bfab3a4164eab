package lethe_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
)

func TestAccountDataAloneNeedsNoStore(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config = lethe.Config{ServerName: r.Config.ServerName, HTTP: r.Config.HTTP, AccountData: r.Config.AccountData}
		r.Restart()
		path := memrig.Path("user", memrig.Alice, "account_data", "org.example")
		r.Do(memrig.Alice, "PUT", path, `{"a":1}`).OK()
		r.Do(memrig.Alice, "DELETE", path, "").OK()
		r.Do(memrig.Alice, "GET", path, "").Want(404, "M_NOT_FOUND")

		ctx, stop := context.WithTimeout(t.Context(), time.Hour)
		defer stop()
		if r.Run(ctx); ctx.Err() == nil {
			t.Error("Run returned before its context ended")
		}
	})
}

func TestHTTPIsNeededOnlyForTheMiddleware(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.HTTP = clientapi.Config{}
		r.Restart()
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		defer func() {
			if got := fmt.Sprint(recover()); !strings.Contains(got, "Config.HTTP.Auth") {
				t.Errorf("mounting the middleware all the same: %s", got)
			}
		}()
		r.Middleware(r.Host)
	})
}

func TestAMiddlewareUnderStripPrefixSaysSo(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var logged strings.Builder
		r.Config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
		r.Restart()
		host := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{}`) })
		under := func(prefix, target string) *httptest.ResponseRecorder {
			w := httptest.NewRecorder()
			http.StripPrefix(prefix, r.Middleware(host)).ServeHTTP(w, memrig.Request(r.Token(memrig.Alice), "GET", target, ""))
			return w
		}
		for _, prefix := range []string{"/_matrix", "/_matrix/", "/_matrix/client", "/_matrix/client/v3"} {
			logged.Reset()
			got := under(prefix, memrig.Path("rooms", "!a/b:example.org", "messages")+"?dir=b")
			if got.Code != 500 || !strings.Contains(got.Body.String(), "StripPrefix") || !strings.Contains(logged.String(), "StripPrefix") {
				t.Errorf("under %s: answered %s and logged %q", prefix, got.Body, &logged)
			}
			if got := under(prefix, memrig.Path("joined_rooms")); got.Code != 200 {
				t.Errorf("under %s: the host's own route answered %s", prefix, got.Body)
			}
		}
		// A prefix in front of /_matrix may be stripped.
		if got := under("/hs", "/hs/_matrix/client/versions"); !strings.Contains(got.Body.String(), "unstable_features") {
			t.Errorf("got %s", got.Body)
		}
	})
}
