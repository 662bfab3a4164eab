package erasure_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

// A sender chooses every key of an event but unsigned, and the hash covers them.
func TestWhatAHashCoversIsNotEditedForAServer(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Remote, memrig.Alice)
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		expand := strings.NewReplacer(
			"HIS", `"hashes":{},"sender":"@dan:remote.example","type":"m.room.power_levels","state_key":"","content":{"invite":100}`,
			"HERS", `{"sender":"@alice:example.org","type":"t","content":{"a":1}}`,
			"COPY", `{"content":{},"sender":"@alice:example.org","type":"t"}`,
			"ALICE", `"@alice:example.org"`,
		).Replace
		for _, tc := range [][2]string{
			{`{"prev_state":[HERS],HIS}`},
			{`{HIS,"x":{"m.replace":HERS}}`},
			{`{HIS,"joined":{ALICE:{"a":1}},"heroes":[{"user_id":ALICE,"a":1}]}`},
			{`{HIS,"prev_content":{"a":1},"prev_sender":ALICE}`},
			{`{HIS,"search_categories":{"room_events":{"results":[{"result":HERS}]}}}`},
			{`{HIS,"x":HERS,"unsigned":{"redacted_because":HERS}}`, `{HIS,"x":HERS,"unsigned":{"redacted_because":COPY}}`},
			{`{HIS,"unsigned":{"prev_content":{"a":1},"prev_sender":ALICE},"prev_content":{"b":1},"prev_sender":"@dan:remote.example"}`,
				`{HIS,"unsigned":{"prev_sender":ALICE},"prev_content":{"b":1},"prev_sender":"@dan:remote.example"}`},
		} {
			if tc[1] == "" {
				tc[1] = tc[0]
			}
			for _, shape := range []string{`%s`, `{"auth_chain":[%s]}`} {
				in, want := fmt.Sprintf(shape, expand(tc[0])), fmt.Sprintf(shape, expand(tc[1]))
				for _, server := range []erasure.Viewer{{Server: "late.example"}, {}} {
					if got, err := r.Erasure.Filter(t.Context(), server, room, []byte(in)); err != nil || string(got) != want {
						t.Errorf("%v\ngot  %s\nwant %s", err, got, want)
					}
				}
			}
		}
	})
}

func TestAnEventThatLooksLikeASyncIsStillServed(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		const in = `{"rooms":{"join":{"!r":{"timeline":{"events":[{"content":{}}]}}}},"sender":"@dan:remote.example","type":"t"}`
		if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: memrig.Bob}, "", []byte(in)); err != nil || string(got) != in {
			t.Errorf("got %s, %v", got, err)
		}
	})
}

// undescribed is a host that cannot describe the version of any room.
type undescribed struct{ erasure.Host }

func (h undescribed) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	state, err := h.Host.State(ctx, room, keys)
	return matrix.State{Events: state.Events}, err
}

// A copy by another version's rules could lose a key that the signature covers.
func TestAServerGetsNoCopyByAGuessAtTheRoomVersion(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Erasure.Host = undescribed{r.Host}
		r.Restart()
		room := r.Room(memrig.Bob, memrig.Alice)
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		pdu := []byte(`{"hashes":{},"origin":"example.org","sender":"@alice:example.org","state_key":"@alice:example.org",` +
			`"type":"m.room.member","content":{"membership":"join","displayname":"secret"}}`)
		if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{Server: "late.example"}, room, pdu); err == nil || !strings.Contains(err.Error(), "version") {
			t.Errorf("a server got %s, %v", got, err)
		}
		if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: memrig.Carol}, room, pdu); err != nil || strings.Contains(string(got), "secret") {
			t.Errorf("a client got %s, %v", got, err)
		}
	})
}

func TestStateWithoutAnIDIsKnownByItsContent(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Alice)
		set := func(eventType, key, content string) string {
			r.SetState(room, memrig.Alice, eventType, key, content)
			return fmt.Sprintf(`{"sender":%q,"type":%q,"state_key":%q,"content":%s}`, memrig.Alice, eventType, key, content)
		}
		want := func(what, event string, whole bool) {
			t.Helper()
			got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: memrig.Carol}, room, []byte(event))
			if err != nil || (string(got) == event) != whole {
				t.Errorf("%s: got %s, %v", what, got, err)
			}
		}
		former, present := set("m.room.topic", "", `{"topic":"secret"}`), set("m.room.topic", "", `{"topic":"kept"}`)
		erased := set(matrix.TypeMember, string(memrig.Alice), `{"membership":"join","displayname":"secret"}`)
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		want("her former topic", former, false)
		want("her topic in force", present, true)

		r.Must(r.Erasure.Resume(t.Context(), memrig.Alice))
		want("her erased name", erased, false)
		want("her new name in an invite", set(matrix.TypeMember, string(memrig.Alice), `{"membership":"join","displayname":"new"}`), true)
		want("her erased name, once replaced", erased, false)
	})
}
