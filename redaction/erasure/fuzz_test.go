package erasure_test

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

const erasedUser, viewer = "@e:x", "@v:x"

func forgotten(room string) bool { return strings.HasPrefix(room, "!f") }

// FuzzResponses holds the walk, erasure's rule and the rewrite to a plain
// reference, in each shape. The host knows no event, so all of the erased user's
// are hidden. Listings also lose the rooms whose ID starts with !f.
func FuzzResponses(f *testing.F) {
	const hidden = `{"type":"m","sender":"@\u0065:x","event_id":"$h","room_id":"!f","content":{"body":"secret"},"unsigned":{"age":1}}`
	const shown = `{"type":"m","sender":"@v:x","event_id":"$s","room_id":"!r","content":{"quote":` + hidden + `}}`
	for _, response := range []string{
		hidden,
		`[` + shown + `, ` + hidden + `,{"sender":"@e:x"},{"type":"m.room.create","state_key":"","sender":"@e:x","unsigned":{}}]`,
		`{"chunk":[{"type":"m","sender":"@o:y","unsigned":{"m.relations":{"m.replace":` + hidden + `,"m.thread":{"latest_event":` + hidden + `}}}}]}`,
		`{"state":[{"type":"m.room.member","state_key":"@e:x","sender":"@v:x","prev_content":{},"unsigned":{"prev_content":{"displayname":"secret"},"replaces_state":"$h"}}]}`,
		`{"pdus":[{"type":"m.room.topic","state_key":"","sender":"@v:x","hashes":{},"unsigned":{"prev_content":{"topic":"secret"},"prev_sender":"@e:x"}}]}`,
		`{"search_categories":{"room_events":{"count":2,"highlights":["secret"],"results":[{"result":` + hidden + `},{"result":` + shown + `,"context":{"profile_info":{"@e:x":{"displayname":"secret"}}}}],` +
			`"state":{"!f":[],"!r":[]},"groups":{"room_id":{"!f":{"results":["$h"]},"!r":{"results":["$s","$h"]}}}}}}`,
		`{"joined":{"@e:x":{"display_name":"secret"},"@v:x":{}},"notifications":[{"room_id":"!f"},{"room_id":"!r"}],"rooms":[{"room_id":"!f"}]}`,
		`{"rooms":{"!r":{"heroes":[{"user_id":"@e:x","displayname":"secret"},{"user_id":"@v:x","displayname":"V"}]}},"unsigned":{"unsigned":` + hidden + `}}`,
		`{"invite_state":{"events":[{"type":"m.room.member","state_key":"@v:x","sender":"@e:x","content":{"membership":"invite","is_direct":true}}]}}`,
		`{"rooms":{"leave":{"!r":{"state":{"events":[{"type":"m","content":{"body":"secret"}}]}}}}}`,
		`{"rooms":{"join":{"!r":{"timeline":{"events":[{"sender":"@v:x","type":"m","content":{},"sender":"@e:x"}]}}}}}`,
		`{"rooms":{"!r":{"initial":true,"timeline":[` + hidden + `]},"join":{"":` + hidden + `}},"extensions":{"typing":{"rooms":{"!r":` + hidden + `},"a":` + hidden + `}}}`,
		`{"notifications":[{"event":` + hidden + `,"room_id":"!r"},[` + hidden + `]],"chunk":` + hidden + `}`,
		`[{"type":"m","sender":"@e:x","unsigned":{"age":"secret","membership":"join","redacted_because":` + hidden + `,"m.relations":{"m.replace":{},"m.thread":{"count":1}}}}]`,
		`[{"type":"m.room.redaction","sender":"@e:x","redacts":"$a","content":{"redacts":"$a","reason":"secret"}},{"type":"m.room.redaction","sender":"@e:x","content":{}}]`,
		`[{"type":"m.room.member","sender":"@e:x","state_key":"@e:x","content":{"membership":"leave","m.deactivated":true,"reason":"secret"}},{"type":"k","sender":"@o:y","state_key":"@e:x"}]`,
		`[{"type":"m.room.member","sender":"@o:y","state_key":"@e:x","prev_sender":"@o:y","prev_content":{"avatar_url":"secret","a":1},"content":{"displayname":"secret","third_party_invite":{"display_name":"secret"}}}]`,
		`7`, `{"a":`,
	} {
		for shape := range uint8(3) {
			f.Add([]byte(response), shape)
		}
	}
	service, err := erasure.New(erasure.Config{ServerName: "x", Host: lethetest.NewHost("x"), Store: memstore.New()})
	if err == nil {
		err = service.Erase(f.Context(), erasedUser)
	}
	if err != nil {
		f.Fatal(err)
	}

	f.Fuzz(func(t *testing.T, response []byte, n uint8) {
		shape, original := reading.Shape(n%3), bytes.Clone(response)
		filter := func() ([]byte, error) {
			r, err := reading.Walk(response, reading.Request{Shape: shape, User: viewer, Rooms: []matrix.RoomID{"!r"}})
			if err != nil {
				return nil, err
			}
			defer r.Release()
			for i, section := range r.Sections {
				r.Sections[i].Hidden = section.Listed && forgotten(string(section.Room))
			}
			err = reading.Apply(t.Context(), r, reading.RuleOf(service))
			return r.Rewrite(), err
		}
		value, _ := jsontest.Decode(t, response)
		readable := jsontest.Is[jsontest.Object](value) || shape == reading.Any && jsontest.Is[[]any](value)
		filtered, err := filter()
		switch {
		case !bytes.Equal(response, original):
			t.Fatal("the response was written to")
		case !readable && err == nil, err != nil && readable && !strings.Contains(err.Error(), "event_fields"):
			t.Fatalf("the error is %v", err)
		case !readable:
			return
		case err == nil && !json.Valid(filtered):
			t.Fatalf("the result is %s", filtered)
		}
		// Each copy of a repeated key is filtered, whichever a client would take,
		// and the reference sees only the last.
		if _, repeats := jsontest.Shape(response); repeats || !utf8.Valid(response) {
			if after, _ := jsontest.Decode(t, filtered); err == nil && censor(t, shape, &after).leaked {
				t.Fatalf("the result is %s", filtered)
			}
			response = jsontest.Encode(t, value)
			filtered, err = filter()
		}
		switch c := censor(t, shape, &value); {
		case c.partial != (err != nil):
			t.Fatalf("an event cannot be judged: %t, but the error is %v", c.partial, err)
		case err == nil && !c.unsure:
			jsontest.Equal(t, "the result", filtered, value)
		}
	})
}
