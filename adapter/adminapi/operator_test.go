package adminapi_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

func wantSet[S ~string](t *testing.T, got []string, want ...S) {
	t.Helper()
	var wanted []string
	for _, s := range want {
		wanted = append(wanted, string(s))
	}
	if slices.Sort(wanted); !slices.Equal(slices.Sorted(slices.Values(got)), wanted) {
		t.Errorf("got %q, want %q", got, wanted)
	}
}

func TestJobs(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		added := time.Now().UnixMilli()
		r.Must(r.Queue.Put(t.Context(),
			queue.Job{ID: queue.ID{User: alice, Room: "!a/b:x", Kind: "k", Item: "1"}, Reason: "a1"},
			queue.Job{ID: queue.ID{User: alice, Room: "!a/b:x", Kind: "k", Item: "2"}, Reason: "a2"},
			queue.Job{ID: queue.ID{User: alice, Kind: "other"}, Reason: "a3"},
			queue.Job{ID: queue.ID{Kind: "k"}, Reason: "nobody's"},
			queue.Job{ID: queue.ID{User: bob, Kind: "k"}, Reason: "b", State: queue.GivenUp, Failures: 3, Data: []byte("secret")}))
		for query, want := range map[string][]string{
			"":                          {"a1", "a2", "a3", "b", "nobody's"},
			"?user=" + escape(alice):    {"a1", "a2", "a3"},
			"?room=" + escape("!a/b:x"): {"a1", "a2"},
			"?kind=k&state=pending":     {"a1", "a2", "nobody's"},
			"?kind=none":                nil,
		} {
			wantSet(t, r.pages("GET", operator+"jobs"+query, "", "reason"), want...)
		}
		for _, query := range []string{"limit=0", "limit=x", "limit=", "from=x", "state=done", "user=alice", "room=%23a:x", "kind=%00", "kind=%ff", "kind=%"} {
			r.do("GET", operator+"jobs?"+query, "").Want(400, "M_INVALID_PARAM")
		}
		if got := r.get(operator + "job_counts").Get(`kinds.#(kind=="k")`).Raw; got != fmt.Sprintf(`{"kind":"k","pending":3,"given_up":1,"oldest_ts":%d}`, added) {
			t.Errorf("the counts are %s", got)
		}

		givenUp := r.get(operator + "jobs?state=given-up")
		id := givenUp.Get("chunk.0.id").Str
		r.wantBody(givenUp, fmt.Sprintf(`{"chunk":[{"id":%q,"kind":"k","user_id":%q,"state":"given-up","added_ts":%d,"failures":3,"reason":"b"}]}`, id, bob, added))
		r.post(operator+"jobs/"+id+"/retry", "")
		if jobs := r.Jobs(queue.Filter{User: bob, State: queue.Pending}); len(jobs) != 1 || string(jobs[0].Data) != "secret" {
			t.Errorf("after a retry: %+v", jobs)
		}
		r.do("DELETE", operator+"jobs/"+id, "").OK()
		r.wantLogged("DELETE", "kind=k", "user="+string(bob))
		wantSet(t, r.pages("GET", operator+"jobs", "", "reason"), "a1", "a2", "a3", "nobody's")
		r.do("DELETE", operator+"jobs/"+id, "").Want(404, "M_NOT_FOUND")
		r.do("POST", operator+"jobs/"+id+"/retry", "").Want(404, "M_NOT_FOUND")
	})
}

func TestAPageIsBounded(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		jobs := make([]queue.Job, 1001)
		for i := range jobs {
			jobs[i].ID = queue.ID{Kind: "k", Item: fmt.Sprint(i)}
		}
		r.Must(r.Queue.Put(t.Context(), jobs...))
		for query, want := range map[string]int64{"": 100, "?limit=5000": 1000} {
			if page := r.get(operator + "jobs" + query); page.Get("chunk.#").Int() != want || page.Get("next_batch").Str == "" {
				t.Errorf("%q gives %d jobs, want %d and more to come", query, page.Get("chunk.#").Int(), want)
			}
		}
	})
}

// indiscreet is an identity server's client that puts the address in its error.
type indiscreet struct{}

func (indiscreet) Unbind(_ context.Context, _ matrix.UserID, b deactivation.Binding) error {
	return errors.New("cannot unbind " + b.Address)
}

func TestNoAnswerHoldsA3PID(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		const address = "private@mail.example"
		r.Config.Deactivation.Unbinder = indiscreet{}
		r.Restart()
		r.Host.SetAccount(bob, lethetest.Account{Bindings: []deactivation.Binding{{Medium: "email", Address: address, IDServer: "id.example"}}})
		all := r.get(operator+"dry_run/deactivate/"+string(bob)).Body.String() + r.post(synapse+"deactivate/"+string(bob), "").Body.String()
		time.Sleep(time.Minute)
		r.Drain()
		for _, path := range []string{"jobs", "job_counts", "metrics", "deactivations", "deactivations/" + string(bob)} {
			all += r.get(operator + path).Body.String()
		}
		if all += r.logged.String(); strings.Contains(all, address) || !strings.Contains(all, `"reason":"cannot unbind`) {
			t.Errorf("the answers and the log are %s", all)
		}
	})
}

func TestDeactivationsAndReactivation(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		r.wantBody(r.get(operator+"deactivations"), `{"chunk":[]}`)
		r.Room(root, alice)
		r.Room(root, alice)
		bobs := r.Room(root, bob)
		r.post(synapse+"deactivate/"+string(alice), `{"erase":true}`)
		since := time.Now().UnixMilli()
		progress := operator + "deactivations/" + string(alice)
		for r.get(progress).Get("rooms_pending").Int() == 0 {
			if !r.Step() {
				t.Fatal("no room was ever pending")
			}
		}
		r.wantBody(r.get(progress), fmt.Sprintf(`{"user_id":%q,"since_ts":%d,"erase":true,"phase":"leaving",`+
			`"rooms_pending":2,"rooms_total":2,"uploads_pending":0,"uploads_total":0,"unbinds_pending":0,"jobs_given_up":0}`, alice, since))
		r.Settle()

		r.post(synapse+"deactivate/"+string(bob), "")
		r.post(synapse+"deactivate/"+string(carol), "")
		wantSet(t, r.pages("GET", operator+"deactivations", "", "user_id"), alice, bob, carol)
		wantSet(t, r.pages("GET", operator+"deactivations", "", "phase"), "done", "locking", "locking")
		r.do("GET", operator+"deactivations?from=***", "").Want(400, "M_INVALID_PARAM")

		// A host may unlock by the local part alone.
		r.do("POST", operator+"deactivations/@bob:remote.example/reactivate", "").Want(400, "M_INVALID_PARAM")
		unlock := r.Config.Admin.Unlock
		r.Config.Admin.Unlock = nil
		r.Restart()
		r.wantBody(r.post(operator+"deactivations/"+string(bob)+"/reactivate", ""), `{"unlocked":false}`)
		r.Config.Admin.Unlock = unlock
		r.Restart()
		r.wantBody(r.post(operator+"deactivations/"+string(bob)+"/reactivate", ""), `{"unlocked":true}`)
		if r.Settle(); r.locked(bob) || r.Member(bobs, bob).Membership() != matrix.Join {
			t.Error("bob's deactivation went on")
		}
		r.do("GET", operator+"deactivations/"+string(bob), "").Want(404, "M_NOT_FOUND")
	})
}

func TestWithdrawingAnOrder(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		room := r.Room(alice, bob)
		orders := operator + "rooms/" + escape(room) + "/orders"
		parents := map[string]matrix.Event{}
		for _, reason := range []string{"one", "two", "an insult"} {
			parents[reason] = r.Say(room, bob, "hello")
			r.Do(alice, "PUT", memrig.Path("rooms", room, "redact", parents[reason].ID, "t"), `{"with_rel_types":["m.thread"],"reason":"`+reason+`"}`).OK()
		}
		r.Settle()
		wantSet(t, r.pages("GET", orders, "", "reason"), "one", "two", "an insult")
		order := r.get(orders).Get(`chunk.#(reason=="an insult")`)
		id := order.Get("id").Str
		if want := fmt.Sprintf(`{"id":%q,"event_id":%q,"requester":%q,"with_rel_types":["m.thread"],"reason":"an insult","descendants":0}`,
			id, parents["an insult"].ID, alice); order.Raw != want {
			t.Errorf("got %s, want %s", order.Raw, want)
		}
		r.do("GET", operator+"rooms/!other:x/orders?from="+id, "").Want(400, "M_INVALID_PARAM")
		r.do("GET", operator+"rooms/room/orders", "").Want(400, "M_INVALID_PARAM")

		if r.do("DELETE", operator+"orders/"+id, "").OK(); strings.Contains(r.logged.String(), "insult") {
			t.Errorf("the log has the reason: %s", r.logged)
		}
		r.do("DELETE", operator+"orders/"+id, "").Want(404, "M_NOT_FOUND")
		wantSet(t, r.pages("GET", orders, "", "reason"), "one", "two")
		r.Relate(parents["an insult"], bob, "m.thread")
		late := r.Relate(parents["one"], bob, "m.thread")
		r.Settle()
		r.WantRedacted(room, parents["one"], parents["two"], parents["an insult"], late)
	})
}

func TestRoomsWaitingToBePurged(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		kept, abandoned := r.Room(alice), []matrix.RoomID{r.Room(bob), r.Room(bob), r.Room(bob)}
		for _, room := range abandoned {
			r.Leave(room, bob)
			r.Do(bob, "POST", memrig.Path("rooms", room, "forget"), "").OK()
		}
		r.Drain()
		wantSet(t, r.pages("GET", operator+"purges", "", "room_id"), abandoned...)
		if first := r.get(operator + "purges").Get("chunk.0"); first.Get("due_ts").Int() != time.Now().Add(7*24*time.Hour).UnixMilli() {
			t.Errorf("a room that waits is %s", first.Raw)
		}
		if got := r.get(operator + "dry_run/purge/" + escape(abandoned[0])); !got.Get("abandoned").Bool() {
			t.Errorf("an abandoned room: %s", got.Body)
		}
		if got := r.get(operator + "dry_run/purge/" + escape(kept)); got.Get("abandoned").Bool() || got.Get("kept_by").Str != string(alice) {
			t.Errorf("a room that alice is in: %s", got.Body)
		}
	})
}

func TestDryRunsChangeNothing(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		room, second := r.Room(root, alice, bob), r.Room(alice, bob)
		r.Host.SetAccount(bob, lethetest.Account{Uploads: map[string]string{"photo": "x"}})
		parent := r.Say(room, bob, "hello")
		own, others := r.Relate(parent, bob, "m.thread"), r.Relate(parent, alice, "m.thread")
		elsewhere := r.Say(second, bob, "hello")

		redact := operator + "dry_run/rooms/" + escape(room) + "/redact"
		body := func(more string) string {
			return fmt.Sprintf(`{"event_id":%q,"with_rel_types":["*"]%s}`, parent.ID, more)
		}
		wantSet(t, r.pages("POST", redact, body(""), "[event_id,skip]"), `["`+parent.ID+`"]`, `["`+own.ID+`"]`, `["`+others.ID+`"]`)
		asBob := r.post(redact, body(`,"as":"@bob:example.org"`))
		if asBob.Get("[redact,skip]").Raw != "[2,1]" || asBob.Get(`chunk.#(skip=="cannot-redact-others").event_id`).Str != string(others.ID) {
			t.Errorf("as bob: %s", asBob.Body)
		}
		r.do("POST", redact, "").Want(400, "M_MISSING_PARAM")
		r.do("POST", redact, body(`,"as":"bob"`)).Want(400, "M_INVALID_PARAM")
		r.do("POST", redact+"?from=-1", body("")).Want(400, "M_INVALID_PARAM")
		r.wantBody(r.post(redact+"?from=9", body("")), `{"redact":3,"skip":0,"chunk":[]}`)

		sweep := r.post(operator+"dry_run/user/"+string(bob)+"/redact", `{"rooms":[],"use_admin":true}`)
		if sweep.Get("redact").Int() != 2 || sweep.Get(`chunk.#(skip=="not-joined").event_id`).Str != string(elsewhere.ID) {
			t.Errorf("by sender: %s", sweep.Body)
		}

		plan := operator + "dry_run/deactivate/" + string(bob)
		wantSet(t, r.pages("GET", plan, "", "[room_id,membership,upload]"), `["`+room+`","join"]`, `["`+second+`","join"]`, `["photo"]`)
		if got := r.get(plan).Get("[rooms,uploads]").Raw; got != "[2,1]" {
			t.Errorf("the totals are %s", got)
		}

		if r.WantRedacted(room); r.locked(bob) || len(r.Jobs(queue.Filter{})) > 0 {
			t.Error("a dry run had an effect")
		}
	})
}

func TestAJobsIDDoesNotConfirmAGuessAtA3PID(t *testing.T) {
	var ids []string
	for range 2 {
		run(t, func(_ *testing.T, r rig) {
			r.Config.Deactivation.Unbinder = indiscreet{}
			r.Restart()
			r.Host.SetAccount(bob, lethetest.Account{Bindings: []deactivation.Binding{{Medium: "email", Address: "guess@mail.example", IDServer: "id.example"}}})
			r.post(synapse+"deactivate/"+string(bob), "")
			r.post(synapse+"deactivate/"+string(bob), "")
			ids = append(ids, r.pages("GET", operator+"jobs?kind=deactivation.unbind", "", "id")...)
		})
	}
	if len(ids) != 2 || ids[0] == ids[1] {
		t.Errorf("two servers with the same address have the unbinds %q, want one each, with different IDs", ids)
	}
}

func TestAnAdministratorIsToldWhatTheStoreLacks(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		room := r.Room(root, bob)
		r.Config.Store = struct{ lethe.Store }{r.Store}
		r.Restart()
		for _, tc := range []struct{ method, target, lacks string }{
			{"POST", synapse + "user/" + string(bob) + "/redact", "ReportStore"},
			{"GET", synapse + "user/redact_status/x", "ReportStore"},
			{"GET", operator + "deactivations", "Deactivations"},
			{"GET", operator + "rooms/" + escape(room) + "/orders", "OrderLister"},
		} {
			got := r.do(tc.method, tc.target, `{"rooms":[]}`)
			if got.Want(501, "M_UNKNOWN"); !strings.Contains(got.Get("error").Str, tc.lacks) {
				t.Errorf("%s answers %s, which does not name %s", tc.target, got.Body, tc.lacks)
			}
		}
	})
}
