package clientapi_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// ordered makes a thread whose root alice has redacted with all its children. No
// background work runs, so only hiding can keep a child from a client. Bob's reply
// is not hers to redact.
func ordered(r *memrig.Rig) (root, hers, his matrix.Event) {
	r.Config.Redaction.Hide = true
	r.Restart()
	root = r.Say(r.Room(memrig.Carol, memrig.Alice, memrig.Bob), memrig.Alice, "root")
	hers, his = r.Relate(root, memrig.Alice, "m.thread"), r.Relate(root, memrig.Bob, "m.thread")
	r.Do(memrig.Alice, "PUT", memrig.Path("rooms", root.Room, "redact", root.ID, "t"), `{"with_rel_types":["*"]}`).OK()
	r.WantRedacted(root.Room, root)
	return root, hers, his
}

func TestAChildIsHiddenWhereverItStands(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, hers, his := ordered(r)
		edit := r.Relate(root, memrig.Alice, "m.replace")
		state := r.SetState(root.Room, memrig.Alice, "t", "k", string(hers.Content))
		emptied := hers
		emptied.Content = []byte("{}")
		expand := strings.NewReplacer("HERS", served(hers), "HIS", served(his), "EDIT", served(edit), "COPY", served(emptied),
			"WORDS", string(hers.Content), "ROOM", string(root.Room), "STATE", string(state.ID), "ALICE", string(memrig.Alice)).Replace
		const list, copies = `{"chunk":[HERS,HIS]}`, `{"chunk":[COPY,HIS]}`
		cases := [][3]string{
			{"GET sync", `{"rooms":{"join":{"ROOM":{"timeline":{"events":[HERS,HIS]}}}}}`, `{"rooms":{"join":{"ROOM":{"timeline":{"events":[COPY,HIS]}}}}}`},
			{"POST sync?pos=1", `{"rooms":{"ROOM":{"timeline":[HERS,HIS]}}}`, `{"rooms":{"ROOM":{"timeline":[COPY,HIS]}}}`},
			{"GET initialSync", `{"rooms":[{"room_id":"ROOM","messages":` + list + `}]}`, `{"rooms":[{"room_id":"ROOM","messages":` + copies + `}]}`},
			{"GET events", list, copies},
			{"GET events/$e", `HERS`, `COPY`},
			{"GET notifications", `{"notifications":[{"event":HERS,"room_id":"ROOM"},{"event":HIS}]}`, `{"notifications":[{"event":HIS}]}`},
			{"POST search", `{"search_categories":{"room_events":{"count":2,"highlights":["secret"],"results":[{"result":HERS},{"result":HIS,"context":{"events_before":[HERS]}}]}}}`,
				`{"search_categories":{"room_events":{"count":1,"highlights":[],"results":[{"result":HIS,"context":{"events_before":[COPY]}}]}}}`},
			{"GET rooms/ROOM/event/$e", `{"sender":"ALICE","type":"t","unsigned":{"m.relations":{"m.replace":EDIT,"m.thread":{"latest_event":HERS}}}}`,
				`{"sender":"ALICE","type":"t","unsigned":{"m.relations":{"m.thread":{"latest_event":COPY}}}}`},
			{"GET rooms/ROOM/state", `[{"sender":"ALICE","type":"t","state_key":"k","unsigned":{"prev_content":WORDS,"prev_sender":"ALICE","replaces_state":"STATE"}}]`,
				`[{"sender":"ALICE","type":"t","state_key":"k","unsigned":{"prev_sender":"ALICE","replaces_state":"STATE"}}]`},
			{"GET rooms/ROOM/state/t/k", `WORDS`, `{}`},
			{"GET rooms/ROOM/state/t/other", `WORDS`, `WORDS`},
		}
		for _, route := range []string{"messages", "context/$e", "relations/$e", "threads", "members", "initialSync"} {
			cases = append(cases, [3]string{"GET rooms/ROOM/" + route, list, copies})
		}
		// Hiding needs no other feature, and no memory of the request.
		r.Config.Erasure, r.Config.Deactivation = nil, nil
		for range 2 {
			r.Restart()
			for _, tc := range cases {
				method, route, _ := strings.Cut(expand(tc[0]), " ")
				answer(r, expand(tc[1]))
				if got := r.Do(memrig.Bob, method, client+"v3/"+route, "{}").OK().Body.String(); got != expand(tc[2]) {
					t.Errorf("%s:\ngot  %s\nwant %s", tc[0], got, expand(tc[2]))
				}
			}
			r.Config.Membership, r.Config.AccountData = nil, nil
		}
	})
}

func TestAServerIsServedNoHiddenCopy(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, hers, _ := ordered(r)
		pdus := fmt.Sprintf(`{"pdus":[{"content":%s,"event_id":%q,"hashes":{},"sender":%q,"type":%q}]}`, hers.Content, hers.ID, hers.Sender, hers.Type)
		answer(r, pdus)
		if got := r.Do("", "GET", "/_matrix/federation/v1/backfill/"+string(root.Room), "").OK().Body.String(); got != pdus {
			t.Errorf("got %s", got)
		}
	})
}

func TestALateChildIsHiddenFromAPollThatWasWaiting(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, _, _ := ordered(r)
		since := r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Get("next_batch").Str
		poll := make(chan memrig.Response)
		go func() { poll <- r.Do(memrig.Bob, "GET", memrig.Path("sync")+"?timeout=30000&since="+since, "") }()
		synctest.Wait()
		r.Host.Subscribe(nil) // the hook has yet to hear of it
		late := r.Relate(root, memrig.Alice, "m.thread")
		if body := (<-poll).OK().Body.String(); !strings.Contains(body, string(late.ID)) || strings.Contains(body, "secret") || strings.Contains(body, "redacted_because") {
			t.Errorf("got %s", body)
		}
	})
}

func TestNothingIsHiddenUnlessTheHostAsks(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, _, _ := ordered(r)
		for _, hide := range []bool{true, false} {
			r.Config.Redaction.Hide = hide
			r.Restart()
			want := map[bool]int{true: 1, false: 2}[hide]
			if body := r.Do(memrig.Bob, "GET", memrig.Path("rooms", root.Room, "messages"), "").OK().Body.String(); strings.Count(body, "secret") != want {
				t.Errorf("Hide = %t: got %s", hide, body)
			}
		}
	})
}

// ordersDown cannot read orders.
type ordersDown struct{ lethe.Store }

func (ordersDown) Orders(context.Context, matrix.RoomID, matrix.EventID) ([]redaction.Order, error) {
	return nil, errors.New("down")
}

func TestAStoreThatCannotSayGivesAnErrorAndNoText(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		root, _, _ := ordered(r)
		r.Config.Store = ordersDown{r.Store}
		r.Restart()
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", root.Room, "messages"), "").Want(500, "M_UNKNOWN")
		r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").Want(500, "M_UNKNOWN")
	})
}

// served is an event as a client gets it.
func served(e matrix.Event) string {
	return fmt.Sprintf(`{"content":%s,"event_id":%q,"room_id":%q,"sender":%q,"type":%q,"unsigned":{"age":1}}`, e.Content, e.ID, e.Room, e.Sender, e.Type)
}

// Without its target, a client would go on showing what the child has redacted.
func TestAHiddenRedactionKeepsItsTarget(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, _, _ := ordered(r)
		answer(r, fmt.Sprintf(`{"event_id":"$r","sender":%q,"type":"m.room.redaction","redacts":"$x",`+
			`"content":{"redacts":"$x","reason":"secret","m.relates_to":{"rel_type":"m.thread","event_id":%q}}}`, memrig.Alice, root.ID))
		got := r.Do(memrig.Bob, "GET", memrig.Path("rooms", root.Room, "event", "$r"), "").OK()
		if got.Get("redacts").Str != "$x" || got.Get("content").Raw != `{"redacts":"$x"}` {
			t.Errorf("got %s", got.Body)
		}
	})
}

// The specification has no prev_sender.
func TestAChildIsHiddenInAPrevContentThatNamesNoSender(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, child, _ := ordered(r)
		hers := r.SetState(root.Room, memrig.Alice, "t", "", string(child.Content))
		his := r.SetState(root.Room, memrig.Bob, "t", "", string(child.Content))
		for _, tc := range []struct {
			next     matrix.UserID
			replaces matrix.EventID
			hidden   bool
		}{{memrig.Bob, hers.ID, true}, {memrig.Alice, his.ID, false}, {memrig.Alice, "", true}, {memrig.Bob, "", false}} {
			answer(r, fmt.Sprintf(`[{"sender":%q,"type":"t","state_key":"","unsigned":{"prev_content":%s,"replaces_state":%q}}]`, tc.next, child.Content, tc.replaces))
			if got := r.Do(memrig.Bob, "GET", memrig.Path("rooms", root.Room, "state"), "").OK().Body.String(); strings.Contains(got, "secret") == tc.hidden {
				t.Errorf("%+v: got %s", tc, got)
			}
		}
	})
}

// eventsCounted counts the look-ups of events.
type eventsCounted struct {
	redaction.Host
	calls *int
}

func (h eventsCounted) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	*h.calls++
	return h.Host.Events(ctx, room, ids)
}

func TestTheHostIsAskedOnceWhoWroteAPrevContent(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var calls int
		r.Config.Redaction.Host = eventsCounted{r.Host, &calls}
		root, child, _ := ordered(r)
		hers := r.SetState(root.Room, memrig.Alice, "t", "", string(child.Content))
		answer(r, fmt.Sprintf(`[{"sender":%q,"type":"t","state_key":"","unsigned":{"prev_content":%s,"replaces_state":%q}}]`, memrig.Bob, child.Content, hers.ID))
		calls = 0
		for range 3 {
			if got := r.Do(memrig.Bob, "GET", memrig.Path("rooms", root.Room, "state"), "").OK().Body.String(); strings.Contains(got, "secret") {
				t.Errorf("got %s", got)
			}
		}
		if calls != 1 {
			t.Errorf("three reads asked the host %d times", calls)
		}
	})
}

func TestContentThatLooksLikeAnEventIsStillHidden(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		root, child, _ := ordered(r)
		content := `{"sender":"@x:y","content":{},` + string(child.Content[1:])
		r.SetState(root.Room, memrig.Alice, "t", "k", content)
		answer(r, content)
		for _, query := range []string{"", "?format=content"} {
			if got := r.Do(memrig.Bob, "GET", memrig.Path("rooms", root.Room, "state", "t", "k")+query, "").OK().Body.String(); got != "{}" {
				t.Errorf("%q: got %s", query, got)
			}
		}
	})
}

// The inviting server writes the state of an invite.
func TestAnInviteCannotHideTheEventsOfAnotherRoom(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.Descendants = 1
		root, child, _ := ordered(r)
		other := r.Say(root.Room, memrig.Alice, "other")
		reply := r.Relate(other, memrig.Alice, "m.reference")
		other.Content = child.Content
		in := fmt.Sprintf(`{"rooms":{"invite":{"!i:remote.example":{"invite_state":{"events":[%s]}}},"join":{%q:{"timeline":{"events":[%s]}}}}}`,
			served(other), root.Room, served(reply))
		answer(r, in)
		if got := r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Body.String(); !strings.Contains(got, served(reply)) {
			t.Errorf("got %s", got)
		}
	})
}
