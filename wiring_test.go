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
	var logged strings.Builder
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&logged, nil))) // the rig sets no Logger

	messages := memrig.Path("rooms", "!a/b:example.org", "messages") + "?dir=b"
	for _, c := range []struct {
		prefix, target string
		alarms         int
	}{
		{"/_matrix", messages, 1},
		{"/_matrix/client/", messages, 1},
		{"/_matrix/client/v3", messages, 1},
		{"/_matrix", memrig.Path("joined_rooms"), 0}, // not a route of ours
		{"/hs", "/hs" + messages, 0},                 // what stands before /_matrix may go
	} {
		r := memrig.New(t)
		logged.Reset()
		handler := http.StripPrefix(c.prefix, r.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{}`) })))
		for range 2 {
			w := httptest.NewRecorder()
			if handler.ServeHTTP(w, memrig.Request(r.Token(memrig.Alice), "GET", c.target, "")); w.Code != http.StatusOK {
				t.Errorf("%s under %s: got %d %s", c.target, c.prefix, w.Code, w.Body)
			}
		}
		if strings.Count(logged.String(), "StripPrefix") != c.alarms {
			t.Errorf("%s under %s: logged %q", c.target, c.prefix, &logged)
		}
	}
}
