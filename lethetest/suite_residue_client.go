package lethetest

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// An answer is the host's response to one request of a trial.
type answer struct {
	request string
	status  int
	body    []byte
}

// text returns a string at the top level of the body, or "".
func (a answer) text(key string) string { return rawjson.Value(a.body).Get(key).Text() }

// lacking reports whether the host has no such route.
func (a answer) lacking() bool {
	if a.status == http.StatusOK {
		return false
	}
	code := a.text("errcode")
	return code == "M_UNRECOGNIZED" ||
		code == "" && (a.status == http.StatusNotFound || a.status == http.StatusMethodNotAllowed || a.status == http.StatusNotImplemented)
}

func (a answer) ok() answer {
	if a.lacking() {
		panic(lack("the host has no route for it"))
	}
	expect(a.status == http.StatusOK, "%s is answered with %d %s", a.request, a.status, a.body)
	return a
}

// v3 returns a path of the client API, with each argument escaped as a segment.
func v3(format string, segments ...any) string {
	escaped := make([]any, len(segments))
	for i, segment := range segments {
		escaped[i] = url.PathEscape(fmt.Sprint(segment))
	}
	return "/_matrix/client/v3" + fmt.Sprintf(format, escaped...)
}

// A client makes one user's requests.
type client struct {
	User
	t *trial
}

func (t *trial) newClient() client { return client{t.f.NewUser(), t} }

func (c client) do(method, path, body string) answer {
	r := httptest.NewRequestWithContext(c.t.ctx, method, path, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+c.Token)
	r.Header.Set("Content-Type", "application/json")
	w := httptest.NewRecorder()
	c.t.Handler.ServeHTTP(w, r)
	return answer{method + " " + path, w.Code, w.Body.Bytes()}
}

func (c client) put(path, body string) answer  { return c.do(http.MethodPut, path, body).ok() }
func (c client) post(path, body string) answer { return c.do(http.MethodPost, path, body).ok() }

func (c client) reader(path string) func() answer {
	return func() answer { return c.do(http.MethodGet, path, "") }
}

func (c client) eventReader(e matrix.Event) func() answer {
	return c.reader(v3("/rooms/%s/event/%s", e.Room, e.ID))
}

// postWithPassword posts an object with the given members, and answers a
// challenge with the user's password.
func (c client) postWithPassword(path, members string) answer {
	a := c.do(http.MethodPost, path, "{"+members+"}")
	if a.status != http.StatusUnauthorized {
		return a.ok()
	}
	quote := func(s string) []byte { return rawjson.AppendString(nil, s) }
	return c.post(path, fmt.Sprintf(`{%s,"auth":{"type":"m.login.password","session":%s,"identifier":{"type":"m.id.user","user":%s},"password":%s}}`,
		members, quote(a.text("session")), quote(string(c.ID)), quote(c.Password)))
}

func (c client) deactivate(erase bool) {
	if c.t.Deactivate != nil {
		c.t.Deactivate(c.ID, erase)
		return
	}
	c.postWithPassword(v3("/account/deactivate"), fmt.Sprintf(`"erase":%t`, erase))
}

func (c client) redact(e matrix.Event, body string) matrix.Event {
	id := c.put(v3("/rooms/%s/redact/%s/%s", e.Room, e.ID, unique()), body).text("event_id")
	return matrix.Event{Room: e.Room, ID: matrix.EventID(id)}
}

func (c client) forget(room matrix.RoomID) { c.post(v3("/rooms/%s/forget", room), "{}") }

// upload stores a file, and returns the path from which it is downloaded.
func (c client) upload(name, content string) string {
	uri := c.post("/_matrix/media/v3/upload?filename="+name, content).text("content_uri")
	return "/_matrix/client/v1/media/download/" + strings.TrimPrefix(uri, "mxc://")
}
