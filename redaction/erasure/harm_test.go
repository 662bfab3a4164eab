package erasure_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

// Each event is alice's, is no longer in force, and holds a word of hers. The
// version 12 column is the only check of that version: no peer knows it.
func TestAServerGetsWholeWhatAuthorisationReads(t *testing.T) {
	all := []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}
	const alice, bob = string(memrig.Alice), string(memrig.Bob)
	for _, tc := range []struct {
		name, eventType string
		key             *string
		content         string
		whole           []int
	}{
		{"power levels", matrix.TypePowerLevels, new(""), `"invite":100,"notifications":{"room":0}`, all},
		{"the create event", matrix.TypeCreate, new(""), `"m.federate":true,"additional_creators":[]`, all},
		{"a third-party invite", "m.room.third_party_invite", new("token"), `"public_key":"k"`, all},
		{"the invite that uses one", matrix.TypeMember, new(bob), `"membership":"invite","third_party_invite":{"signed":{}}`, all},
		{"a restricted join", matrix.TypeMember, new(alice), `"membership":"join","join_authorised_via_users_server":"@bob:example.org"`, []int{8}},
		{"a redaction with a reason", matrix.TypeRedaction, nil, `"redacts":"$e"`, []int{1, 2}},
		{"a plain join", matrix.TypeMember, new(alice), `"membership":"join"`, nil},
		{"a join after a third-party invite", matrix.TypeMember, new(alice), `"membership":"join","third_party_invite":{}`, nil},
		{"a plain invite", matrix.TypeMember, new(bob), `"membership":"invite"`, nil},
		{"a marked leave with a reason", matrix.TypeMember, new(alice), `"membership":"leave","m.deactivated":true`, nil},
		{"join rules", "m.room.join_rules", new(""), `"join_rule":"restricted","allow":[]`, nil},
		{"a message", "m.room.message", nil, `"msgtype":"m.text"`, nil},
	} {
		for _, version := range all {
			memrig.Case(t, fmt.Sprint(tc.name, " in version ", version), func(t *testing.T, r *memrig.Rig) {
				room := r.Host.CreateRoom(memrig.Bob, strconv.Itoa(version))
				e := r.Host.Add(matrix.Event{Room: room, Sender: memrig.Alice, Type: tc.eventType, StateKey: tc.key, Content: []byte(`{"x":"secret",` + tc.content + `}`)})
				key := ""
				if tc.key != nil {
					key = fmt.Sprintf(`"state_key":%q,`, *tc.key)
					r.SetState(room, memrig.Bob, tc.eventType, *tc.key, `{}`)
				}
				r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
				pdu := fmt.Sprintf(`{"event_id":%q,"hashes":{},"sender":%q,"type":%q,%s"content":%s,"unsigned":{"age":1}}`, e.ID, e.Sender, e.Type, key, e.Content)
				filter := func(viewer erasure.Viewer) string {
					got, err := r.Erasure.Filter(t.Context(), viewer, room, []byte(pdu))
					r.Must(err)
					return string(got)
				}
				whole := slices.Contains(tc.whole, version)
				withoutContent := e
				withoutContent.Content = nil
				for _, server := range []erasure.Viewer{{Server: "late.example"}, {}} {
					if got := filter(server); whole && got != pdu || !whole && (strings.Contains(got, "secret") || strings.Contains(got, "unsigned") || strings.Contains(got, "deactivated")) {
						t.Errorf("%+v got %s", server, got)
					}
					if got := hidden(r, server, e, withoutContent); got[0] == whole || got[1] == whole {
						t.Errorf("%+v: Hidden = %v", server, got)
					}
				}
				if got := filter(erasure.Viewer{User: memrig.Carol}); strings.Contains(got, "secret") != (tc.eventType == matrix.TypeCreate) {
					t.Errorf("a client got %s", got)
				}
			})
		}
	}
}

func TestWhatIsAboutTheUserGoesAndWhatHasNoWordsStays(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Bob)
		const alice = string(memrig.Alice)
		goes := map[string]matrix.Event{
			"her name in his invite": r.SetState(room, memrig.Bob, matrix.TypeMember, alice, `{"membership":"invite","displayname":"A"}`),
			"her location":           r.SetState(room, memrig.Alice, "m.beacon_info", alice, `{"description":"A"}`),
			"her device in a call":   r.SetState(room, memrig.Alice, "m.call.member", "_"+alice+"_PHONE", `{"device":"A"}`),
		}
		stays := map[string]matrix.Event{
			"his ban of her":        r.SetState(room, memrig.Bob, matrix.TypeMember, alice, `{"membership":"ban","reason":"spam"}`),
			"his rule about her":    r.SetState(room, memrig.Bob, "m.policy.rule.user", "_"+alice, `{"entity":"A"}`),
			"her key like her ID":   r.SetState(room, memrig.Alice, "m.space.child", alice+".uk", `{"via":[]}`),
			"her marked leave":      r.SetState(room, memrig.Alice, matrix.TypeMember, alice, `{"membership":"leave","org.matrix.msc3759.deactivated":true}`),
			"her silent redaction":  r.Host.Add(matrix.Event{Room: room, Sender: memrig.Alice, Type: matrix.TypeRedaction, Content: []byte(`{"redacts":"$e"}`)}),
			"his name in his event": r.SetState(room, memrig.Bob, matrix.TypeMember, string(memrig.Bob), `{"membership":"join","displayname":"B"}`),
		}
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		r.Join(room, memrig.Carol)
		for _, viewer := range []erasure.Viewer{{User: memrig.Carol}, {Server: "late.example"}} {
			for want, events := range map[bool]map[string]matrix.Event{true: goes, false: stays} {
				for name, e := range events {
					if hidden(r, viewer, e)[0] != want || hidden(r, erasure.Viewer{User: memrig.Bob}, e)[0] {
						t.Errorf("%s: hidden is not %t for %+v, or is true for a member", name, want, viewer)
					}
				}
			}
		}
	})
}

func TestALaterInviterIsServedTheMarker(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Do(memrig.Alice, "POST", memrig.Path("account", "deactivate"), `{"erase":true,"auth":{"type":"m.login.password","password":"`+memrig.Password+`"}}`).OK()
		r.Settle()
		room := r.Room(memrig.Bob)
		r.Host.SetMembership(room, memrig.Bob, memrig.Alice, matrix.Invite)
		r.Settle()
		leave := r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").OK().Get("chunk.0.content").Raw
		if leave != `{"membership":"leave","org.matrix.msc3759.deactivated":true}` {
			t.Errorf("the leave is served as %s", leave)
		}
	})
}

func TestWhatWasErasedStaysOutOfALaterPrevContent(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Bob, memrig.Alice)
		r.SetState(room, memrig.Alice, "m.room.topic", "", `{"topic":"secret"}`)
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		r.Must(r.Erasure.Resume(t.Context(), memrig.Alice))
		next := r.SetState(room, memrig.Bob, "m.room.topic", "", `{}`)
		r.Join(room, memrig.Carol)
		in := fmt.Sprintf(`{"event_id":%q,"sender":%q,"type":"m.room.topic","state_key":"","unsigned":{"prev_sender":%q,"prev_content":{"topic":"secret"}}}`, next.ID, next.Sender, memrig.Alice)
		for user, keeps := range map[matrix.UserID]bool{memrig.Bob: true, memrig.Carol: false} {
			if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: user}, room, []byte(in)); err != nil || strings.Contains(string(got), "secret") != keeps {
				t.Errorf("%s got %s, %v", user, got, err)
			}
		}
	})
}
