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
	"github.com/lethe/lethe/internal/rig"
	"github.com/lethe/lethe/matrix"
)

const room matrix.RoomID = "!room:example.org"

func global(dataType string) string { return rig.Path("user", rig.Alice, "account_data", dataType) }
func inRoom(dataType string) string {
	return rig.Path("user", rig.Alice, "rooms", room, "account_data", dataType)
}

func TestDeleteAndEmptyPutAreTheSame(t *testing.T) {
	unstable := strings.NewReplacer("/v3/", "/unstable/org.matrix.msc3391/").Replace
	for name, remove := range map[string]func(r *rig.Rig, path string) rig.Response{
		"DELETE":          func(r *rig.Rig, path string) rig.Response { return r.Do(rig.Alice, "DELETE", path, "") },
		"unstable DELETE": func(r *rig.Rig, path string) rig.Response { return r.Do(rig.Alice, "DELETE", unstable(path), "") },
		"PUT {}":          func(r *rig.Rig, path string) rig.Response { return r.Do(rig.Alice, "PUT", path, "{}") },
		"PUT spaced {}":   func(r *rig.Rig, path string) rig.Response { return r.Do(rig.Alice, "PUT", path, "\ufeff {\r\n\t} ") },
	} {
		for _, paths := range [][2]string{{global("t"), inRoom("t")}, {inRoom("t"), global("t")}} {
			rig.Case(t, name, func(t *testing.T, r *rig.Rig) {
				path, otherScope := paths[0], paths[1]
				r.Do(rig.Alice, "PUT", path, `{"a":1}`).OK()
				r.Do(rig.Alice, "PUT", otherScope, `{"b":2}`).OK()
				for range 2 { // the second time there is nothing to delete
					if got := remove(r, path).OK().Body.String(); got != "{}" {
						t.Errorf("the answer is %s", got)
					}
					r.Do(rig.Alice, "GET", path, "").Want(404, "M_NOT_FOUND")
				}
				if got := r.Do(rig.Alice, "GET", otherScope, "").OK().Body.String(); got != `{"b":2}` {
					t.Errorf("the other scope holds %s", got)
				}
			})
		}
	}
}

func TestContentAndTypesComeBackAsSent(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		for dataType, content := range map[string]string{
			"null is data": `{"a":null}`, "a/b%2F+c": `{ "n": 1.50, "s": "\u0000<" }`, "..": `{"":{}}`, strings.Repeat("x", 255): `{"a":1}`,
		} {
			r.Do(rig.Alice, "PUT", global(dataType), content).OK()
			stored, err := r.Host.AccountData(t.Context(), accountdata.Key{User: rig.Alice, Type: dataType})
			if got := r.Do(rig.Alice, "GET", global(dataType), "").OK().Body.String(); got != content || string(stored) != content || err != nil {
				t.Errorf("%s: served %s and stored %s, %v", dataType, got, stored, err)
			}
		}
	})
}

func TestChecksComeInOrder(t *testing.T) {
	rig.Run(t, func(_ *testing.T, r *rig.Rig) {
		badRoom := rig.Path("user", rig.Alice, "rooms", "room", "account_data", "m.fully_read")
		for _, method := range []string{"PUT", "DELETE"} {
			r.Do(rig.Bob, method, badRoom, "junk").Want(403, "M_FORBIDDEN")
			r.Do(rig.Alice, method, badRoom, "junk").Want(400, "M_INVALID_PARAM")
			r.Do(rig.Alice, method, inRoom("m.fully_read"), "junk").Want(405, "M_BAD_JSON")
			r.Do(rig.Alice, method, global(strings.Repeat("x", 256)), "{}").Want(400, "M_INVALID_PARAM")
			r.Do(rig.Alice, method, global("nul\x00"), "{}").Want(400, "M_INVALID_PARAM")
		}
		r.Do(rig.Bob, "GET", global("t"), "").Want(403, "M_FORBIDDEN")
		r.Do(rig.Alice, "GET", badRoom, "").Want(400, "M_INVALID_PARAM")
	})
}

func TestReservedTypesAreReadOnlyToClients(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Config.AccountData.Reserved = []string{"org.example.managed"}
		r.Restart()
		for _, dataType := range []string{"m.push_rules", "m.fully_read", "org.example.managed"} {
			for scope, path := range map[matrix.RoomID]string{"": global(dataType), room: inRoom(dataType)} {
				r.Must(r.AccountData.Set(t.Context(), accountdata.Key{User: rig.Alice, Room: scope, Type: dataType}, []byte(`{"a":1}`)))
				r.Do(rig.Alice, "DELETE", path, "").Want(405, "M_BAD_JSON")
				r.Do(rig.Alice, "PUT", path, `{}`).Want(405, "M_BAD_JSON")
				r.Do(rig.Alice, "PUT", path, `{"a":2}`).Want(405, "M_BAD_JSON")
				if got := r.Do(rig.Alice, "GET", path, "").OK().Body.String(); got != `{"a":1}` {
					t.Errorf("%s holds %s", path, got)
				}
			}
		}
	})
}

func TestOldEmptyRowsCountAsDeleted(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Must(r.Host.PutAccountData(t.Context(), accountdata.Entry{Key: accountdata.Key{User: rig.Alice, Type: "t"}, Content: []byte("{ }")}))
		r.Do(rig.Alice, "GET", global("t"), "").Want(404, "M_NOT_FOUND")
		if got := r.Do(rig.Alice, "GET", rig.Path("sync"), "").OK().Get("account_data.events").Raw; got != "[]" {
			t.Errorf("an initial sync has %s", got)
		}
	})
}

func TestAnOfflineDeviceLearnsOfADeletion(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Do(rig.Alice, "PUT", global("t"), `{"a":1}`).OK()
		other := r.Host.Login(rig.Alice)
		since := r.Serve(rig.Request(other, "GET", rig.Path("sync"), "")).OK().Get("next_batch").Str
		r.Do(rig.Alice, "DELETE", global("t"), "").OK()
		for _, query := range []string{"", "&full_state=true"} {
			got := r.Serve(rig.Request(other, "GET", rig.Path("sync")+"?since="+since+query, "")).OK().Get("account_data.events").Raw
			if got != `[{"type":"t","content":{}}]` {
				t.Errorf("the delta is %s", got)
			}
		}
	})
}

func TestDeletingAnAbsentKeyEndsALongPoll(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		since := r.Do(rig.Alice, "GET", rig.Path("sync"), "").OK().Get("next_batch").Str
		poll, start := make(chan rig.Response), time.Now()
		go func() { poll <- r.Do(rig.Alice, "GET", rig.Path("sync")+"?timeout=30000&since="+since, "") }()
		synctest.Wait()
		r.Do(rig.Alice, "PUT", global("never.set"), "{}").OK()
		if got := (<-poll).OK().Get("account_data.events.0.type").Str; got != "never.set" || time.Since(start) > 0 {
			t.Errorf("got %q after %v", got, time.Since(start))
		}
	})
}

func TestTheHostIsToldOfEachChange(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		var told []string
		var failure error
		r.Config.AccountData.OnChange = func(_ context.Context, e accountdata.Entry) error {
			told = append(told, fmt.Sprintf("%s %s", e.Type, e.Content))
			return failure
		}
		r.Restart()
		r.Do(rig.Alice, "PUT", global("t"), `{"a":1}`).OK()
		r.Do(rig.Alice, "PUT", global("t"), `[]`).Want(400, "M_BAD_JSON")
		r.Do(rig.Alice, "PUT", global("t"), `{ }`).OK()
		failure = errors.New("down")
		r.Do(rig.Alice, "DELETE", global("u"), "").Want(500, "M_UNKNOWN")
		if want := []string{`t {"a":1}`, `t {}`, `u {}`}; !slices.Equal(told, want) {
			t.Errorf("told %q, want %q", told, want)
		}
	})
}

func TestPruningMakesOldTokensStaleAndNoOthers(t *testing.T) {
	rig.Run(t, func(t *testing.T, r *rig.Rig) {
		r.Config.AccountData.Store = r.Store
		r.Restart()
		r.Do(rig.Alice, "PUT", global("kept"), `{"a":1}`).OK() // position 1
		r.Do(rig.Alice, "DELETE", global("old"), "").OK()      // 2
		time.Sleep(time.Hour)
		r.Do(rig.Alice, "PUT", global("new"), `{"a":1}`).OK() // 3
		r.Do(rig.Alice, "DELETE", global("new"), "").OK()     // 4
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
			if got := show(r.AccountData.Since(t.Context(), rig.Alice, int64(position))); got != want {
				t.Errorf("since %d: got %s, want %s", position, got, want)
			}
		}
		if got := show(r.AccountData.Snapshot(t.Context(), rig.Alice)); got != `4 kept={"a":1}` {
			t.Errorf("the snapshot is %s", got)
		}
	})
}

func TestAHostsTableHasNoLog(t *testing.T) {
	if _, err := rig.New(t).AccountData.Snapshot(t.Context(), rig.Alice); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}
