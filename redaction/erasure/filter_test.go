package erasure_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

func TestFilterLeaksNothing(t *testing.T) {
	r := memrig.New(t)
	room := r.Room(memrig.Bob, memrig.Alice)
	add := func(id matrix.EventID, sender matrix.UserID, eventType string, key *string) {
		r.Host.Add(matrix.Event{ID: id, Room: room, Sender: sender, Type: eventType, StateKey: key})
	}
	add("$hers", memrig.Alice, "t", nil)
	add("$old", memrig.Alice, "m.room.topic", new(""))
	add("$topic", memrig.Bob, "m.room.topic", new(""))
	r.Host.Add(matrix.Event{ID: "$name", Room: room, Sender: memrig.Alice, Type: "m.room.name", StateKey: new(""), Content: []byte(`{"name": "kept"}`)})
	r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
	r.Join(room, memrig.Carol)

	deep := strings.Repeat("[", 32_000) + strings.Repeat("]", 32_000)
	expand := strings.NewReplacer(
		"HERS", `{"event_id":"$hers","sender":"@alice:example.org","type":"t","content":{"body":"secret"},"unsigned":{"age":1}}`,
		"COPY", `{"content":{},"event_id":"$hers","sender":"@alice:example.org","type":"t","unsigned":{"age":1}}`,
		"BARE", `"content":{},"event_id":"$hers","sender":"@alice:example.org","type":"t"`,
		"HIS", `"event_id":"$his","sender":"@bob:example.org","type":"t","content":{}`,
		"TOPIC", `"event_id":"$topic","sender":"@bob:example.org","type":"m.room.topic","state_key":"","content":{}`,
		"NAME", `"sender":"@alice:example.org","type":"m.room.name","state_key":"","content":{"name":"kept"}`,
		"PREV", `"prev_content":{"x":"secret"}`,
		"ALICE", `"@alice:example.org"`,
		"ROOM", `"`+string(room)+`"`,
		"DEEP", deep,
	).Replace
	const same = ""
	for _, tc := range []struct{ name, in, want string }{
		{"a single event", `HERS`, `COPY`},
		{"a list", `[HERS, {HIS}]`, `[COPY, {HIS}]`},
		{"a sync", `{"rooms":{"join":{ROOM:{"timeline":{"events":[HERS]}}}}}`, `{"rooms":{"join":{ROOM:{"timeline":{"events":[COPY]}}}}}`},
		{"a notification", `{"notifications":[{"event":HERS,"room_id":ROOM}]}`, `{"notifications":[{"event":COPY,"room_id":ROOM}]}`},
		{"escaped keys and values", `{"\u0073ender":"@\u0061lice:example.or\u0067","event_id":"$hers","type":"t","content":{"a":"secret"}}`,
			`{"content":{},"event_id":"$hers","sender":"@\u0061lice:example.or\u0067","type":"t"}`},
		{"her own bundles", `{"event_id":"$hers","sender":ALICE,"type":"t","unsigned":{PREV,"m.relations":{"m.replace":HERS}}}`, `{BARE}`},
		{"a moderator's redaction of her event", `{BARE,"unsigned":{"redacted_because":{HIS},"x":"secret"}}`, `{BARE,"unsigned":{"redacted_because":{HIS}}}`},
		{"her own redaction of her event", `{"unsigned":{PREV,"redacted_because":HERS},BARE}`, `{BARE,"unsigned":{"redacted_because":COPY}}`},
		{"his thread on her root", `{BARE,"unsigned":{"m.relations":{"m.replace":HERS,"m.thread":{"count":1,"latest_event":{HIS}}}}}`,
			`{BARE,"unsigned":{"m.relations":{"m.thread":{"count":1,"latest_event":{HIS}}}}}`},
		{"her reply on her root", `{BARE,"unsigned":{"m.relations":{"m.thread":{"latest_event":HERS}}}}`, `{BARE,"unsigned":{"m.relations":{"m.thread":{"latest_event":COPY}}}}`},
		{"what the server adds", `{BARE,"unsigned":{"membership":"leave",PREV,"transaction_id":"t","replaces_state":"$old","age":"secret"}}`,
			`{BARE,"unsigned":{"membership":"leave","transaction_id":"t","replaces_state":"$old"}}`},
		{"her redaction keeps its target", `{"sender":ALICE,"type":"m.room.redaction","redacts":"$x","content":{"reason":"secret","redacts":"$x"}}`,
			`{"content":{"redacts":"$x"},"sender":ALICE,"type":"m.room.redaction","redacts":"$x"}`},
		{"her leave keeps its marker", `{"sender":ALICE,"type":"m.room.member","state_key":ALICE,"content":{"membership":"leave","reason":"secret","m.deactivated":true}}`,
			`{"sender":ALICE,"state_key":ALICE,"type":"m.room.member","content":{"membership":"leave","m.deactivated":true}}`},
		{"her name in his invite", `{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"content":{"displayname":"secret","membership":"invite","reason":"his","avatar_url":"secret"}}`,
			`{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"content":{"membership":"invite","reason":"his"}}`},
		{"her address in his invite", `{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"content":{"third_party_invite":{"signed":1,"display_name":"secret"}}}`,
			`{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"content":{"third_party_invite":{"signed":1,"display_name":""}}}`},
		{"his ban still shows what it ended", `{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"prev_content":{"membership":"join","displayname":"secret"}}`,
			`{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"prev_content":{"membership":"join"}}`},
		{"her name in his earlier invite",
			`{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"unsigned":{"prev_sender":"@bob:example.org","prev_content":{"reason":"his","displayname":"secret"}}}`,
			`{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"unsigned":{"prev_sender":"@bob:example.org","prev_content":{"reason":"his"}}}`},
		{"her reply in his thread", `{HIS,"unsigned":{"m.relations":{"m.thread":{"latest_event":HERS,"count":1}}}}`,
			`{HIS,"unsigned":{"m.relations":{"m.thread":{"latest_event":COPY,"count":1}}}}`},
		{"her edit in a bundle", `{HIS,"unsigned":{"m.relations":{"m.replace":HERS}}}`, `{HIS,"unsigned":{"m.relations":{}}}`},
		{"her reason for a redaction", `{HIS,"unsigned":{"redacted_because":HERS}}`, `{HIS,"unsigned":{"redacted_because":COPY}}`},
		{"her topic, by prev_sender", `{TOPIC,PREV,"unsigned":{PREV,"prev_sender":ALICE}}`, `{TOPIC,"unsigned":{"prev_sender":ALICE}}`},
		{"her topic, by replaces_state", `{TOPIC,"unsigned":{PREV,"replaces_state":"$old"}}`, `{TOPIC,"unsigned":{"replaces_state":"$old"}}`},
		{"her topic, by the room's history", `{TOPIC,"unsigned":{PREV}}`, `{TOPIC,"unsigned":{}}`},
		{"a hero", `{"heroes":[{"displayname":"secret","user_id":ALICE},{"user_id":"@bob:example.org","displayname":"b"}]}`,
			`{"heroes":[{"user_id":ALICE},{"user_id":"@bob:example.org","displayname":"b"}]}`},
		{"her name in his kick", `{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"unsigned":{PREV}}`,
			`{"sender":"@dan:remote.example","type":"m.room.member","state_key":ALICE,"unsigned":{}}`},
		{"state in force, without what it replaced", `{"event_id":"$name",NAME,"unsigned":{PREV}}`, `{"event_id":"$name",NAME,"unsigned":{}}`},
		{"an invite's state", `{"events":[{NAME},{"sender":ALICE,"type":"m.room.member","state_key":ALICE,"content":{"membership":"join","displayname":"secret"}}]}`,
			`{"events":[{NAME},{"content":{"membership":"join"},"sender":ALICE,"state_key":ALICE,"type":"m.room.member"}]}`},
		{"a listed profile", `{"joined":{ALICE:{"display_name":"secret"},"@bob:example.org":{"display_name":"b"}}}`,
			`{"joined":{ALICE:{},"@bob:example.org":{"display_name":"b"}}}`},
		{"a search",
			`{"search_categories":{"room_events":{"count":2,"highlights":["secret"],"groups":{"sender":{ALICE:{"results":["$hers"]}},"room_id":{ROOM:{"results":["$hers","$his"]}}},` +
				`"results":[{"result":HERS},{"result":{HIS},"context":{"events_before":[HERS],"profile_info":{ALICE:{"displayname":"secret"}}}}]}}}`,
			`{"search_categories":{"room_events":{"count":1,"highlights":[],"groups":{"sender":{},"room_id":{ROOM:{"results":["$his"]}}},` +
				`"results":[{"result":{HIS},"context":{"events_before":[COPY],"profile_info":{ALICE:{}}}}]}}}`},
		{"however deep someone nests", `[{HIS,"unsigned":{"x":DEEP}},HERS]`, `[{HIS,"unsigned":{"x":DEEP}},COPY]`},

		{"his own previous content stays", `{TOPIC,"unsigned":{PREV,"prev_sender":"@bob:example.org"}}`, same},
		{"her pending invite of the viewer stays", `{"sender":ALICE,"type":"m.room.member","state_key":"@carol:example.org","content":{"is_direct":true}}`, same},
		{"no sender can make a response unreadable",
			`{"rooms":{ROOM:{"timeline":[{HIS,"unsigned":{"events":[{"content":{}}]}}]},"invite":{ROOM:{"invite_state":{"events":[{"content":{}}]}}}}}`, same},
		{"what users write is not an event", `{HIS,"content":{"quote":HERS},"account_data":{"events":[HERS]},"to_device":{"events":[HERS]}}`, same},
	} {
		t.Run(tc.name, func(t *testing.T) {
			in := []byte(expand(tc.in))
			got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: memrig.Carol}, room, in)
			if err != nil || tc.want == same && &got[0] != &in[0] || tc.want != same && string(got) != expand(tc.want) {
				t.Errorf("%v\ngot  %.900s\nwant %.900s", err, got, expand(tc.want))
			}
		})
	}

	t.Run("a member keeps what the response says is in their room", func(t *testing.T) {
		for _, in := range []string{`{"rooms":{"join":{ROOM:{"timeline":{"events":[HERS]}}}}}`, `{"notifications":[{"event":HERS,"room_id":ROOM}]}`} {
			if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: memrig.Bob}, "", []byte(expand(in))); err != nil || string(got) != expand(in) {
				t.Errorf("got %s, %v", got, err)
			}
		}
		if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{User: memrig.Bob}, "", []byte(expand("HERS"))); err != nil || string(got) != expand("COPY") {
			t.Errorf("with no room at all: got %s, %v", got, err)
		}
	})
	t.Run("an unreadable response is an error", func(t *testing.T) {
		for _, in := range []string{``, `"text"`, `[HERS`, `HERS HERS`, strings.Repeat(`{"unsigned":`, 50_000), strings.Repeat("[", 1<<20)} {
			if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{}, room, []byte(expand(in))); err == nil {
				t.Errorf("%.40s gave %.100s", in, got)
			}
		}
	})
}

func TestFederationEventsAreKnownByTheirHash(t *testing.T) {
	for version, encoding := range map[string]*base64.Encoding{"3": base64.RawStdEncoding, "11": base64.RawURLEncoding} {
		memrig.Case(t, "version "+version, func(t *testing.T, r *memrig.Rig) {
			room := r.Host.CreateRoom(memrig.Alice, version)
			keys := fmt.Sprintf(`"depth":3,"hashes":{"sha256":"h"},"room_id":%q,"sender":"@alice:example.org"`, room)
			sum := sha256.Sum256([]byte(`{"content":{},` + keys + `,"type":"t"}`))
			r.Join(room, memrig.Remote)
			r.Host.Add(matrix.Event{ID: matrix.EventID("$" + encoding.EncodeToString(sum[:])), Room: room, Sender: memrig.Alice, Type: "t"})
			r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
			r.Join(room, "@eve:late.example")

			original := `{"pdus":[{"type":"t","signatures":{"s":1},"content":{"body":"secret"},` + keys + `}]}`
			for server, want := range map[matrix.ServerName]string{
				"remote.example": original,
				"late.example":   `{"pdus":[{"content":{},` + keys + `,"signatures":{"s":1},"type":"t"}]}`,
			} {
				if got, err := r.Erasure.Filter(t.Context(), erasure.Viewer{Server: server}, "", []byte(original)); err != nil || string(got) != want {
					t.Errorf("%s got %s, %v", server, got, err)
				}
			}
		})
	}
}
