package clientapi_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction/erasure"
)

const client = "/_matrix/client/"

func useLog(r *memrig.Rig) *strings.Builder {
	var logged strings.Builder
	r.Config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
	return &logged
}

// answer makes the host say the same to everything.
func answer(r *memrig.Rig, body string) {
	r.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
}

// scene makes a room where alice said a secret and was erased. Bob was there and
// has forgotten it, the remote user is still there, and carol came afterwards.
// The host answers everything with the message.
func scene(r *memrig.Rig) (room, message string) {
	id := r.Room(memrig.Remote, memrig.Bob, memrig.Alice)
	e := r.Say(id, memrig.Alice, "secret")
	r.Leave(id, memrig.Bob)
	r.Must(r.Membership.Forget(context.Background(), memrig.Bob, id))
	r.Must(r.Erasure.Erase(context.Background(), memrig.Alice))
	r.Join(id, memrig.Carol)
	message = fmt.Sprintf(`{"event_id":%q,"room_id":%q,"sender":%q,"type":%q,"content":%s}`, e.ID, id, e.Sender, e.Type, e.Content)
	answer(r, `{"chunk":[`+message+`]}`)
	return string(id), message
}

func wantErased(t *testing.T, what string, response memrig.Response) {
	t.Helper()
	if body := response.OK().Body.String(); strings.Contains(body, "secret") || !strings.Contains(body, "$event") {
		t.Errorf("%s served %s", what, body)
	}
}

func TestEveryReadRouteIsGuarded(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, message := scene(r)
		for _, route := range []string{
			"messages", "context/$e", "event/$a%2Fb", "relations/$e", "relations/$e/m.thread/m.room.message", "threads",
			"state", "state/", "members", "joined_members", "initialSync", "timestamp_to_event", "aliases",
		} {
			path := client + "v3/rooms/" + room + "/" + route
			r.Do(memrig.Bob, "GET", path, "").Want(403, "M_FORBIDDEN")
			r.Do(memrig.Bob, "HEAD", path, "").Want(403, "M_FORBIDDEN")
			wantErased(t, route, r.Do(memrig.Carol, "GET", path, ""))
			wantErased(t, route+" without a token", r.Do("", "GET", path, ""))
		}
		for _, line := range []string{"GET sync", "GET sync?since=1", "POST sync", "POST search", "GET notifications", "GET initialSync", "GET events"} {
			method, route, _ := strings.Cut(line, " ")
			wantErased(t, line, r.Do(memrig.Carol, method, client+"v3/"+route, "{}"))
		}
		r.Do(memrig.Bob, "GET", client+"v3/rooms/"+room+"/state/m.room.name", "").Want(403, "M_FORBIDDEN")
		r.Do(memrig.Bob, "GET", client+"v3/events?room_id="+room, "").Want(403, "M_FORBIDDEN")
		answer(r, message)
		r.Do(memrig.Bob, "GET", client+"v3/events/$e", "").Want(403, "M_FORBIDDEN")
	})
}

func TestListingsAcrossRoomsLeaveOutForgottenOnes(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		for line, tc := range map[string][2]string{
			"GET notifications": {`{"notifications":[{"room_id":"ROOM"},{"room_id":"!r"}]}`, `{"notifications":[{"room_id":"!r"}]}`},
			"GET events":        {`{"chunk":[{"room_id":"ROOM"},{"type":"m.presence"}]}`, `{"chunk":[{"type":"m.presence"}]}`},
			"GET initialSync":   {`{"rooms":[{"room_id":"ROOM"}]}`, `{"rooms":[]}`},
			"POST search": {
				`{"search_categories":{"room_events":{"count":5,"results":[{"result":{"room_id":"ROOM","event_id":"$e"}}],"state":{"ROOM":[],"!r":[]}}}}`,
				`{"search_categories":{"room_events":{"count":4,"results":[],"state":{"!r":[]}}}}`},
		} {
			method, route, _ := strings.Cut(line, " ")
			in := strings.ReplaceAll(tc[0], "ROOM", room)
			answer(r, in)
			for user, want := range map[matrix.UserID]string{memrig.Bob: tc[1], memrig.Carol: in} {
				if got := r.Do(user, method, client+"v3/"+route, "{}").OK().Body.String(); got != want {
					t.Errorf("%s for %s: got %s", line, user, got)
				}
			}
		}
	})
}

func TestBareMemberContentIsErased(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, message := scene(r)
		const content = `{"membership":"join","displayname":"secret"}`
		// She is served older content than that of bob's ban, which is current.
		r.SetState(matrix.RoomID(room), memrig.Alice, matrix.TypeMember, string(memrig.Alice), content)
		r.Host.SetMembership(matrix.RoomID(room), memrig.Bob, memrig.Alice, matrix.Ban)
		answer(r, content)
		for route, want := range map[string]string{
			"m.room.member/@alice:example.org":              `{"membership":"join"}`,
			"m.room.member%2F@alice:example.org/":           `{"membership":"join"}`,
			"x/../m.room.member/@alice:example.org":         `{"membership":"join"}`,
			"m.room.member/@alice:example.org?format=event": `{"membership":"join"}`,
			"m.room.member/@carol:example.org":              content,
			"m.room.name":                                   content,
		} {
			if got := r.Do(memrig.Carol, "GET", client+"v3/rooms/"+room+"/state/"+route, "").OK().Body.String(); got != want {
				t.Errorf("%s: got %s", route, got)
			}
		}
		path := client + "v3/rooms/" + room + "/state/m.room.member/@alice:example.org"
		if got := r.Serve(memrig.Request(r.Host.Login(memrig.Remote), "GET", path, "")).OK().Body.String(); got != content {
			t.Errorf("an earlier member got %s", got)
		}
		answer(r, message)
		wantErased(t, "format=event", r.Do(memrig.Carol, "GET", client+"v3/rooms/"+room+"/state/t/k?format=event", ""))
	})
}

func TestNoSpellingOfARouteDodgesTheMiddleware(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		for _, spelling := range []string{
			client + "r0/rooms/ROOM/END", client + "v1/rooms/ROOM/END", client + "v9/rooms/ROOM/END", client + "api/v1/rooms/ROOM/END",
			client + "unstable/rooms/ROOM/END", client + "unstable/org.example.msc1/rooms/ROOM/END",
			client + "v3/rooms/ROOM/END/", client + "/v3//rooms/ROOM//END", client + "V3/Rooms/ROOM/END", "/prefix" + client + "v3/rooms/ROOM/END",
			"/%5Fmatrix/%63lient/v%33/r%6foms/" + url.QueryEscape(room) + "/END", client + "v3%2Frooms%2FROOM%2FEND",
			client + "v3/rooms/!other/../ROOM/./END", client + "v3/rooms/!other/%2e%2e/ROOM/END",
		} {
			path := strings.NewReplacer("ROOM", room, "END", "messages").Replace(spelling)
			r.Do(memrig.Bob, "GET", path, "").Want(403, "M_FORBIDDEN")
			r.Do("", "GET", path+"?access_token="+r.Token(memrig.Bob), "").Want(403, "M_FORBIDDEN")
			wantErased(t, path, r.Do(memrig.Carol, "GET", path, ""))
			forget := strings.NewReplacer("ROOM", room, "END", "forget").Replace(spelling)
			switch {
			case strings.Contains(spelling, "%2F"):
				r.Do(memrig.Carol, "POST", forget, "").Want(400, "M_INVALID_PARAM")
			case !strings.Contains(spelling, "%2e"): // that could be part of an ID
				r.Do(memrig.Carol, "POST", forget, "").Want(400, "M_UNKNOWN")
			}
		}
		r.Do(memrig.Bob, "GET", client+"v3/rooms/!other/event/../../"+room+"/messages", "").Want(400, "M_INVALID_PARAM")
	})
}

func TestFederationResponsesAreErasedForLateServers(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		for _, line := range []string{
			"GET v1/event/$e", "GET v1/backfill/ROOM", "GET v1/state/ROOM", "GET v1/event_auth/ROOM/$e",
			"POST v1/get_missing_events/ROOM", "PUT v1/send_join/ROOM/$e", "PUT v2/send_join/ROOM/$e",
		} {
			for headers, keeps := range map[string]bool{
				`X-Matrix origin="remote.example",key="k",sig="s"`:              true,
				`x-matrix  key=k , Origin=remote.example`:                       true,
				`X-Matrix origin="late.example",key="k",sig="s"`:                false,
				`X-Matrix origin=remote.example,origin=late.example`:            false,
				`X-Matrix origin=late.example|X-Matrix origin="remote.example"`: false,
				`Bearer origin=remote.example`:                                  false,
			} {
				method, route, _ := strings.Cut(strings.Replace(line, "ROOM", room, 1), " ")
				req := memrig.Request("", method, "/_matrix/federation/"+route, "")
				req.Header["Authorization"] = strings.Split(headers, "|")
				if body := r.Serve(req).OK().Body.String(); strings.Contains(body, "secret") != keeps {
					t.Errorf("%s with %s: got %s", line, headers, body)
				}
			}
		}
	})
}

func TestSlidingSyncIsInitialOnlyWithoutPos(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		for _, tc := range []struct {
			query, body string
			tombstones  int64
		}{{"", `{}`, 0}, {"?pos=1", `{}`, 1}, {"", `{"pos":"1"}`, 1}, {"", `{"x":"` + strings.Repeat("x", 2<<20) + `"}`, 1}} {
			r.Next = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				if body, err := io.ReadAll(req.Body); err != nil || string(body) != tc.body {
					t.Errorf("the host read %.40s, %v", body, err)
				}
				fmt.Fprint(w, `{"extensions":{"account_data":{"global":[{"type":"t","content":{}}]}}}`)
			})
			response := r.Do(memrig.Bob, "POST", client+"unstable/org.matrix.simplified_msc3575/sync"+tc.query, tc.body).OK()
			if got := response.Get("extensions.account_data.global.#").Int(); got != tc.tombstones {
				t.Errorf("%s %.20s: %d tombstones", tc.query, tc.body, got)
			}
		}
	})
}

func zip(text string) []byte {
	var buf bytes.Buffer
	z := gzip.NewWriter(&buf)
	_, _ = io.WriteString(z, text)
	_ = z.Close()
	return buf.Bytes()
}

func TestCompressedResponsesAreFiltered(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, message := scene(r)
		r.Next = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			body := []byte(message)
			if coding := req.Header.Get("Accept-Encoding"); coding != "" {
				body = zip(message)
				w.Header().Set("Content-Encoding", coding)
			}
			w.Header().Set("ETag", `"original"`)
			w.Header().Set("X-Host", "kept")
			w.Header().Set("Content-Length", strconv.Itoa(len(body)))
			http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(body))
		})
		for accept, want := range map[string]string{"": "", "br, GZIP;q=0.5": "gzip", "br, zstd": "", "gzip; q=0.0": ""} {
			req := memrig.Request(r.Token(memrig.Carol), "GET", client+"v3/rooms/"+room+"/event/$e", "")
			req.Header.Set("Accept-Encoding", accept)
			req.Header.Set("Range", "bytes=100-")
			response := r.Serve(req)
			h := response.Header()
			if h.Get("Content-Encoding") != want || h.Get("Content-Length") != strconv.Itoa(response.Body.Len()) || h.Get("ETag") != "" || h.Get("X-Host") != "kept" {
				t.Fatalf("%q: the headers are %v", accept, h)
			}
			if want == "gzip" {
				z, err := gzip.NewReader(response.Body)
				r.Must(err)
				plain, err := io.ReadAll(z)
				r.Must(err)
				response.Body = bytes.NewBuffer(plain)
			}
			wantErased(t, accept, response)
		}
	})
}

func TestAnUnreadableResponseFailsClosed(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, message := scene(r)
		r.Config.HTTP.MaxResponse = 1000
		r.Restart()
		padded := message + strings.Repeat(" ", 1000)
		for name, tc := range map[string]struct{ encoding, body string }{
			"broken JSON": {"", message[:len(message)-1]}, "nothing": {}, "an unknown encoding": {"br", message},
			"broken gzip": {"gzip", message}, "too large": {"", padded}, "too large once unzipped": {"gzip", string(zip(padded))},
		} {
			r.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Encoding", tc.encoding)
				_, _ = io.WriteString(w, tc.body)
				w.(http.Flusher).Flush()
			})
			for _, path := range []string{"v3/sync", "v3/rooms/" + room + "/messages", "v3/notifications", "v3/capabilities", "versions"} {
				if response := r.Do(memrig.Carol, "GET", client+path, "").Want(500, "M_UNKNOWN"); response.Header().Get("Content-Encoding") != "" {
					t.Errorf("%s: the error has the host's headers", name)
				}
			}
		}
		r.Next = http.NotFoundHandler()
		if got := r.Do(memrig.Carol, "GET", client+"v3/sync", "").Want(404, "").Body.String(); got != "404 page not found\n" {
			t.Errorf("the host's own error became %q", got)
		}
	})
}

// downStore cannot read forgets or erasures.
type downStore struct {
	lethe.Store
	forgets, erasures error
}

func (s downStore) Forgets(context.Context, matrix.UserID, []matrix.RoomID) ([]membership.Forget, error) {
	return nil, s.forgets
}

func (s downStore) Erasures(context.Context, []matrix.UserID) ([]erasure.Erasure, error) {
	return nil, s.erasures
}

func TestAStoreThatIsDownServesNothing(t *testing.T) {
	for _, store := range []downStore{{forgets: errors.New("down")}, {erasures: errors.New("down")}} {
		memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
			room, message := scene(r)
			store.Store = r.Store
			r.Config.Store = store
			r.Restart()
			answer(r, fmt.Sprintf(`{"rooms":{"leave":{%q:{"timeline":{"events":[%s]}}}},"notifications":[{"room_id":%[1]q}]}`, room, message))
			for _, path := range []string{"sync", "rooms/" + room + "/messages", "notifications"} {
				r.Do(memrig.Carol, "GET", client+"v3/"+path, "").Want(500, "M_UNKNOWN")
			}
		})
	}
}

func TestALongPollEndsWhenItsClientHangsUp(t *testing.T) {
	r := memrig.New(t)
	logged := useLog(r)
	r.Restart()
	logged.Reset()
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	server := httptest.NewServer(r.Middleware(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if err := http.NewResponseController(w).SetWriteDeadline(time.Time{}); err != nil {
			t.Errorf("a long poll cannot lift its deadline: %v", err)
		}
		hangUp()
		<-req.Context().Done()
	})))
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, server.URL+client+"v3/sync?since=1&access_token="+r.Token(memrig.Bob), nil)
	r.Must(err)
	if response, err := server.Client().Do(req); err == nil {
		t.Errorf("the poll was answered: %v", response.Body.Close())
	}
	if server.Close(); logged.Len() > 0 { // Close waits for the handler
		t.Errorf("a hang-up is no fault to log: %s", logged)
	}
}

func TestAnIDCannotTurnARequestIntoOneOfOurs(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		victim := r.Say(r.Room(memrig.Alice), memrig.Bob, "hello")
		answer(r, "the host")
		for method, path := range map[string]string{
			"PUT":  memrig.Path("rooms", victim.Room, "state", "m.room.member", "@x/../../../redact/"+victim.ID+"/t:remote.example"),
			"POST": memrig.Path("rooms", victim.Room, "receipt", "m.read", "$x/../../../redact/"+victim.ID),
		} {
			if got := r.Do(memrig.Alice, method, path, "{}").OK().Body.String(); got != "the host" {
				t.Errorf("%s was answered with %s", path, got)
			}
		}
		r.WantRedacted(victim.Room)
	})
}

func TestTheHostRefusesABadTokenInItsOwnWords(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		paths := []string{client + "v3/sync", client + "v3/rooms/" + room + "/messages"}
		for _, path := range paths { // a host that lets it through serves nothing
			r.Serve(memrig.Request("stale", "GET", path, "")).Want(401, "M_UNKNOWN_TOKEN")
		}
		r.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, `{"errcode":"M_UNKNOWN_TOKEN","soft_logout":true}`, http.StatusUnauthorized)
		})
		for _, path := range paths {
			if response := r.Serve(memrig.Request("stale", "GET", path, "")).Want(401, "M_UNKNOWN_TOKEN"); !response.Get("soft_logout").Bool() {
				t.Errorf("%s: got %s", path, response.Body)
			}
		}
	})
}

func TestEventFieldsCannotHideASender(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room, _ := scene(r)
		var filter string
		r.Next = http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			filter = req.URL.Query().Get("filter")
			fmt.Fprintf(w, `{"rooms":{"join":{%q:{"timeline":{"events":[{"content":{"body":"secret"}}]}}}}}`, room)
		})
		r.Do(memrig.Carol, "GET", client+"v3/sync?filter="+url.QueryEscape(`{"event_fields":["content"],"room":{}}`), "").Want(500, "M_UNKNOWN")
		if filter != `{"room":{}}` {
			t.Errorf("the host got the filter %s", filter)
		}
	})
}
