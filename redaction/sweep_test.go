package redaction_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// sweeps turns redaction by sender on, with small batches and a poor host.
func sweeps(r *memrig.Rig) *poorHost {
	c := r.Config.Redaction
	c.EventsBy, c.RoomsOf, c.Batch = r.Host.EventsBy, r.Host.RoomsOf, 4
	return useHost(r)
}

// spam adds messages, and returns them newest first.
func spam(r *memrig.Rig, room matrix.RoomID, sender matrix.UserID, n int) []matrix.Event {
	events := make([]matrix.Event, n)
	for i := range events {
		events[n-1-i] = r.Say(room, sender, "spam")
	}
	return events
}

func userPath(room matrix.RoomID, user matrix.UserID) string {
	return strings.Replace(memrig.Path("rooms", room, "redact", "user", user), "/v3/", "/v1/", 1)
}

func wantAnswer(t *testing.T, got memrig.Response, more bool, total, softFailed int) {
	t.Helper()
	want := fmt.Sprintf(`{"is_more_events":%v,"redacted_events":{"total":%d,"soft_failed":%d}}`, more, total, softFailed)
	if got.OK().Body.String() != want {
		t.Errorf("got %s, want %s", got.Body, want)
	}
}

func refuseTo(host *poorHost, err error, targets ...matrix.Event) {
	host.refuse = func(out matrix.Outgoing) error {
		if slices.ContainsFunc(targets, func(e matrix.Event) bool { return strings.Contains(string(out.Content), `"`+string(e.ID)+`"`) }) {
			return err
		}
		return nil
	}
}

// mixed fills a room with all that a spammer can send, and returns what a sweep
// takes, newest first, and the reasons for the rest.
func mixed(r *memrig.Rig) (taken []matrix.Event, skips map[matrix.EventID]redaction.Skip) {
	const user = memrig.Remote
	room := r.Host.CreateRoom(memrig.Alice, "8")
	member := func(content string) matrix.Event {
		return r.SetState(room, user, matrix.TypeMember, string(user), content)
	}
	skips = map[matrix.EventID]redaction.Skip{}
	for _, e := range []matrix.Event{
		member(`{"membership":"join"}`),
		member(`{"membership":"join","displayname":"","avatar_url":null,"join_authorised_via_users_server":"@alice:example.org"}`),
		member(`{"membership":"leave","org.matrix.msc3759.deactivated":true}`),
		r.SetState(room, user, "m.room.topic", "", `{"topic":"spam"}`),
		r.SetState(room, user, "org.example.state", string(user), `{"a":"spam"}`),
		r.SetState(room, user, matrix.TypeMember, string(memrig.Bob), `{"membership":"invite","reason":"spam"}`),
	} {
		skips[e.ID] = redaction.SkipState
	}
	skips[r.Host.Add(matrix.Event{Room: room, Sender: user, Type: matrix.TypeRedaction, Content: []byte(`{"reason":"spam"}`)}).ID] = redaction.SkipProtected
	message := r.Say(room, user, "spam")
	r.Relate(message, memrig.Alice, "m.thread")
	taken = []matrix.Event{
		message, r.Relate(message, user, "m.replace"),
		member(`{"membership":"join","displayname":"spam"}`),
		member(`{"membership":"leave","m.deactivated":"spam"}`),
		r.Host.Add(matrix.Event{Room: room, Sender: user, Type: "m.room.server_acl", Content: []byte(`{"body":"no state key"}`)}),
		r.Host.Add(matrix.Event{Room: room, Sender: user, Type: "m.room.encrypted", SoftFailed: true}),
	}
	slices.Reverse(taken)
	return taken, skips
}

// wantSent checks what the host was asked to redact, in which order and by whom.
func wantSent(t *testing.T, host *poorHost, sender matrix.UserID, reason string, targets ...matrix.Event) {
	t.Helper()
	var got, want []string
	for _, out := range host.sent {
		got = append(got, fmt.Sprintf("%s %s", out.Sender, out.Content))
	}
	for _, e := range targets {
		want = append(want, fmt.Sprintf(`%s {%s"redacts":%q}`, sender, reason, e.ID))
	}
	if host.sent = nil; !slices.Equal(got, want) {
		t.Errorf("sent\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestASweepTakesTheSendersWordsNewestFirstAndNothingElse(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.DefaultRelTypes = []string{"*"}
		host := sweeps(r)
		taken, skips := mixed(r)
		room, gone := taken[0].Room, r.Say(taken[0].Room, memrig.Remote, "gone")
		redact(r, memrig.Alice, gone, `{"with_rel_types":[]}`).OK()
		skips[gone.ID], host.sent = redaction.SkipRedacted, nil
		for _, e := range taken {
			skips[e.ID] = ""
		}

		decisions, err := r.Redaction.DryRunSweep(t.Context(), redaction.Sweep{Requester: memrig.Alice, Sender: memrig.Remote})
		r.Must(err)
		got := map[matrix.EventID]redaction.Skip{}
		for _, d := range decisions {
			got[d.Event] = d.Skip
		}
		if !maps.Equal(got, skips) || len(host.sent) > 0 {
			t.Errorf("the dry run sent %d events and decided %v, want %v", len(host.sent), got, skips)
		}

		wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), `{"reason":"spam"}`), false, len(taken), 1)
		r.Settle()
		wantSent(t, host, memrig.Alice, `"reason":"spam",`, taken...)
	})
}

func TestASweepTrustsNoListing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		room := r.Room(memrig.Alice, memrig.Bob)
		own, innocent, elsewhere := r.Say(room, memrig.Remote, "spam"), r.Say(room, memrig.Bob, "hello"), thread(r, 0)[0]
		next := ""
		r.Config.Redaction.EventsBy = func(context.Context, matrix.RoomID, matrix.UserID, string, int) ([]matrix.EventID, string, error) {
			return []matrix.EventID{innocent.ID, own.ID, elsewhere.ID, "$purged", own.ID}, next, nil
		}
		r.Restart()
		wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), ``), false, 1, 0)
		r.WantRedacted(room, own)
		r.WantRedacted(elsewhere.Room)
		next = "the same for ever"
		r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), ``).Want(500, "M_UNKNOWN")
	})
}

func TestMoreIsTrueExactlyWhileSomethingIsLeft(t *testing.T) {
	for _, sender := range []matrix.UserID{memrig.Remote, memrig.Bob} {
		for limit := 1; limit <= 13; limit++ {
			memrig.Case(t, fmt.Sprint(sender, " ", limit), func(t *testing.T, r *memrig.Rig) {
				sweeps(r)
				room, as := r.Room(memrig.Alice, memrig.Bob), map[bool]matrix.UserID{true: memrig.Bob, false: memrig.Alice}[sender == memrig.Bob]
				for range 9 { // pages with nothing to take
					r.SetState(room, sender, "org.example.state", "", `{"a":1}`)
				}
				events := spam(r, room, sender, 12)
				for done := 0; done < len(events); {
					n := min(limit, len(events)-done)
					done += n
					wantAnswer(t, r.Do(as, "POST", fmt.Sprint(userPath(room, sender), "?limit=", limit), `{"reason":""}`), done < len(events), n, 0)
					r.WantRedacted(room, events[:done]...)
				}
				wantAnswer(t, r.Do(as, "POST", userPath(room, sender), `{}`), false, 0, 0)
			})
		}
	}
}

func TestTheRoutesLimit(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		room := r.Room(memrig.Alice)
		spam(r, room, memrig.Remote, 330)
		path := userPath(room, memrig.Remote)
		for _, bad := range []string{"0", "-1", "", "1.5", "1e2", "ten", "%201", "-99999999999999999999", "99999999999999999999x", "%zz", "1;x"} {
			r.Do(memrig.Alice, "POST", path+"?limit="+bad, `{}`).Want(400, "M_INVALID_PARAM")
		}
		r.WantRedacted(room)
		for query, want := range map[string]int{"": 25, "?limit=100": 100, "?limit=101": 100, "?limit=99999999999999999999": 100} {
			wantAnswer(t, r.Do(memrig.Alice, "POST", path+query, `{}`), true, want, 0)
		}
	})
}

func TestASweepIsRefusedBeforeAnythingIsListed(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.EventsBy = func(context.Context, matrix.RoomID, matrix.UserID, string, int) ([]matrix.EventID, string, error) {
			t.Error("the events were listed")
			return nil, "", nil
		}
		r.Restart()
		room := r.Room(memrig.Alice, memrig.Bob)
		r.Do(memrig.Bob, "POST", userPath(room, memrig.Alice), `{}`).Want(403, "M_FORBIDDEN")
		r.Do(memrig.Carol, "POST", userPath(room, memrig.Carol), `{}`).Want(403, "M_FORBIDDEN")
		r.Do(memrig.Alice, "POST", userPath("!unknown", memrig.Bob), `{}`).Want(403, "M_FORBIDDEN")
		r.Do(memrig.Alice, "POST", userPath("bad", memrig.Bob), `{}`).Want(400, "M_INVALID_PARAM")
		r.Do(memrig.Alice, "POST", userPath(room, "bob"), `{}`).Want(400, "M_INVALID_PARAM")
		for _, rooms := range [][]matrix.RoomID{nil, {room, room}} {
			_, err := r.Redaction.Sweep(t.Context(), redaction.Sweep{Requester: memrig.Alice, Sender: memrig.Bob, Rooms: rooms})
			wantCode(t, err, "M_INVALID_PARAM")
		}
		// Only the administrator's work acts in the sender's name.
		_, err := r.Redaction.Sweep(t.Context(), redaction.Sweep{Requester: memrig.Carol, Sender: memrig.Bob, Rooms: []matrix.RoomID{room}, AsSender: true})
		wantCode(t, err, "M_FORBIDDEN")
	})
}

func wantCode(t *testing.T, err error, code string) {
	t.Helper()
	if refusal, ok := errors.AsType[*matrix.Error](err); !ok || refusal.Code != code {
		t.Errorf("got %v, want %s", err, code)
	}
}

func TestABotsLoopEndsWhateverTheHostRefuses(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, room := sweeps(r), r.Room(memrig.Alice)
		events, path := spam(r, room, memrig.Remote, 9), userPath(room, memrig.Remote)+"?limit=2"
		refuseTo(host, matrix.ErrPermanent, events[:5]...)
		wantAnswer(t, r.Do(memrig.Alice, "POST", path, ``), true, 2, 0)
		wantAnswer(t, r.Do(memrig.Alice, "POST", path, ``), false, 2, 0)
		wantAnswer(t, r.Do(memrig.Alice, "POST", path, ``), false, 0, 0)

		refuseTo(host, errDown, events[0])
		wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), ``), true, 3, 0)
		r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), ``).Want(500, "M_UNKNOWN")
		host.refuse = nil
		wantAnswer(t, r.Do(memrig.Alice, "POST", path, ``), false, 2, 0)
		r.WantRedacted(room, events...)
	})
}

func TestASweepAsksTheVeto(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		suspend(r)[memrig.Alice] = true
		room := r.Room(memrig.Alice)
		own, others := spam(r, room, memrig.Alice, 2), spam(r, room, memrig.Remote, 3)
		r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), ``).Want(403, "M_USER_SUSPENDED")
		wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(room, memrig.Alice), ``), false, 2, 0)

		r.Config.Redaction.Veto = func(_ context.Context, _ matrix.UserID, e matrix.Event) error {
			return map[bool]error{false: matrix.ErrPermanent}[e.ID == others[1].ID]
		}
		r.Restart()
		wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote)+"?limit=1", ``), false, 1, 0)
		r.WantRedacted(room, append(own, others[1])...)
	})
}

func TestAnEditThatASweepTookIsStillKnownForOne(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		edit := r.Relate(thread(r, 0)[0], memrig.Remote, "m.replace")
		invalid := r.Relate(edit, memrig.Bob, "m.annotation")
		wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(edit.Room, memrig.Remote), ``), false, 2, 0)
		redact(r, memrig.Alice, edit, withAll).OK()
		if r.Settle(); isRedacted(r, invalid) {
			t.Error("a reaction to an edit was redacted")
		}
	})
}

func TestTheSweepRouteAndItsFlagComeWithEventsBy(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Alice)
		path := userPath(room, "@odd/+%.name:[::1]:8448")
		flag := func() string {
			return r.Do("", "GET", "/_matrix/client/versions", "").OK().Get(`unstable_features.org\.matrix\.msc4194`).Raw
		}
		r.Config.Redaction.EventsBy = nil
		r.Restart()
		r.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"host":true}`) })
		if got := r.Do(memrig.Alice, "POST", path, `{}`); !got.Get("host").Bool() || flag() != "" {
			t.Errorf("without EventsBy the flag is %q, and the route gives %s", flag(), got.Body)
		}
		_, err := r.Redaction.StartSweep(t.Context(), redaction.Sweep{Requester: memrig.Alice, Sender: memrig.Bob})
		wantCode(t, err, "M_UNRECOGNIZED")

		var actions []clientapi.Action
		r.Config.HTTP.RateLimit = func(_ *http.Request, _ matrix.Caller, action clientapi.Action) time.Duration {
			actions = append(actions, action)
			return 0
		}
		sweeps(r)
		events := spam(r, room, "@odd/+%.name:[::1]:8448", 2)
		wantAnswer(t, r.Do(memrig.Alice, "POST", path+"?limit=1", `{}`), true, 1, 0)
		wantAnswer(t, r.Do(memrig.Alice, "POST", strings.Replace(path, "/v1/", "/unstable/org.matrix.msc4194/", 1), `{}`), false, 1, 0)
		r.WantRedacted(room, events...)
		if flag() != "true" || !slices.Equal(actions, []clientapi.Action{clientapi.RedactUser, clientapi.RedactUser}) {
			t.Errorf("the flag is %q, and the limiter heard of %v", flag(), actions)
		}
	})
}

func TestASweepBreaksNoRestrictedJoin(t *testing.T) {
	for version, taken := range map[string]int{"7": 1, "8": 0, "9": 1} {
		memrig.Case(t, "version "+version, func(t *testing.T, r *memrig.Rig) {
			sweeps(r)
			room := r.Host.CreateRoom(memrig.Alice, version)
			r.SetState(room, memrig.Remote, matrix.TypeMember, string(memrig.Remote),
				`{"membership":"join","displayname":"spam","join_authorised_via_users_server":"@alice:example.org"}`)
			wantAnswer(t, r.Do(memrig.Alice, "POST", userPath(room, memrig.Remote), "{}"), false, taken, 0)
		})
	}
}
