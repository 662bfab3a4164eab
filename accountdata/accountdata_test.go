package accountdata_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
)

const room matrix.RoomID = "!room:example.org"

func global(dataType string) string {
	return memrig.Path("user", memrig.Alice, "account_data", dataType)
}
func inRoom(dataType string) string {
	return memrig.Path("user", memrig.Alice, "rooms", room, "account_data", dataType)
}

func TestDeleteAndEmptyPutAreTheSame(t *testing.T) {
	unstable := strings.NewReplacer("/v3/", "/unstable/org.matrix.msc3391/").Replace
	for name, remove := range map[string]func(r *memrig.Rig, path string) memrig.Response{
		"DELETE": func(r *memrig.Rig, path string) memrig.Response { return r.Do(memrig.Alice, "DELETE", path, "") },
		"unstable DELETE": func(r *memrig.Rig, path string) memrig.Response {
			return r.Do(memrig.Alice, "DELETE", unstable(path), "")
		},
		"PUT {}": func(r *memrig.Rig, path string) memrig.Response { return r.Do(memrig.Alice, "PUT", path, "{}") },
		"PUT spaced {}": func(r *memrig.Rig, path string) memrig.Response {
			return r.Do(memrig.Alice, "PUT", path, "\ufeff {\r\n\t} ")
		},
	} {
		for _, paths := range [][2]string{{global("t"), inRoom("t")}, {inRoom("t"), global("t")}} {
			memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
				path, otherScope := paths[0], paths[1]
				r.Do(memrig.Alice, "PUT", path, `{"a":1}`).OK()
				r.Do(memrig.Alice, "PUT", otherScope, `{"b":2}`).OK()
				for range 2 { // the second time there is nothing to delete
					if got := remove(r, path).OK().Body.String(); got != "{}" {
						t.Errorf("the answer is %s", got)
					}
					r.Do(memrig.Alice, "GET", path, "").Want(404, "M_NOT_FOUND")
				}
				if got := r.Do(memrig.Alice, "GET", otherScope, "").OK().Body.String(); got != `{"b":2}` {
					t.Errorf("the other scope holds %s", got)
				}
			})
		}
	}
}

func TestContentAndTypesComeBackAsSent(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		for dataType, content := range map[string]string{
			"null is data": `{"a":null}`, "a/b%2F+c": `{ "n": 1.50, "s": "\u0000<" }`, "..": `{"":{}}`, strings.Repeat("x", 255): `{"a":1}`,
		} {
			r.Do(memrig.Alice, "PUT", global(dataType), content).OK()
			stored, err := r.Host.AccountData(t.Context(), accountdata.Key{User: memrig.Alice, Type: dataType})
			if got := r.Do(memrig.Alice, "GET", global(dataType), "").OK().Body.String(); got != content || string(stored) != content || err != nil {
				t.Errorf("%s: served %s and stored %s, %v", dataType, got, stored, err)
			}
		}
	})
}

func TestChecksComeInOrder(t *testing.T) {
	memrig.Run(t, func(_ *testing.T, r *memrig.Rig) {
		badRoom := memrig.Path("user", memrig.Alice, "rooms", "room", "account_data", "m.fully_read")
		for _, method := range []string{"PUT", "DELETE"} {
			r.Do(memrig.Bob, method, badRoom, "junk").Want(403, "M_FORBIDDEN")
			r.Do(memrig.Alice, method, badRoom, "junk").Want(400, "M_INVALID_PARAM")
			r.Do(memrig.Alice, method, inRoom("m.fully_read"), "junk").Want(405, "M_BAD_JSON")
			r.Do(memrig.Alice, method, global(strings.Repeat("x", 256)), "{}").Want(400, "M_INVALID_PARAM")
			r.Do(memrig.Alice, method, global("nul\x00"), "{}").Want(400, "M_INVALID_PARAM")
		}
		r.Do(memrig.Bob, "GET", global("t"), "").Want(403, "M_FORBIDDEN")
		r.Do(memrig.Alice, "GET", badRoom, "").Want(400, "M_INVALID_PARAM")
	})
}

func TestReservedTypesAreReadOnlyToClients(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.AccountData.Reserved = []string{"org.example.managed"}
		r.Restart()
		for _, dataType := range []string{"m.push_rules", "m.fully_read", "org.example.managed"} {
			for scope, path := range map[matrix.RoomID]string{"": global(dataType), room: inRoom(dataType)} {
				r.Must(r.AccountData.Set(t.Context(), accountdata.Key{User: memrig.Alice, Room: scope, Type: dataType}, []byte(`{"a":1}`)))
				r.Do(memrig.Alice, "DELETE", path, "").Want(405, "M_BAD_JSON")
				r.Do(memrig.Alice, "PUT", path, `{}`).Want(405, "M_BAD_JSON")
				r.Do(memrig.Alice, "PUT", path, `{"a":2}`).Want(405, "M_BAD_JSON")
				if got := r.Do(memrig.Alice, "GET", path, "").OK().Body.String(); got != `{"a":1}` {
					t.Errorf("%s holds %s", path, got)
				}
			}
		}
	})
}

func TestOldEmptyRowsCountAsDeleted(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Must(r.Host.PutAccountData(t.Context(), accountdata.Entry{Key: accountdata.Key{User: memrig.Alice, Type: "t"}, Content: []byte("{ }")}))
		r.Do(memrig.Alice, "GET", global("t"), "").Want(404, "M_NOT_FOUND")
		if got := r.Do(memrig.Alice, "GET", memrig.Path("sync"), "").OK().Get("account_data.events").Raw; got != "[]" {
			t.Errorf("an initial sync has %s", got)
		}
	})
}

func TestAnOfflineDeviceLearnsOfADeletion(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Do(memrig.Alice, "PUT", global("t"), `{"a":1}`).OK()
		other := r.Host.Login(memrig.Alice)
		since := r.Serve(memrig.Request(other, "GET", memrig.Path("sync"), "")).OK().Get("next_batch").Str
		r.Do(memrig.Alice, "DELETE", global("t"), "").OK()
		for _, query := range []string{"", "&full_state=true"} {
			got := r.Serve(memrig.Request(other, "GET", memrig.Path("sync")+"?since="+since+query, "")).OK().Get("account_data.events").Raw
			if got != `[{"type":"t","content":{}}]` {
				t.Errorf("the delta is %s", got)
			}
		}
	})
}

func TestDeletingAnAbsentKeyEndsALongPoll(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		since := r.Do(memrig.Alice, "GET", memrig.Path("sync"), "").OK().Get("next_batch").Str
		poll, start := make(chan memrig.Response), time.Now()
		go func() { poll <- r.Do(memrig.Alice, "GET", memrig.Path("sync")+"?timeout=30000&since="+since, "") }()
		synctest.Wait()
		r.Do(memrig.Alice, "PUT", global("never.set"), "{}").OK()
		if got := (<-poll).OK().Get("account_data.events.0.type").Str; got != "never.set" || time.Since(start) > 0 {
			t.Errorf("got %q after %v", got, time.Since(start))
		}
	})
}

func TestTheHostIsToldOfEachChange(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var told []string
		var failure error
		r.Config.AccountData.OnChange = func(_ context.Context, e accountdata.Entry) error {
			told = append(told, fmt.Sprintf("%s %s", e.Type, e.Content))
			return failure
		}
		r.Restart()
		r.Do(memrig.Alice, "PUT", global("t"), `{"a":1}`).OK()
		r.Do(memrig.Alice, "PUT", global("t"), `[]`).Want(400, "M_BAD_JSON")
		r.Do(memrig.Alice, "PUT", global("t"), `{ }`).OK()
		failure = errors.New("down")
		r.Do(memrig.Alice, "DELETE", global("u"), "").Want(500, "M_UNKNOWN")
		if want := []string{`t {"a":1}`, `t {}`, `u {}`}; !slices.Equal(told, want) {
			t.Errorf("told %q, want %q", told, want)
		}
	})
}

func TestPruningMakesOldTokensStaleAndNoOthers(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.AccountData.Store = r.Store
		r.Restart()
		r.Do(memrig.Alice, "PUT", global("kept"), `{"a":1}`).OK() // position 1
		r.Do(memrig.Alice, "DELETE", global("old"), "").OK()      // 2
		time.Sleep(time.Hour)
		r.Do(memrig.Alice, "PUT", global("new"), `{"a":1}`).OK() // 3
		r.Do(memrig.Alice, "DELETE", global("new"), "").OK()     // 4
		r.Must(r.AccountData.Prune(t.Context(), time.Now().Add(-time.Minute)))

		show := func(c accountdata.Changes, err error) string {
			if err != nil {
				return fmt.Sprint("stale ", errors.Is(err, accountdata.ErrStaleToken))
			}
			out := fmt.Sprint(c.Position)
			for _, e := range c.Entries {
				out += fmt.Sprintf(" %s=%s", e.Type, e.Content)
			}
			return out
		}
		for position, want := range []string{"stale true", "stale true", "4 new={}", "4 new={}", "4", "stale true"} {
			if got := show(r.AccountData.Since(t.Context(), memrig.Alice, int64(position))); got != want {
				t.Errorf("since %d: got %s, want %s", position, got, want)
			}
		}
		if got := show(r.AccountData.Snapshot(t.Context(), memrig.Alice)); got != `4 kept={"a":1}` {
			t.Errorf("the snapshot is %s", got)
		}
	})
}

func TestAHostsTableHasNoLog(t *testing.T) {
	if _, err := memrig.New(t).AccountData.Snapshot(t.Context(), memrig.Alice); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}
