package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/id"
)

// demo starts a server on a temporary directory and uses it as clients would.
// It fails if a step does not have its effect.
func demo(ctx context.Context, s settings, w io.Writer) (err error) {
	if s.Dir, err = os.MkdirTemp("", "lethe-demo-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(s.Dir)) }()
	s.listen, s.autoForget, s.OpenRegistration, s.NoRateLimit = "127.0.0.1:0", true, true, true

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	story := &story{out: w}
	err = serve(ctx, s, func(r running) {
		defer stop()
		story.url = r.url
		_, story.err = r.host.CreateUser(ctx, "root", demoPassword, true)
		story.tell(ctx)
	})
	return errors.Join(err, story.err)
}

// A story is a series of requests. After the first failure it does nothing.
type story struct {
	out io.Writer
	url string
	err error
}

func (s *story) tell(ctx context.Context) {
	s.printf("Dendrite with lethe is up at %s, on a temporary directory.", s.url)
	alice, bob, carol := s.register(ctx, "alice"), s.register(ctx, "bob"), s.register(ctx, "carol")
	room := "/rooms/" + s.call(ctx, alice, "POST /createRoom", `{"preset":"public_chat"}`, 200).Get("room_id").Str
	s.call(ctx, bob, "POST "+room+"/join", `{}`, 200)
	send := func(u *mautrix.Client, eventType, content string) string {
		return s.call(ctx, u, "POST "+room+"/send/"+eventType, content, 200).Get("event_id").Str
	}

	s.printf("\n1. Deleting account data (MSC3391)")
	note := "/user/@alice:localhost/account_data/org.example.note"
	s.show(ctx, alice, "PUT "+note, `{"text":"buy milk"}`, 200)
	const noteInSync = `account_data.events.#(type=="org.example.note").content`
	since := s.await(ctx, alice, "/sync", noteInSync, `{"text":"buy milk"}`, "her sync has the note").Get("next_batch").Str
	s.show(ctx, alice, "DELETE "+note, "", 200)
	s.show(ctx, alice, "GET "+note, "", 404)
	s.await(ctx, alice, "/sync?since="+since, noteInSync, `{}`, "her next sync has the tombstone")
	s.await(ctx, alice, "/sync", noteInSync, "", "an initial sync has no trace of it")

	s.printf("\n2. Redacting an event with its relations (MSC3912)")
	message := send(alice, "m.room.message", `{"msgtype":"m.text","body":"my PIN is 1234"}`)
	relation := `"m.relates_to":{"event_id":"` + message + `","rel_type":`
	edit := `{"msgtype":"m.text","body":"* 4321","m.new_content":{"msgtype":"m.text","body":"my PIN is 4321"},` + relation + `"m.replace"}}`
	early := send(alice, "m.room.message", edit)
	reaction := send(bob, "m.reaction", `{`+relation+`"m.annotation","key":"!"}}`)
	s.printf("   alice posts her PIN and edits it; bob reacts")
	s.await(ctx, bob, room+"/event/"+early, "content.body", `"* 4321"`, "bob can read the edit")
	s.show(ctx, alice, "PUT "+room+"/redact/"+message+"/1", `{"with_rel_types":["m.replace"]}`, 200)
	s.expect(ctx, 0, bob, room+"/event/"+early, "content", `{}`, "from that 200 on, he cannot")
	s.await(ctx, bob, room+"/event/"+message, redactor, `"@alice:localhost"`, "the message is redacted, by")
	s.await(ctx, bob, room+"/event/"+early, redactor, `"@alice:localhost"`, "so is the edit")
	s.await(ctx, bob, room+"/event/"+send(alice, "m.room.message", edit), redactor, `"@alice:localhost"`, "and an edit that comes later")
	s.await(ctx, bob, room+"/event/"+reaction, `content.m\.relates_to.key`, `"!"`, "the reaction was not asked for, and stays")

	s.printf("\n3. Forgetting a room on leaving it (MSC4267)")
	s.await(ctx, carol, "/capabilities", `capabilities.m\.forget_forced_upon_leave`, `{"enabled":true}`, "the server says that it does")
	s.show(ctx, carol, "POST "+room+"/join", `{}`, 200)
	s.show(ctx, carol, "POST "+room+"/leave", `{}`, 200)
	s.await(ctx, carol, room+"/state", "errcode", `"M_FORBIDDEN"`, "carol can no longer read the room")

	s.printf("\n4. Deactivating an account, with erasure")
	secret := send(bob, "m.room.message", `{"msgtype":"m.text","body":"I live at 1 High Street"}`)
	s.printf("   bob posts his address")
	s.show(ctx, bob, "POST /account/deactivate", `{"erase":true}`, 401)
	s.show(ctx, bob, "POST /account/deactivate",
		`{"erase":true,"auth":{"type":"m.login.password","identifier":{"type":"m.id.user","user":"bob"},"password":"`+demoPassword+`"}}`, 200)
	s.show(ctx, bob, "GET /account/whoami", "", 401)
	dave := s.register(ctx, "dave")
	s.call(ctx, dave, "POST "+room+"/join", `{}`, 200)
	s.await(ctx, alice, room+"/event/"+secret, "content.body", `"I live at 1 High Street"`, "alice could read it before, and still can")
	s.await(ctx, dave, room+"/event/"+secret, "content", `{}`, "dave joins now, and gets an erased copy")

	s.printf("\n5. Telling a deactivation from a leave (MSC3759)")
	s.await(ctx, alice, room+"/state/m.room.member/@carol:localhost", "@this", `{"membership":"leave"}`, "carol left")
	s.await(ctx, alice, room+"/state/m.room.member/@bob:localhost", "@this",
		`{"membership":"leave","org.matrix.msc3759.deactivated":true}`, "bob is gone")

	s.cleanUpSpam(ctx, alice, room)
	s.printf("\nEvery step had its effect.")
}

func (s *story) cleanUpSpam(ctx context.Context, moderator *mautrix.Client, room string) {
	s.printf("\n6. Cleaning up after a spammer (MSC4194, and the admin API)")
	mallory, root := s.register(ctx, "mallory"), s.login(ctx, "root")
	own := "/rooms/" + s.call(ctx, mallory, "POST /createRoom", `{"preset":"public_chat"}`, 200).Get("room_id").Str
	s.call(ctx, mallory, "POST "+room+"/join", `{}`, 200)
	s.call(ctx, moderator, "POST "+own+"/join", `{}`, 200)
	spam := func(room string) string {
		return room + "/event/" + s.call(ctx, mallory, "POST "+room+"/send/m.room.message", `{"msgtype":"m.text","body":"buy now"}`, 200).Get("event_id").Str
	}
	first, second, elsewhere := spam(room), spam(room), spam(own)
	s.printf("   mallory posts spam in alice's room, and in a room of her own")

	s.show(ctx, moderator, "POST "+room+"/ban", `{"user_id":"@mallory:localhost"}`, 200)
	s.show(ctx, moderator, "POST /_matrix/client/v1"+room+"/redact/user/@mallory:localhost", `{"reason":"spam"}`, 200)
	s.await(ctx, moderator, first, redactor, `"@alice:localhost"`, "the first message is redacted, by")
	s.await(ctx, moderator, second, redactor, `"@alice:localhost"`, "so is the second")

	work := s.show(ctx, root, "POST /_synapse/admin/v1/user/@mallory:localhost/redact", `{"rooms":[]}`, 200).Get("redact_id").Str
	s.show(ctx, root, "POST /_synapse/admin/v1/deactivate/@mallory:localhost", `{}`, 200)
	s.await(ctx, root, "/_synapse/admin/v1/user/redact_status/"+work, "status", `"complete"`, "the administrator's request is")
	s.await(ctx, moderator, elsewhere, redactor, `"@mallory:localhost"`, "the spam in her own room is redacted, in the name of")
	s.await(ctx, moderator, own+"/state/m.room.member/@mallory:localhost", "membership", `"leave"`, "and then she is made to")
}

// redactor is where an event names who redacted it. Empty content proves no
// redaction, as a hidden event has that too.
const redactor = "unsigned.redacted_because.sender"

const demoPassword = "only-a-demo"

func (s *story) printf(format string, args ...any) {
	if s.err == nil {
		_, s.err = fmt.Fprintf(s.out, format+"\n", args...)
	}
}

func (s *story) register(ctx context.Context, name string) *mautrix.Client {
	return s.enter(ctx, name, "POST /register", `{"username":%q,"password":%q,"auth":{"type":"m.login.dummy"}}`)
}

func (s *story) login(ctx context.Context, name string) *mautrix.Client {
	return s.enter(ctx, name, "POST /login", `{"type":"m.login.password","identifier":{"type":"m.id.user","user":%q},"password":%q}`)
}

// enter gets a token, with a body that takes the name and the password.
func (s *story) enter(ctx context.Context, name, request, body string) *mautrix.Client {
	if s.err != nil {
		return nil
	}
	var client *mautrix.Client
	if client, s.err = mautrix.NewClient(s.url, id.NewUserID(name, "localhost"), ""); s.err == nil {
		client.AccessToken = s.call(ctx, client, request, fmt.Sprintf(body, name, demoPassword), 200).Get("access_token").Str
	}
	return client
}

// call makes a request such as "GET /sync", which must be answered with status
// unless that is 0. A path is under the client API's v3 unless it starts with "/_".
func (s *story) call(ctx context.Context, u *mautrix.Client, request, body string, status int) gjson.Result {
	if s.err != nil {
		return gjson.Result{}
	}
	method, path, _ := strings.Cut(request, " ")
	if !strings.HasPrefix(path, "/_") {
		path = "/_matrix/client/v3" + path
	}
	raw, res, err := u.MakeFullRequestWithResp(ctx, mautrix.FullRequest{ //nolint:bodyclose // mautrix closes it
		Method: method, URL: s.url + path, RequestBytes: []byte(body), MaxAttempts: 1,
	})
	if res == nil {
		s.err = fmt.Errorf("%s: %w", request, err)
	} else if status != 0 && res.StatusCode != status {
		s.err = fmt.Errorf("%s: got %d %s, want %d", request, res.StatusCode, raw, status)
	}
	return gjson.ParseBytes(raw)
}

// show is a call that is printed.
func (s *story) show(ctx context.Context, u *mautrix.Client, request, body string, status int) gjson.Result {
	res := s.call(ctx, u, request, body, status)
	if s.err == nil {
		s.printf("   %s: %s\n      %d %s", u.UserID.Localpart(), strings.TrimSpace(request+" "+body), status, res.Get("@ugly").Raw)
	}
	return res
}

// await reads path until the JSON at field is want, as background work and
// Dendrite's read routes both trail a 200.
func (s *story) await(ctx context.Context, u *mautrix.Client, path, field, want, effect string) gjson.Result {
	return s.expect(ctx, time.Minute, u, path, field, want, effect)
}

// expect is await with a time limit. With none, the first read must be right.
func (s *story) expect(ctx context.Context, limit time.Duration, u *mautrix.Client, path, field, want, effect string) (res gjson.Result) {
	for deadline := time.Now().Add(limit); s.err == nil; time.Sleep(20 * time.Millisecond) {
		res = s.call(ctx, u, "GET "+path, "", 0)
		got := strings.TrimSpace(res.Get(field).Raw)
		if got == want {
			s.printf("   => %s", strings.TrimSuffix(effect+": "+got, ": "))
			break
		}
		if !time.Now().Before(deadline) {
			s.err = fmt.Errorf("not so that %s: GET %s gave %s", effect, path, res.Raw)
		}
	}
	return res
}
