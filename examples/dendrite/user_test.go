package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

const password = "correct horse battery staple"

// A user is a mautrix client whose failures end the test.
type user struct {
	*mautrix.Client
	tb  testing.TB
	ctx context.Context
}

// anonymous returns a client that has no token.
func (s *server) anonymous(tb testing.TB) user {
	tb.Helper()
	u := user{must(mautrix.NewClient(s.url, "", ""))(tb), tb, tb.Context()}
	s.users = append(s.users, u)
	return u
}

// register makes a new account whose name starts with name.
func (s *server) register(tb testing.TB, name string) user {
	tb.Helper()
	u := s.anonymous(tb)
	res := must(u.RegisterDummy(u.ctx, &mautrix.ReqRegister[any]{Username: fmt.Sprint(name, len(s.users)), Password: password}))(tb)
	u.UserID, u.DeviceID, u.AccessToken = res.UserID, res.DeviceID, res.AccessToken
	return u
}

// login returns a new device of the account.
func (s *server) login(tb testing.TB, account id.UserID, password string) (user, error) {
	tb.Helper()
	u := s.anonymous(tb)
	_, err := u.Login(u.ctx, &mautrix.ReqLogin{
		Type: mautrix.AuthTypePassword, Password: password, StoreCredentials: true,
		Identifier: mautrix.UserIdentifier{Type: mautrix.IdentifierTypeUser, User: account.String()},
	})
	return u, err
}

// A reply is a response whatever its status.
type reply struct {
	gjson.Result
	tb      testing.TB
	request string
	status  int
	header  func(string) string
}

// path joins segments under /_matrix/client, escaping each.
func path(version string, segments ...any) string {
	joined := "/_matrix/client/" + version
	for _, segment := range segments {
		joined += "/" + url.PathEscape(fmt.Sprint(segment))
	}
	return joined
}

// do sends body as it is, for the routes and the bad input that mautrix has no
// method for.
func (u user) do(method, path, body string) reply {
	u.tb.Helper()
	raw, res, err := u.MakeFullRequestWithResp(u.ctx, mautrix.FullRequest{ //nolint:bodyclose // mautrix closes it
		Method: method, URL: u.HomeserverURL.String() + path, MaxAttempts: 1, RequestBytes: []byte(body),
	})
	if res == nil {
		u.tb.Fatalf("%s %s: %v", method, path, err)
	}
	return reply{gjson.ParseBytes(raw), u.tb, method + " " + path, res.StatusCode, res.Header.Get}
}

func (u user) get(path string) reply {
	u.tb.Helper()
	return u.do("GET", path, "")
}

// ok requires 200 and JSON.
func (r reply) ok() reply {
	r.tb.Helper()
	if r.status != 200 || !gjson.Valid(r.Raw) || !strings.HasPrefix(r.header("Content-Type"), "application/json") {
		r.tb.Fatalf("%s: %d %s (%s), want 200 and JSON", r.request, r.status, r.Raw, r.header("Content-Type"))
	}
	return r
}

// is requires 200 and this body, spacing aside.
func (r reply) is(want string) {
	r.tb.Helper()
	if got := r.ok().Get("@ugly").Raw; got != want {
		r.tb.Errorf("%s: %s, want %s", r.request, got, want)
	}
}

// refused requires the specification's standard error.
func (r reply) refused(status int, code string) {
	r.tb.Helper()
	if r.status != status || r.Get("errcode").Str != code || r.Get("error").Type != gjson.String {
		r.tb.Errorf("%s: %d %s, want %d %s and a message", r.request, r.status, r.Raw, status, code)
	}
}

// createRoom makes a public room with shared history, which the others join.
func (u user) createRoom(version string, others ...user) id.RoomID {
	u.tb.Helper()
	room := must(u.CreateRoom(u.ctx, &mautrix.ReqCreateRoom{Preset: "public_chat", RoomVersion: id.RoomVersion(version)}))(u.tb).RoomID
	for _, other := range others {
		other.join(room)
	}
	return room
}

// join returns once the user's server serves the room to them.
func (u user) join(room id.RoomID) {
	u.tb.Helper()
	must(u.JoinRoom(u.ctx, room.String(), nil))(u.tb)
	u.awaitMembership(room, u.UserID, "join")
}

func (u user) leave(room id.RoomID) {
	u.tb.Helper()
	must(u.LeaveRoom(u.ctx, room))(u.tb)
}

func (u user) invite(room id.RoomID, other user) {
	u.tb.Helper()
	must(u.InviteUser(u.ctx, room, &mautrix.ReqInviteUser{UserID: other.UserID}))(u.tb)
}

func (u user) setState(room id.RoomID, eventType, key, content string) id.EventID {
	u.tb.Helper()
	return must(u.SendStateEvent(u.ctx, room, event.Type{Type: eventType, Class: event.StateEventType}, key, json.RawMessage(content)))(u.tb).EventID
}

func (u user) send(room id.RoomID, eventType, content string) id.EventID {
	u.tb.Helper()
	return must(u.SendMessageEvent(u.ctx, room, event.Type{Type: eventType, Class: event.MessageEventType}, json.RawMessage(content)))(u.tb).EventID
}

func (u user) say(room id.RoomID, text string) id.EventID {
	u.tb.Helper()
	return u.send(room, "m.room.message", fmt.Sprintf(`{"msgtype":"m.text","body":%q}`, text))
}

// relate sends a valid child of parent.
func (u user) relate(room id.RoomID, parent id.EventID, relType, text string) id.EventID {
	u.tb.Helper()
	if relType == "m.annotation" {
		return u.send(room, "m.reaction", fmt.Sprintf(`{"m.relates_to":{"rel_type":"m.annotation","event_id":%q,"key":%q}}`, parent, text))
	}
	return u.send(room, "m.room.message", fmt.Sprintf(
		`{"msgtype":"m.text","body":%[1]q,"m.new_content":{"msgtype":"m.text","body":%[1]q},"m.relates_to":{"rel_type":%q,"event_id":%q}}`,
		text, relType, parent))
}

var mixedTypes = []string{"m.replace", "m.annotation", "m.thread", "m.reference", "org.example.custom"}

// relateMany sends n children of mixed types.
func (u user) relateMany(room id.RoomID, parent id.EventID, n int) (children []id.EventID) {
	u.tb.Helper()
	for i := range n {
		children = append(children, u.relate(room, parent, mixedTypes[i%len(mixedTypes)], fmt.Sprint("child ", i)))
	}
	return children
}

func (u user) redact(room id.RoomID, target id.EventID, relTypes ...string) id.EventID {
	u.tb.Helper()
	req := mautrix.ReqRedact{Reason: "tidying up"}
	if relTypes != nil {
		req.Extra = map[string]any{"with_rel_types": relTypes}
	}
	return must(u.RedactEvent(u.ctx, room, target, req))(u.tb).EventID
}

// timeline returns all that /messages serves of the room, newest first.
func (u user) timeline(room id.RoomID) (events []*event.Event) {
	u.tb.Helper()
	for from := ""; ; {
		page := must(u.Messages(u.ctx, room, from, "", mautrix.DirectionBackward, nil, 1000))(u.tb)
		events = append(events, page.Chunk...)
		if page.End == "" || page.End == from || len(page.Chunk) == 0 {
			return events
		}
		from = page.End
	}
}

// event returns what /event serves, once it serves anything: Dendrite's read
// routes trail its writes.
func (u user) event(room id.RoomID, eventID id.EventID) (r reply) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		r = u.get(path("v3", "rooms", room, "event", eventID))
		return holds(r.status == 200, "%s: %d %s", r.request, r.status, r.Raw)
	})
	return r
}

// isRedacted looks for the redaction itself, as a hidden or erased event is empty too.
func isRedacted(e gjson.Result) bool {
	return e.Get("unsigned.redacted_because").IsObject() && e.Get("content").Raw == "{}"
}

// awaitRedacted waits until each event is served redacted and empty.
func (u user) awaitRedacted(room id.RoomID, events ...id.EventID) {
	u.tb.Helper()
	for _, eventID := range slices.Backward(events) {
		eventually(u.tb, func() error {
			e := u.event(room, eventID)
			return holds(isRedacted(e.Result), "not redacted for %s: %s", u.UserID, e.Raw)
		})
	}
}

// wantIntact requires each event to be served with its content.
func (u user) wantIntact(room id.RoomID, events ...id.EventID) {
	u.tb.Helper()
	for _, eventID := range events {
		if e := u.event(room, eventID); e.Get("content").Raw == "{}" {
			u.tb.Errorf("%s lost its content: %s", eventID, e.Raw)
		}
	}
}

// awaitMembership returns the content of the subject's member event once it
// has this membership.
func (u user) awaitMembership(room id.RoomID, subject id.UserID, membership string) (content gjson.Result) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		r := u.get(path("v3", "rooms", room, "members"))
		content = r.Get(fmt.Sprintf(`chunk.#(state_key==%q).content`, subject))
		return holds(content.Get("membership").Str == membership, "%s is not %q in %s: %s", subject, membership, room, r.Raw)
	})
	return content
}

const includeLeave = `{"room":{"include_leave":true}}`

// sync makes one request, an initial one if since is empty.
func (u user) sync(since string) *mautrix.RespSync {
	u.tb.Helper()
	return must(u.FullSyncRequest(u.ctx, mautrix.ReqSync{Since: since, FilterID: includeLeave}))(u.tb)
}

// awaitSync repeats a sync from the same token until the response satisfies ok.
func (u user) awaitSync(since, what string, ok func(*mautrix.RespSync) bool) (res *mautrix.RespSync) {
	u.tb.Helper()
	eventually(u.tb, func() error {
		res = u.sync(since)
		return holds(ok(res), "no sync of %s since %q showed %s", u.UserID, since, what)
	})
	return res
}

func passwordAuth(account id.UserID, password string) string {
	return fmt.Sprintf(`"auth":{"type":"m.login.password","identifier":{"type":"m.id.user","user":%q},"password":%q}`, account, password)
}

// deactivate closes the user's account. Each extra is a member of the body.
func (u user) deactivate(extra ...string) reply {
	u.tb.Helper()
	body := "{" + strings.Join(append(extra, passwordAuth(u.UserID, password)), ",") + "}"
	return u.do("POST", path("v3", "account", "deactivate"), body).ok()
}

const markedLeave = `{"membership":"leave","org.matrix.msc3759.deactivated":true}`

// awaitDeactivated waits for the subject's leave, which must hold the marker
// and nothing else.
func (u user) awaitDeactivated(room id.RoomID, subject id.UserID) {
	u.tb.Helper()
	if got := u.awaitMembership(room, subject, "leave").Raw; got != markedLeave {
		u.tb.Errorf("%s left %s with %s, want %s", subject, room, got, markedLeave)
	}
}

// in returns the same client for use in a subtest.
func (u user) in(tb testing.TB) user { return user{u.Client, tb, tb.Context()} }
