package erasure_test

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/listing"
	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

const erasedUser = "@e:x"

// FuzzResponses covers the erasure filter, and package listing, which it calls.
// The host knows no event, so all of the erased user's are hidden.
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
		`{"rooms":{"join":{"!r":{"timeline":{"events":[{"sender":"@v:x","type":"m","content":{},"sender":"@e:x"}]}}}}}`, `7`, `{"a":`,
	} {
		f.Add([]byte(response))
	}
	service, err := erasure.New(erasure.Config{ServerName: "x", Host: lethetest.NewHost("x"), Store: memstore.New()})
	if err == nil {
		err = service.Erase(f.Context(), erasedUser)
	}
	if err != nil {
		f.Fatal(err)
	}
	forgotten := func(room matrix.RoomID, _ matrix.EventID) bool { return strings.HasPrefix(string(room), "!f") }

	f.Fuzz(func(t *testing.T, response []byte) {
		value, _ := jsontest.Decode(t, response)
		isObject := jsontest.Is[jsontest.Object](value)
		filter := func() ([]byte, error) {
			return service.Filter(t.Context(), erasure.Viewer{User: "@v:x"}, "!r", response)
		}
		filtered, filterErr := filter()
		dropped, dropErr := listing.Drop(response, forgotten)
		repeats := false
		if value != nil {
			_, repeats = jsontest.Shape(response)
		}
		if filterErr != nil && strings.Contains(filterErr.Error(), "event_fields") {
			if value != nil && !repeats && utf8.Valid(response) && !partial(value, "rooms", "*", "*", "*", "events", "*") {
				t.Fatalf("Filter says %v", filterErr)
			}
			return
		}
		if partial(value, "rooms", "join", "!r", "timeline", "events", "[]") || partial(value, "rooms", "leave", "!r", "state", "events", "[]") {
			t.Fatalf("Filter serves an event that it cannot judge: %v", filterErr)
		}
		if (filterErr == nil) != (isObject || jsontest.Is[[]any](value)) || (dropErr == nil) != isObject {
			t.Fatalf("Filter says %v, and Drop %v", filterErr, dropErr)
		}
		if filterErr != nil {
			return
		}
		if !json.Valid(filtered) || isObject && !json.Valid(dropped) {
			t.Fatalf("Filter = %s, Drop = %s", filtered, dropped)
		}
		// Each copy of a repeated key is filtered, whichever a client would take,
		// and the reference sees only the last.
		if repeats || !utf8.Valid(response) {
			if after, _ := jsontest.Decode(t, filtered); newCensor(t).leaks(after) {
				t.Fatalf("Filter = %s", filtered)
			}
			response = jsontest.Encode(t, value)
			filtered, _ = filter()
			dropped, _ = listing.Drop(response, forgotten)
		}
		if object := jsontest.DecodeObject(t, response); isObject {
			plainDrop(object, forgotten)
			jsontest.Equal(t, "Drop", dropped, object)
		}
		c := newCensor(t)
		if value = c.value(value); len(c.hits) > 0 {
			plainDrop(value, func(_ matrix.RoomID, id matrix.EventID) bool { return c.hits[id] })
		}
		if !c.unsure {
			jsontest.Equal(t, "Filter", filtered, value)
		}
	})
}

// partial reports whether path leads to content without a sender or a type. In
// the path, [] is any element, and * any element or member.
func partial(value any, path ...string) bool {
	object := jsontest.As[jsontest.Object](value)
	if len(path) == 0 {
		_, content := object["content"]
		_, previous := object["prev_content"]
		_, bundled := jsontest.As[jsontest.Object](object, "unsigned")["prev_content"]
		return (content || previous || bundled) && !looksLikeEvent(object)
	}
	next := []any{object[path[0]]}
	switch path[0] {
	case "[]":
		next = jsontest.As[[]any](value)
	case "*":
		next = slices.AppendSeq(slices.Clone(jsontest.As[[]any](value)), maps.Values(object))
	}
	return slices.ContainsFunc(next, func(value any) bool { return partial(value, path[1:]...) })
}

// A censor does to a decoded response what Filter should.
type censor struct {
	t      *testing.T
	hits   map[matrix.EventID]bool
	leaked bool // it took away some of an event's content
	unsure bool // the result depends on the order of keys, or has no rule
}

func newCensor(t *testing.T) *censor { return &censor{t: t, hits: map[matrix.EventID]bool{}} }

func (c *censor) leaks(value any) bool {
	c.value(value)
	return c.leaked
}

func looksLikeEvent(object jsontest.Object) bool {
	_, typed := object["type"]
	_, sent := object["sender"]
	return typed && sent
}

func mustHide(value any) bool {
	e := jsontest.As[jsontest.Object](value)
	create := e["type"] == "m.room.create" && e["state_key"] == ""
	invite := e["type"] == "m.room.member" && viewersStrippedState(e)
	return looksLikeEvent(e) && e["sender"] == erasedUser && !create && !invite
}

func viewersStrippedState(e jsontest.Object) bool {
	return e["state_key"] == "@v:x" && jsontest.As[string](e, "event_id") == ""
}

func (c *censor) value(value any) any {
	switch value := value.(type) {
	case []any:
		for i := range value {
			value[i] = c.value(value[i])
		}
	case jsontest.Object:
		if !mustHide(value) {
			c.members(value, false)
			c.previous(value)
			break
		}
		version, _ := matrix.LookupRoomVersion("12")
		raw, err := redaction.Strip(version, jsontest.Encode(c.t, value))
		if err != nil {
			c.t.Fatal(err)
		}
		stripped, leaked := jsontest.DecodeObject(c.t, raw), c.leaked
		c.members(value, false) // for the search hits in it
		c.leaked = leaked || len(stripped) < len(value) || len(jsontest.As[jsontest.Object](stripped, "content")) < len(jsontest.As[jsontest.Object](value, "content"))
		return stripped
	}
	return value
}

func (c *censor) members(object jsontest.Object, isUnsigned bool) {
	for key, member := range object {
		switch key {
		case "event_id", "room_id", "sender", "type", "state_key", "hashes", "prev_content", "prev_sender", "replaces_state",
			"content", "signatures", "account_data", "ephemeral", "presence", "to_device":
		case "unsigned":
			if isUnsigned {
				object[key] = c.value(member)
			} else {
				c.members(jsontest.As[jsontest.Object](member), true)
			}
		case "heroes":
			for i, hero := range jsontest.As[[]any](member) {
				if jsontest.Get(hero, "user_id") == erasedUser {
					member.([]any)[i] = jsontest.Object{"user_id": erasedUser}
				}
			}
		case "profile_info", "joined":
			if _, ok := jsontest.As[jsontest.Object](member)[erasedUser]; ok {
				member.(jsontest.Object)[erasedUser] = jsontest.Object{}
			}
		default:
			hide, id := mustHide(member), matrix.EventID(jsontest.As[string](member, "event_id"))
			if object[key] = c.value(member); hide && key == "m.replace" {
				delete(object, key)
			}
			if hide && key == "result" && id != "" {
				c.hits[id] = true
			}
		}
	}
}

// previous removes prev_content that is the erased user's.
func (c *censor) previous(e jsontest.Object) {
	layers := []jsontest.Object{e, jsontest.As[jsontest.Object](e, "unsigned")}
	var stated []string
	for _, layer := range layers {
		if _, ok := layer["prev_sender"]; ok {
			stated = append(stated, jsontest.As[string](layer, "prev_sender"))
		}
	}
	// Stripped state has no prev_content, so no rule says what becomes of it.
	c.unsure = c.unsure || len(stated) > 1 || viewersStrippedState(e) && (len(stated) > 0 || e["type"] != "m.room.member")
	sender := jsontest.As[string](e, "sender")
	if e["type"] == "m.room.member" && jsontest.Is[string](e, "state_key") {
		sender = jsontest.As[string](e, "state_key")
	}
	if looksLikeEvent(e) && cmp.Or(append(stated, sender)...) == erasedUser {
		for _, layer := range layers {
			delete(layer, "prev_content")
		}
	}
}

func plainDrop(response any, drop func(matrix.RoomID, matrix.EventID) bool) {
	object := jsontest.As[jsontest.Object]
	roomOf := func(value any) matrix.RoomID { return matrix.RoomID(jsontest.As[string](value, "room_id")) }
	thin := func(in jsontest.Object, key string, drop func(any) bool) (emptied bool) {
		list, ok := in[key].([]any)
		if ok {
			in[key] = slices.DeleteFunc(list, drop)
		}
		return len(list) > 0 && len(in[key].([]any)) == 0
	}
	for _, key := range []string{"notifications", "rooms", "chunk"} {
		thin(object(response), key, func(entry any) bool { return drop(roomOf(entry), "") })
	}
	search, gone := object(response, "search_categories", "room_events"), map[string]bool{}
	thin(search, "results", func(hit any) bool {
		id := jsontest.As[string](hit, "result", "event_id")
		goes := drop(roomOf(jsontest.Get(hit, "result")), matrix.EventID(id))
		if goes {
			gone[id] = true
		}
		return goes
	})
	if len(gone) == 0 {
		return
	}
	if _, ok := search["count"]; ok {
		count, _ := jsontest.As[json.Number](search, "count").Int64()
		search["count"] = json.Number(strconv.FormatInt(max(count, int64(len(gone)))-int64(len(gone)), 10))
	}
	if _, ok := search["highlights"]; ok {
		search["highlights"] = []any{}
	}
	maps.DeleteFunc(object(search, "state"), func(room string, _ any) bool { return drop(matrix.RoomID(room), "") })
	for _, groups := range object(search, "groups") {
		maps.DeleteFunc(object(groups), func(_ string, group any) bool {
			return thin(object(group), "results", func(id any) bool { return gone[jsontest.As[string](id)] })
		})
	}
}
