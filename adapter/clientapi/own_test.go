package clientapi_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
)

func TestARouteThatWeAnswerHasAPattern(t *testing.T) {
	const hosts, ours = "POST /_matrix/client/v3/rooms/{roomID}/forget", "/_matrix/client/{version}/rooms/{room}/forget"
	mux := http.NewServeMux()
	mux.Handle(hosts, http.NotFoundHandler())
	for name, c := range map[string]struct {
		next        http.Handler
		outer, want string
	}{
		"the host's mux names it":          {mux, "/_matrix/", hosts},
		"the host's mux has no such route": {http.NewServeMux(), "", ours},
		"an outer mux has named it":        {http.NotFoundHandler(), "/_matrix/", "/_matrix/"},
		"there is no mux":                  {http.NotFoundHandler(), "", ours},
	} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			req := memrig.Request(r.Token(memrig.Alice), "POST", memrig.Path("rooms", "!r:example.org", "forget"), "")
			req.Pattern, r.Next = c.outer, c.next
			if r.Serve(req).OK(); req.Pattern != c.want {
				t.Errorf("the pattern is %q, want %q", req.Pattern, c.want)
			}
		})
	}
}

func TestTheHostsCallbacksCannotUseUpTheBody(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.HTTP.Auth = formAuth{r.Host}
		r.Config.HTTP.RateLimit = func(req *http.Request, _ matrix.Caller, _ clientapi.Action) time.Duration {
			req.FormValue("user_id")
			return 0
		}
		r.Restart()
		path := memrig.Path("user", memrig.Alice, "account_data", "org.example")
		req := memrig.Request(r.Token(memrig.Alice), "PUT", path, `{"a":1}`)
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded") // as curl -d sends
		r.Serve(req).OK()
		if got := r.Do(memrig.Alice, "GET", path, "").OK().Body.String(); got != `{"a":1}` {
			t.Errorf("stored %s", got)
		}
	})
}
