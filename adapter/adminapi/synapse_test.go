package adminapi_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func TestWhoIsAnAdministrator(t *testing.T) {
	run(t, func(_ *testing.T, r rig) {
		path := func(user matrix.UserID) string { return synapse + "users/" + escape(user) + "/admin" }
		r.Host.SetAccount(carol, lethetest.Account{Admin: true})
		for user, want := range map[matrix.UserID]bool{root: true, carol: true, bob: false, "@nobody:example.org": false} {
			r.wantBody(r.get(path(user)), fmt.Sprintf(`{"admin":%t}`, want))
		}
		r.do("GET", path("@carol:remote.example"), "").Want(400, "M_INVALID_PARAM")

		r.Config.Admin.IsAdmin = func(context.Context, matrix.UserID) (bool, error) { return true, errors.New("table users is gone") }
		r.Restart()
		r.wantBody(r.do("GET", path(carol), ""), `{"errcode":"M_UNKNOWN","error":"internal server error"}`)
		r.wantLogged("table users is gone")

		r.Config.Admin.IsAdmin = nil
		r.Restart()
		r.wantBody(r.get(path(root)), `{"admin":true}`)
		r.do("GET", path(carol), "").Want(404, "M_UNRECOGNIZED")
	})
}

func TestDeactivatingSomeoneElse(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		r.Config.Deactivation.Auth, r.Config.OtherServerNames = nil, matrix.ServerNames{"second.example"}
		r.Restart()
		room := r.Room(alice, bob)
		for _, c := range []struct {
			user, body, code string
			status           int
		}{
			{string(dan), "", "M_INVALID_PARAM", 400},
			{"bob", "", "M_INVALID_PARAM", 400},
			{"@nobody:example.org", "", "M_NOT_FOUND", 404},
			{"@nobody:second.example", "", "M_NOT_FOUND", 404},
			{"@x/../@bob:example.org", "", "M_NOT_FOUND", 404}, // a user of that name, who is not bob
			{string(bob), `{"erase":"true"}`, "M_BAD_JSON", 400},
			{string(bob), `{"erase":tru`, "M_NOT_JSON", 400},
		} {
			r.do("POST", synapse+"deactivate/"+c.user, c.body).Want(c.status, c.code)
		}
		if r.wantLogged("user=@nobody:example.org", "ok=false"); r.locked(bob) || len(r.Jobs(queue.Filter{})) > 0 {
			t.Fatal("a refused request had an effect")
		}

		for _, body := range []string{"", `{"erase":true}`} {
			r.wantBody(r.post(synapse+"deactivate/"+string(bob), body), `{"id_server_unbind_result":"success"}`)
			r.wantLogged("user="+string(bob), fmt.Sprint("erase=", body != ""))
			if p, _, err := r.Deactivation.Progress(t.Context(), bob); err != nil || p.Erase != (body != "") || !r.locked(bob) {
				t.Errorf("after %q: %+v, %v", body, p, err)
			}
		}
		if r.Settle(); r.Member(room, bob).Membership() != matrix.Leave {
			t.Error("bob is still in the room")
		}

		for _, user := range []matrix.UserID{"@a/b:example.org", "@a//b+c:example.org", "@é/\"x\":example.org"} {
			r.Host.SetAccount(user, lethetest.Account{})
			if r.post(synapse+"deactivate/"+string(user), ""); !r.locked(user) {
				t.Errorf("%s, not encoded, was not deactivated", user)
			}
		}
	})
}

func (r rig) sweep(user matrix.UserID, body string) (status string) {
	r.t.Helper()
	return synapse + "user/redact_status/" + r.post(synapse+"user/"+escape(user)+"/redact", body).Get("redact_id").Str
}

func TestRedactingAUsersEvents(t *testing.T) {
	start := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC).UnixMilli()
	for name, c := range map[string]struct {
		body         string // ROOM is the first room
		first, other []int  // which of the three messages in each room go
		by           matrix.UserID
	}{
		"no rooms means all":     {`{"rooms":[],"reason":"spam","limit":0,"before_ts":null}`, []int{0, 1, 2}, []int{0, 1, 2}, bob},
		"one room":               {`{"rooms":["ROOM","ROOM"]}`, []int{0, 1, 2}, nil, bob},
		"the limit is for each":  {`{"rooms":[],"limit":2}`, []int{1, 2}, []int{1, 2}, bob},
		"the largest limit":      {`{"rooms":["ROOM"],"limit":9007199254740991}`, []int{0, 1, 2}, nil, bob},
		"as the administrator":   {`{"rooms":["ROOM"],"use_admin":true}`, []int{0, 1, 2}, nil, root},
		"times are inclusive":    {fmt.Sprintf(`{"rooms":["ROOM"],"after_ts":%[1]d,"before_ts":%[1]d}`, start+1), []int{1}, nil, bob},
		"before 0 is not absent": {`{"rooms":[],"before_ts":0}`, nil, nil, bob},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r rig) {
				goes := map[matrix.RoomID][]matrix.Event{}
				first := r.Room(root, bob)
				for room, picked := range map[matrix.RoomID][]int{first: c.first, r.Room(root, bob): c.other} {
					var said []matrix.Event
					for i := range int64(3) {
						said = append(said, r.Host.Add(matrix.Event{Room: room, Sender: bob, Type: "m.room.message", Content: []byte(`{"body":"spam"}`), Timestamp: start + i}))
					}
					r.Say(room, root, "stop")
					goes[room] = nil
					for _, i := range picked {
						goes[room] = append(goes[room], said[i])
					}
				}
				status := r.sweep(bob, strings.ReplaceAll(c.body, "ROOM", string(first)))
				r.wantBody(r.get(status), `{"status":"scheduled","failed_redactions":{},"redacted":0}`)

				r.Restart()
				for range 10 { // far less than it takes for the report to expire
					r.Drain()
					time.Sleep(time.Minute)
				}
				r.wantBody(r.get(status), fmt.Sprintf(`{"status":"complete","failed_redactions":{},"redacted":%d}`, len(c.first)+len(c.other)))
				for room, events := range goes {
					r.WantRedacted(room, events...)
					for _, e := range r.Redactions(room) {
						if e.Sender != c.by || strings.Contains(c.body, "reason") != strings.Contains(string(e.Content), `"reason":"spam"`) {
							t.Errorf("%s sent %s", e.Sender, e.Content)
						}
					}
				}
			})
		})
	}
}

func TestWhatNobodyMayRedactIsListedAsFailed(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		ours, theirs := r.Room(root, dan), r.Room(alice, dan)
		gone, stays := r.Say(ours, dan, "spam"), r.Say(theirs, dan, "spam")
		status := r.sweep(dan, `{"rooms":[]}`)
		r.Drain()
		r.WantRedacted(ours, gone)
		r.WantRedacted(theirs)
		if got := r.get(status).Get("failed_redactions").Raw; got != fmt.Sprintf(`{%q:"not-joined"}`, stays.ID) {
			t.Errorf("failed_redactions is %s", got)
		}
		for _, id := range []string{"none", "%00", "%FF", strings.Repeat("x", 5000)} {
			r.do("GET", synapse+"user/redact_status/"+id, "").Want(404, "M_NOT_FOUND")
		}
	})
}

func TestABadRequestToRedactStoresNothing(t *testing.T) {
	run(t, func(t *testing.T, r rig) {
		r.Say(r.Room(root, bob), bob, "spam")
		deep := strings.Repeat("[", 600) + strings.Repeat("]", 600)
		for body, want := range map[string]string{
			``:                              "M_MISSING_PARAM rooms is required",
			`{"rooms":null}`:                "M_MISSING_PARAM rooms is required",
			`{"Rooms":[]}`:                  "M_MISSING_PARAM rooms is required",
			`{"rooms":"!r:x"}`:              "M_BAD_JSON rooms must be an array",
			`{"rooms":[null]}`:              "M_BAD_JSON rooms must be an array",
			`{"rooms":["!r:x",""]}`:         "M_INVALID_PARAM rooms[1]: the room ID",
			`{"rooms":["#alias:x"]}`:        "M_INVALID_PARAM rooms[0]: the room ID",
			`{"rooms":[],"limit":-1}`:       "M_BAD_JSON limit must be an integer",
			`{"rooms":[],"limit":"5"}`:      "M_BAD_JSON limit must be an integer",
			`{"rooms":[],"limit":0.5}`:      "M_BAD_JSON limit must be an integer",
			`{"rooms":[],"use_admin":1}`:    "M_BAD_JSON use_admin must be true or false",
			`{"rooms":[],"reason":[]}`:      "M_BAD_JSON reason must be a string",
			`{"rooms":[],"after_ts":"1"}`:   "M_BAD_JSON after_ts must be an integer number of milliseconds",
			`{"rooms":[],"x":` + deep + "}": "M_BAD_JSON the request body has",

			`{"rooms":[],"after_ts":1790000000}`:        "M_INVALID_PARAM after_ts must be in milliseconds",
			`{"rooms":[],"before_ts":1790000000000000}`: "M_INVALID_PARAM before_ts must be in milliseconds",
			`{"rooms":[],"after_ts":2,"before_ts":1}`:   "M_INVALID_PARAM after_ts must not be later",
		} {
			code, message, _ := strings.Cut(want, " ")
			if got := r.do("POST", synapse+"user/@bob:example.org/redact", body).Want(400, code); !strings.Contains(got.Get("error").Str, message) {
				t.Errorf("%.60s: got %s, want %q", body, got.Body, message)
			}
		}
		r.do("POST", synapse+"user/bob/redact", `{"rooms":[]}`).Want(400, "M_INVALID_PARAM")

		r.Config.HTTP.Limits.Body = 12 // the client routes' limits hold here too
		r.Restart()
		r.do("POST", synapse+"user/@bob:example.org/redact", `{"rooms":[] }`).Want(413, "M_TOO_LARGE")
		if jobs := r.Jobs(queue.Filter{}); len(jobs) > 0 {
			t.Errorf("stored %+v", jobs)
		}
	})
}
