package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

// A tour keeps its first failure in err, and does nothing after it.
type tour struct {
	out    io.Writer
	host   *lethetest.Host
	server *httptest.Server
	err    error

	alice, bob, carol user
	txn               int
}

type user struct {
	name  string
	id    matrix.UserID
	token string
}

func newTour(out io.Writer, host *lethetest.Host, server *httptest.Server) *tour {
	register := func(name string) user {
		id := matrix.UserID("@" + name + ":example.org")
		host.SetAccount(id, lethetest.Account{Password: name + "-password", Admin: name == "alice"})
		return user{name, id, host.Login(id)}
	}
	return &tour{out: out, host: host, server: server, alice: register("alice"), bob: register("bob"), carol: register("carol")}
}

func (t *tour) print(format string, args ...any) {
	if t.err == nil {
		fmt.Fprintf(t.out, format+"\n", args...)
	}
}

// fetch makes a request without printing it, and expects a status.
func (t *tour) fetch(as user, method, path, body string, want int) gjson.Result {
	if t.err != nil {
		return gjson.Result{}
	}
	status, reply, err := t.roundTrip(as, method, path, body)
	if err == nil && status != want {
		err = fmt.Errorf("%s %s answered %d %s, not %d", method, path, status, reply, want)
	}
	t.err = err
	return gjson.ParseBytes(reply)
}

func (t *tour) roundTrip(as user, method, path, body string) (int, []byte, error) {
	if !strings.HasPrefix(path, "/_") {
		path = "/_matrix/client" + path
	}
	req, err := http.NewRequest(method, t.server.URL+path, strings.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	req.Header.Set("Authorization", "Bearer "+as.token)
	resp, err := t.server.Client().Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	reply, err := io.ReadAll(resp.Body)
	return resp.StatusCode, reply, err
}

// call is fetch, printed.
func (t *tour) call(as user, method, path, body string, want int) gjson.Result {
	t.print("  %-5s %s", as.name, strings.TrimSpace(method+" "+path+" "+body))
	reply := t.fetch(as, method, path, body, want)
	if shown := []rune(reply.Raw); len(shown) > 110 {
		t.print("        %d %s ...", want, string(shown[:106]))
	} else {
		t.print("        %d %s", want, reply.Raw)
	}
	return reply
}

// check prints an effect that holds, or fails the tour.
func (t *tour) check(holds bool, effect string) {
	if t.err == nil && !holds {
		t.err = fmt.Errorf("this did not happen: %s", effect)
	}
	t.print("  => %s", effect)
}

// patience is how long the background work may take over one effect.
var patience = 20 * time.Second

// await is check for an effect of the background work.
func (t *tour) await(holds func() bool, effect string) {
	for deadline := time.Now().Add(patience); t.err == nil && !holds() && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
	t.check(holds(), effect)
}

func inRoom(room matrix.RoomID, path string) string { return "/v3/rooms/" + string(room) + path }

// room has a user create a room that others join.
func (t *tour) room(creator user, others ...user) matrix.RoomID {
	room := t.host.CreateRoom(creator.id, "11")
	for _, u := range others {
		t.fetch(u, "POST", inRoom(room, "/join"), "", 200)
	}
	return room
}

func (t *tour) send(as user, room matrix.RoomID, eventType, content string) string {
	t.txn++
	id := t.fetch(as, "PUT", inRoom(room, fmt.Sprintf("/send/%s/%d", eventType, t.txn)), content, 200).Get("event_id").Str
	t.print("  %-5s sends %s: %s", as.name, id, content)
	return id
}

// content returns an event's content as a user is served it.
func (t *tour) content(as user, room matrix.RoomID, event string) string {
	return t.fetch(as, "GET", inRoom(room, "/event/"+event), "", 200).Get("content").Raw
}

// redacted reports whether an event has had its redaction. Empty content would
// not prove that, since an event is hidden while its redaction is on the way.
func (t *tour) redacted(as user, room matrix.RoomID, event string) bool {
	return t.fetch(as, "GET", inRoom(room, "/event/"+event), "", 200).Get("unsigned.redacted_because").Exists()
}
