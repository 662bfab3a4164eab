package redaction_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

func sendPath(room matrix.RoomID, txn string) string {
	return memrig.Path("rooms", room, "send", matrix.TypeRedaction, txn)
}

// A redactFunc asks for a redaction on one of the two routes.
type redactFunc func(r *memrig.Rig, as matrix.UserID, target matrix.Event, body string) memrig.Response

func onBothRoutes(t *testing.T, test func(*testing.T, *memrig.Rig, redactFunc)) {
	t.Helper()
	memrig.Case(t, "redact", func(t *testing.T, r *memrig.Rig) { test(t, r, redact) })
	memrig.Case(t, "send", func(t *testing.T, r *memrig.Rig) {
		test(t, r, func(r *memrig.Rig, as matrix.UserID, target matrix.Event, body string) memrig.Response {
			return r.Do(as, "PUT", sendPath(target.Room, "txn"), fmt.Sprintf(`%s,"redacts":%q}`, strings.TrimSuffix(body, "}"), target.ID))
		})
	})
}

func TestTheHostGetsTheDeviceAndTransactionIDOfTheTargetAlone(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, r *memrig.Rig, redact redactFunc) {
		host, events := useHost(r), thread(r, 1)
		caller, err := r.Host.Authenticate(memrig.Request(r.Token(memrig.Alice), "GET", "/", ""))
		r.Must(err)
		redact(r, memrig.Alice, events[0], withAll).OK()
		r.Settle()
		r.WantRedacted(events[0].Room, events...)
		if got := host.sent[0]; got.Caller != caller || caller.Device == "" || got.TxnID != "txn" {
			t.Fatalf("the target's redaction came from %+v with the ID %q, want %+v", got.Caller, got.TxnID, caller)
		}
		if got := host.sent[1]; got.Caller != (matrix.Caller{}) || got.TxnID != "" {
			t.Errorf("the child's redaction came from %+v with the ID %q", got.Caller, got.TxnID)
		}
	})
}

func TestOtherKeysArePublishedOnTheTargetAloneAndCannotChangeIt(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, r *memrig.Rig, redact redactFunc) {
		host, events := useHost(r), thread(r, 1)
		other := r.Say(events[0].Room, memrig.Bob, "innocent")
		// A host that reads the content with encoding/json takes each of these for "redacts".
		redact(r, memrig.Alice, events[0], fmt.Sprintf(`{"org.example.bridge":{"a": 1},"with_rel_typ\u0065s":["*"],"reason":"r",`+
			`"org.matrix.msc3912.with_relations":null,"redacts":%[1]q,"red\u0061cts":%[1]q,"Redacts":%[1]q,"redactſ":%[1]q}`, other.ID)).OK()
		r.Settle()
		r.WantRedacted(other.Room, events...)
		for i, extra := range []string{`"org.example.bridge":{"a": 1},`, ""} {
			if got, want := string(host.sent[i].Content), fmt.Sprintf(`{%s"reason":"r","redacts":%q}`, extra, events[i].ID); got != want {
				t.Errorf("redaction %d has %s, want %s", i, got, want)
			}
		}
	})
}

func TestAHostsOwnExtraContentIsCheckedToo(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, message := useHost(r), thread(r, 0)[0]
		req := request(memrig.Alice, message)
		for extra, ok := range map[string]bool{`[1]`: false, `{"a":`: false, `{"REDACTS":"$x","with_rel_types":[],"reason":1}`: true} {
			req.Extra = []byte(extra)
			if _, err := r.Redaction.Redact(t.Context(), req); (err == nil) != ok {
				t.Errorf("%s: %v", extra, err)
			}
		}
		if want := fmt.Sprintf(`{"redacts":%q}`, message.ID); len(host.sent) != 1 || string(host.sent[0].Content) != want {
			t.Errorf("sent %+v, want one event with %s", host.sent, want)
		}
	})
}

func TestTheCreateEventAndTheACLAreRefused(t *testing.T) {
	onBothRoutes(t, func(_ *testing.T, r *memrig.Rig, redact redactFunc) {
		room := r.Host.CreateRoom(memrig.Alice, "10")
		redact(r, memrig.Alice, r.Host.Timeline(room)[0], withAll).Want(403, "M_FORBIDDEN")
		redact(r, memrig.Alice, r.SetState(room, memrig.Alice, "m.room.server_acl", "", `{"deny":["x"]}`), withAll).Want(403, "M_FORBIDDEN")
		r.WantRedacted(room)

		// Only the ACL in force is protected, or its type would shelter any message.
		disguised := r.Host.Add(matrix.Event{Room: room, Sender: memrig.Remote, Type: "m.room.server_acl", Content: []byte(`{"body":"spam"}`)})
		redact(r, memrig.Alice, disguised, withAll).OK()
		r.WantRedacted(room, disguised)
	})
}

func TestBothRoutesCheckTheTargetAndKeepTheListPrivate(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, r *memrig.Rig, redact redactFunc) {
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Alice, "root")
		reply := r.Relate(root, memrig.Bob, "m.thread")
		redact(r, memrig.Bob, root, withAll).Want(403, "M_FORBIDDEN")
		redact(r, memrig.Bob, matrix.Event{Room: root.Room, ID: "$unknown"}, withAll).Want(404, "M_NOT_FOUND")
		id := redact(r, memrig.Alice, root, withAll).OK().Get("event_id").Str
		r.Settle()
		r.WantRedacted(root.Room, root, reply)
		if first := r.Redactions(root.Room)[0]; string(first.ID) != id || gjson.GetBytes(first.Content, "with_rel_types").Exists() {
			t.Errorf("the answer names %s, and the event is %s with %s", id, first.ID, first.Content)
		}
	})
}

func TestSendNeedsAStringForItsTarget(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Alice)
		for _, body := range []string{``, `{}`, `{"redacts":null}`, `{"redacts":1}`, `{"redacts":["$e"]}`, `{"Redacts":"$e"}`} {
			if got := r.Do(memrig.Alice, "PUT", sendPath(room, "txn"), body).Want(400, "M_BAD_JSON").Get("error").Str; got != "redacts must be a string" {
				t.Errorf("%s: the error is %q", body, got)
			}
		}
		r.Do(memrig.Alice, "PUT", sendPath(room, "txn"), `{"redacts":""}`).Want(400, "M_INVALID_PARAM")
		r.WantRedacted(room)
	})
}

func TestTheTransactionIDsOfSendAreItsOwn(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Alice)
		one, two := r.Say(room, memrig.Alice, "one"), r.Say(room, memrig.Alice, "two")
		send := func(target matrix.Event) string {
			return r.Do(memrig.Alice, "PUT", sendPath(room, "txn"), fmt.Sprintf(`{"redacts":%q}`, target.ID)).OK().Get("event_id").Str
		}
		// The path is the same, so the second is a repeat whatever its body says.
		first, repeat := send(one), send(two)
		r.WantRedacted(room, one)
		if other := redact(r, memrig.Alice, one, `{}`).OK().Get("event_id").Str; repeat != first || other == first {
			t.Errorf("the IDs are %s, then %s for the repeat, and %s on the other route", first, repeat, other)
		}
	})
}

func TestSendWithoutATransactionIDIsCheckedToo(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		message := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Alice, "hello")
		path, body := memrig.Path("rooms", message.Room, "send", matrix.TypeRedaction), fmt.Sprintf(`{"redacts":%q}`, message.ID)
		r.Do(memrig.Bob, "POST", path, body).Want(403, "M_FORBIDDEN")
		r.Do(memrig.Alice, "POST", path, body).OK()
		r.WantRedacted(message.Room, message)
	})
}

func TestOtherEventTypesPassUnread(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		for _, eventType := range []string{"m.room.message", "M.Room.Redaction", "m.room.redaction.x"} {
			req, passed := memrig.Request("stale", "PUT", memrig.Path("rooms", "!r", "send", eventType, "txn"), "junk"), false
			r.Next = http.HandlerFunc(func(_ http.ResponseWriter, got *http.Request) { passed = got == req })
			if r.Serve(req); !passed {
				t.Errorf("%s was touched", eventType)
			}
		}
	})
}

func TestADelayedRedactionIsRefusedRatherThanSentAtOnce(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		message := thread(r, 0)[0]
		r.Do(memrig.Alice, "PUT", sendPath(message.Room, "txn")+"?org.matrix.msc4140.delay=60000", fmt.Sprintf(`{"redacts":%q}`, message.ID)).
			Want(400, "M_INVALID_PARAM")
		r.WantRedacted(message.Room)
	})
}

type fixedAuth matrix.Caller

func (a fixedAuth) Authenticate(*http.Request) (matrix.Caller, error) { return matrix.Caller(a), nil }

func TestOnlyAnApplicationServiceChoosesTheTimestamp(t *testing.T) {
	for service, want := range map[string]int64{"": 0, "bridge": 1234} {
		memrig.Case(t, "service "+service, func(t *testing.T, r *memrig.Rig) {
			r.Config.HTTP.Auth = fixedAuth{User: memrig.Alice, AppService: service}
			host, message := useHost(r), thread(r, 0)[0]
			path, body := sendPath(message.Room, "txn"), fmt.Sprintf(`{"redacts":%q}`, message.ID)
			if service != "" {
				r.Do("", "PUT", path+"?ts=soon", body).Want(400, "M_INVALID_PARAM")
			}
			if r.Do("", "PUT", path+"?ts=1234", body).OK(); len(host.sent) != 1 || host.sent[0].Timestamp != want {
				t.Errorf("sent %+v, want one event with the timestamp %d", host.sent, want)
			}
		})
	}
}

// The specification lets a guest send any event type, and does not list /redact.
func TestAGuestMayRedactThroughSendAlone(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		const guest = "@guest:example.org"
		r.Host.SetAccount(guest, lethetest.Account{Guest: true})
		token, room := r.Host.Login(guest), r.Room(memrig.Alice, guest)
		own, others := r.Say(room, guest, "mine"), r.Say(room, memrig.Alice, "hers")
		r.Serve(memrig.Request(token, "PUT", memrig.Path("rooms", room, "redact", own.ID, "1"), `{}`)).Want(403, "M_GUEST_ACCESS_FORBIDDEN")
		r.Serve(memrig.Request(token, "PUT", sendPath(room, "2"), fmt.Sprintf(`{"redacts":%q}`, others.ID))).Want(403, "M_FORBIDDEN")
		r.Serve(memrig.Request(token, "PUT", sendPath(room, "3"), fmt.Sprintf(`{"redacts":%q}`, own.ID))).OK()
		r.WantRedacted(room, own)
	})
}

func TestSendIsAdvertised(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		if got := r.Do("", "GET", "/_matrix/client/versions", "").OK(); got.Get(`unstable_features.com\.beeper\.msc4169`).Raw != "true" {
			t.Errorf("got %s", got.Body)
		}
	})
}

// suspend returns the set of suspended users, who may redact only their own events.
func suspend(r *memrig.Rig) map[matrix.UserID]bool {
	suspended := map[matrix.UserID]bool{}
	r.Config.Redaction.Veto = func(_ context.Context, requester matrix.UserID, e matrix.Event) error {
		if suspended[requester] && e.Sender != requester {
			return matrix.Errorf(403, "M_USER_SUSPENDED", "you are suspended")
		}
		return nil
	}
	r.Restart()
	return suspended
}

func TestASuspendedModeratorRedactsOnlyTheirOwnEvents(t *testing.T) {
	onBothRoutes(t, func(t *testing.T, r *memrig.Rig, redact redactFunc) {
		suspend(r)[memrig.Alice] = true
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Alice, "root")
		own, others := r.Relate(root, memrig.Alice, "m.thread"), r.Relate(root, memrig.Bob, "m.thread")
		redact(r, memrig.Alice, others, withAll).Want(403, "M_USER_SUSPENDED")
		decisions, err := r.Redaction.DryRun(t.Context(), request(memrig.Alice, root, "*"))
		if r.Must(err); decisions[2].Event != others.ID || decisions[2].Skip != redaction.SkipVeto {
			t.Errorf("the dry run decides %+v", decisions)
		}
		redact(r, memrig.Alice, root, withAll).OK()
		r.Settle()
		r.WantRedacted(root.Room, root, own)
	})
}

func TestTheVetoCountsAtTheTimeOfSending(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		suspended, events := suspend(r), thread(r, 2)
		redact(r, memrig.Alice, events[0], withAll).OK()
		suspended[memrig.Alice] = true
		r.Settle()
		r.WantRedacted(events[0].Room, events[0])
		if jobs := r.Jobs(queue.Filter{}); len(jobs) != 0 {
			t.Errorf("a veto is no failure: %v", jobs)
		}
	})
}

func TestAVetoThatCannotAnswerIsAskedAgain(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var answer error
		r.Config.Redaction.Veto = func(context.Context, matrix.UserID, matrix.Event) error { return answer }
		r.Restart()
		events := thread(r, 2)
		answer = fmt.Errorf("%w: private detail", matrix.ErrPermanent)
		if body := redact(r, memrig.Alice, events[0], withAll).Want(403, "M_FORBIDDEN").Body.String(); strings.Contains(body, "private") {
			t.Errorf("the client reads %s", body)
		}
		answer = errDown
		redact(r, memrig.Alice, events[0], withAll).Want(500, "M_UNKNOWN")
		answer = nil
		redact(r, memrig.Alice, events[0], withAll).OK()
		answer = errDown
		r.Drain()
		r.WantRedacted(events[0].Room, events[0])
		answer = nil
		r.Settle()
		r.WantRedacted(events[0].Room, events...)
	})
}

func TestDefaultTypesStandInForNoListButNotForAnEmptyOne(t *testing.T) {
	for body, want := range map[string]string{
		``:                        "edit",
		`{"with_rel_types":null}`: "edit",
		`{"with_rel_types":[]}`:   "",
		`{"org.matrix.msc3912.with_relations":[]}`: "",
		`{"with_rel_types":["m.thread"]}`:          "reply",
	} {
		memrig.Case(t, body, func(_ *testing.T, r *memrig.Rig) {
			r.Config.Redaction.DefaultRelTypes = []string{"m.replace"}
			r.Restart()
			events := thread(r, 1)
			edit := r.Relate(events[0], memrig.Remote, "m.replace")
			redact(r, memrig.Alice, events[0], body).OK()
			r.Settle()
			r.WantRedacted(edit.Room, map[string][]matrix.Event{"": events[:1], "edit": {events[0], edit}, "reply": events}[want]...)
		})
	}
}
