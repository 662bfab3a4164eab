package redaction_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

const (
	withEdits = `{"with_rel_types":["m.replace"]}`
	withAll   = `{"with_rel_types":["*"]}`
)

func redact(r *memrig.Rig, as matrix.UserID, target matrix.Event, body string) memrig.Response {
	return r.Do(as, "PUT", memrig.Path("rooms", target.Room, "redact", target.ID, "txn"), body)
}

func request(as matrix.UserID, target matrix.Event, relTypes ...string) redaction.Request {
	return redaction.Request{Caller: matrix.Caller{User: as}, Room: target.Room, Target: target.ID, RelTypes: relTypes}
}

// The proposal's own events: $a is a message, $b its edit, $c an edit of the edit.
func TestTheProposalsExamples(t *testing.T) {
	for _, tc := range []struct{ name, target, body, want string }{
		{"an edit goes with its message, and an edit of the edit does not", "a", withEdits, "ab"},
		{"the unstable key does the same", "a", `{"org.matrix.msc3912.with_relations":["m.replace"]}`, "ab"},
		{"so does the catch-all", "a", `{"with_rel_types":["m.thread","*"]}`, "ab"},
		{"a parent is never followed", "b", withEdits, "b"},
		{"no list means only the target", "a", `{}`, "a"},
		{"and so does an empty list", "a", `{"with_rel_types":[]}`, "a"},
		{"and an empty body", "a", ``, "a"},
		{"another type leaves the edit", "a", `{"with_rel_types":["m.thread"]}`, "a"},
	} {
		memrig.Case(t, tc.name, func(_ *testing.T, r *memrig.Rig) {
			events := map[rune]matrix.Event{'a': r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "Hello")}
			events['b'] = r.Relate(events['a'], memrig.Bob, "m.replace")
			events['c'] = r.Relate(events['b'], memrig.Bob, "m.replace")
			redact(r, memrig.Bob, events[rune(tc.target[0])], tc.body).OK()
			r.Settle()
			var want []matrix.Event
			for _, name := range tc.want {
				want = append(want, events[name])
			}
			r.WantRedacted(events['a'].Room, want...)
		})
	}
}

func TestNoneOfFourTextsCanBeRead(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		message := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "secret")
		for range 3 {
			r.Relate(message, memrig.Bob, "m.replace")
		}
		read := func() int {
			return strings.Count(r.Do(memrig.Alice, "GET", memrig.Path("rooms", message.Room, "messages"), "").OK().Body.String(), "secret")
		}
		redact(r, memrig.Bob, message, withEdits).OK()
		if n := read(); n != 3 {
			t.Errorf("%d texts at the response, which should not wait for the edits", n)
		}
		if r.Settle(); read() != 0 || len(r.Jobs(queue.Filter{})) != 0 {
			t.Errorf("%d texts and the jobs %v remain", read(), r.Jobs(queue.Filter{}))
		}
	})
}

func TestEachRedactionNamesItsTargetAndCarriesOnlyTheReason(t *testing.T) {
	for _, roomVersion := range []string{"1", "10", "11", "12"} {
		memrig.Case(t, "version "+roomVersion, func(t *testing.T, r *memrig.Rig) {
			host := useHost(r)
			message := r.Say(r.Host.CreateRoom(memrig.Alice, roomVersion), memrig.Remote, "spam")
			events := []matrix.Event{message, r.Relate(message, memrig.Remote, "m.thread"), r.Relate(message, memrig.Remote, "m.annotation")}
			redact(r, memrig.Alice, message, `{"reason":"a \"b\"","with_rel_types":["m.thread"],"org.matrix.msc3912.with_relations":["m.annotation"]}`).OK()
			r.Settle()
			r.WantRedacted(message.Room, events...)
			for i, out := range host.sent {
				want := fmt.Sprintf(` {"reason":"a \"b\"","redacts":%q}`, events[i].ID)
				if roomVersion == "1" || roomVersion == "10" {
					want = string(events[i].ID) + want
				}
				if got := fmt.Sprintf("%s %s", out.Redacts, out.Content); got != want || out.Sender != memrig.Alice {
					t.Errorf("%s sent %s, want %s", out.Sender, got, want)
				}
			}
		})
	}
}

func TestARefusedTargetStopsEverything(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host := useHost(r)
		room, other := r.Room(memrig.Alice, memrig.Bob), r.Room(memrig.Bob)
		message := r.Say(room, memrig.Alice, "hello")
		r.Relate(message, memrig.Bob, "m.thread")

		redact(r, memrig.Bob, matrix.Event{Room: room, ID: "$unknown"}, withAll).Want(404, "M_NOT_FOUND")
		redact(r, memrig.Bob, matrix.Event{Room: other, ID: message.ID}, withAll).Want(404, "M_NOT_FOUND")
		redact(r, memrig.Bob, matrix.Event{Room: "!unknown", ID: message.ID}, withAll).Want(404, "M_NOT_FOUND")
		redact(r, memrig.Bob, matrix.Event{Room: room, ID: "bad"}, withAll).Want(400, "M_INVALID_PARAM")
		redact(r, memrig.Bob, matrix.Event{Room: "bad", ID: message.ID}, withAll).Want(400, "M_INVALID_PARAM")
		redact(r, memrig.Bob, message, withAll).Want(403, "M_FORBIDDEN")
		redact(r, memrig.Carol, message, withAll).Want(403, "M_FORBIDDEN")
		host.refuse = func(matrix.Outgoing) error { return fmt.Errorf("%w: private detail", matrix.ErrPermanent) }
		if body := redact(r, memrig.Alice, message, withAll).Want(403, "M_FORBIDDEN").Body.String(); strings.Contains(body, "private") {
			t.Errorf("the client reads %s", body)
		}
		host.refuse = nil

		r.Relate(message, memrig.Bob, "m.thread")
		r.Settle()
		r.WantRedacted(room)
	})
}

func TestAModeratorFinishesWhatTheAuthorBegan(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root := r.Say(r.Room(memrig.Alice, memrig.Bob, memrig.Carol), memrig.Bob, "root")
		own, others := r.Relate(root, memrig.Bob, "m.thread"), r.Relate(root, memrig.Carol, "m.thread")
		redact(r, memrig.Bob, root, withAll).OK()
		r.Settle()
		r.WantRedacted(root.Room, root, own)

		redact(r, memrig.Alice, root, withAll).OK()
		r.Relate(root, memrig.Bob, "m.thread") // both orders cover this one
		r.Settle()
		// The root twice, as each request is owed an event ID; each child once.
		if n := len(r.Redactions(root.Room)); n != 5 || !isRedacted(r, others) {
			t.Errorf("%d redactions, want 5 with one for the other user's reply", n)
		}
	})
}

func isRedacted(r *memrig.Rig, e matrix.Event) bool {
	events, err := r.Host.Events(context.Background(), e.Room, []matrix.EventID{e.ID})
	r.Must(err)
	return events[0].Redacted
}

func TestTransactionIDs(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		useHost(r) // which ignores idempotency keys
		room := r.Room(memrig.Alice)
		message, another := r.Say(room, memrig.Alice, "one"), r.Say(room, memrig.Alice, "two")
		edit := r.Relate(message, memrig.Alice, "m.replace")

		ids := make([]string, 8)
		var all sync.WaitGroup
		for i := range ids {
			all.Go(func() { ids[i] = redact(r, memrig.Alice, message, `{}`).Get("event_id").Str })
		}
		all.Wait()
		r.Restart()
		r0 := strings.Replace(memrig.Path("rooms", room, "redact", message.ID, "txn"), "/v3/", "/r0/", 1)
		for _, id := range append(ids, r.Do(memrig.Alice, "PUT", r0, withEdits).OK().Get("event_id").Str) {
			if want := r.Redactions(room)[0].ID; id != string(want) {
				t.Errorf("a repeat gave %q, want %q", id, want)
			}
		}
		r.Settle()
		r.WantRedacted(room, message)

		redact(r, memrig.Alice, another, `{}`).OK()                                                  // another path
		r.Serve(memrig.Request(r.Host.Login(memrig.Alice), "PUT", r0, `{}`)).OK()                    // another device
		r.Do(memrig.Alice, "POST", memrig.Path("rooms", room, "redact", message.ID), withEdits).OK() // no ID
		time.Sleep(25 * time.Hour)
		redact(r, memrig.Alice, message, `{}`).OK() // expired
		if r.Settle(); len(r.Redactions(room)) != 6 || !isRedacted(r, edit) {
			t.Errorf("%d redactions, want 6", len(r.Redactions(room)))
		}
	})
}

func TestAHostMayRedactTheTargetItself(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		message := r.Say(r.Room(memrig.Alice), memrig.Alice, "hello")
		edit := r.Relate(message, memrig.Alice, "m.replace")
		order, err := r.Redaction.Prepare(t.Context(), request(memrig.Alice, message, "m.replace"))
		r.Must(err)
		r.Settle()
		r.WantRedacted(message.Room)

		r.Host.Add(matrix.Event{Room: message.Room, Type: matrix.TypeRedaction, Content: fmt.Appendf(nil, `{"redacts":%q}`, message.ID)})
		r.Must(r.Redaction.Place(t.Context(), order))
		r.Settle()
		r.WantRedacted(message.Room, message, edit)
	})
}

func TestDryRunGivesReasonsAndSendsNothing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		observed := map[matrix.EventID]redaction.Skip{}
		r.Config.Redaction.Observe = func(d redaction.Decision) { observed[d.Event] = d.Skip }
		r.Config.Redaction.Valid = func(_ redaction.Parent, child matrix.Event) bool {
			relation, _ := child.Relation()
			return relation.Type != "org.example.poll"
		}
		r.Restart()
		root := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "root")
		want := map[matrix.EventID]redaction.Skip{
			root.ID: "",
			r.Relate(root, memrig.Bob, "m.thread").ID:         "",
			r.Relate(root, memrig.Alice, "m.thread").ID:       redaction.SkipRedactLevel,
			r.Relate(root, memrig.Alice, "m.replace").ID:      redaction.SkipEditSender,
			r.Relate(root, memrig.Bob, "m.annotation").ID:     redaction.SkipType,
			r.Relate(root, memrig.Bob, "org.example.poll").ID: redaction.SkipInvalid,
		}
		req := request(memrig.Bob, root, "m.thread", "m.replace", "org.example.poll")
		decisions, err := r.Redaction.DryRun(t.Context(), req)
		r.Must(err)
		got := map[matrix.EventID]redaction.Skip{}
		for _, d := range decisions {
			got[d.Event] = d.Skip
		}
		if diff := cmp.Diff(want, got); diff != "" || decisions[0].Event != root.ID {
			t.Errorf("the dry run: %s", diff)
		}
		r.Relate(root, memrig.Alice, "m.reference")
		r.Settle()
		r.WantRedacted(root.Room)

		_, err = r.Redaction.Redact(t.Context(), req)
		r.Must(err)
		r.Drain()
		for id, skip := range want {
			if got, ok := observed[id]; id != root.ID && (!ok || got != skip) {
				t.Errorf("the real run decided %q for %s, want %q", got, id, skip)
			}
		}
	})
}

func TestDescendantsAreOptInAndBounded(t *testing.T) {
	for depth := range 3 {
		memrig.Case(t, fmt.Sprint(depth, " generations"), func(t *testing.T, r *memrig.Rig) {
			r.Config.Redaction.Descendants = depth
			r.Restart()
			root := r.Say(r.Room(memrig.Alice), memrig.Remote, "root")
			reply := r.Relate(root, memrig.Remote, "m.thread")
			edit := r.Relate(reply, memrig.Remote, "m.replace")
			reference := r.Relate(edit, memrig.Remote, "m.reference")
			r.Relate(reference, memrig.Remote, "m.reference")                                    // too deep
			r.Relate(edit, memrig.Remote, "m.annotation")                                        // invalid
			r.Relate(r.Relate(root, memrig.Remote, "m.reference"), memrig.Remote, "m.reference") // below a child that stays

			want := []matrix.Event{root, reply, edit, reference}[:2+depth]
			decisions, err := r.Redaction.DryRun(t.Context(), request(memrig.Alice, root, "m.thread"))
			r.Must(err)
			var planned []matrix.Event
			for _, d := range decisions {
				if d.Skip == "" {
					planned = append(planned, matrix.Event{ID: d.Event})
				}
			}
			redact(r, memrig.Alice, root, `{"with_rel_types":["m.thread"]}`).OK()
			r.Settle()
			r.WantRedacted(root.Room, planned...)

			if late := r.Relate(reply, memrig.Remote, "m.annotation"); depth > 0 {
				want = append(want, late)
			}
			r.Settle()
			r.WantRedacted(root.Room, want...)
		})
	}
}

func TestAnEditIsStillKnownForOneOnceRedacted(t *testing.T) {
	for _, how := range []string{"with its message", "alone"} {
		memrig.Case(t, how, func(t *testing.T, r *memrig.Rig) {
			message := r.Say(r.Room(memrig.Alice, memrig.Bob), memrig.Bob, "Hello")
			edit := r.Relate(message, memrig.Bob, "m.replace")
			invalid := r.Relate(edit, memrig.Bob, "m.replace")
			if how == "alone" {
				redact(r, memrig.Bob, edit, `{}`).OK()
			} else {
				redact(r, memrig.Bob, message, withEdits).OK()
			}
			r.Settle()
			redact(r, memrig.Alice, edit, withEdits).OK()
			if r.Settle(); isRedacted(r, invalid) {
				t.Error("an edit of an edit was redacted")
			}
		})
	}
}
