package syncdelta_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/syncdelta"
)

// FuzzSync covers the filter and the replica. The user is @u, and has forgotten
// every room whose ID starts with !f.
func FuzzSync(f *testing.F) {
	const data = `[{"type":"a","content":{"n":1}},{"type":"\u0061","content":{ }},{"type":"b","content":{"n":null}},{"content":{}},7]`
	const events = `[{"type":"m.room.member","state_key":"@u"},{"type":"m.room.member","state_key":"@v"},{"type":"m"}]`
	for _, response := range []string{
		`{"account_data":{"events":` + data + `},"rooms":{"join":{"!a":{"account_data":{"events":` + data + `}},"!f1":{"timeline":{"events":[{}]}},"!f2":{}}}}`,
		`{"rooms":{"leave":{"!f":{"timeline":{"events":` + events + `},"state":{"events":` + events + `},"account_data":{"events":` + data + `}},"!a":{}},"invite":{"!f3":1}}}`,
		`{"rooms":{"!a":{"initial":true},"!f":{"timeline":` + events + `,"required_state":[{}]}},"extensions":{"account_data":{"global":` + data + `,"rooms":{"!a":` + data + `,"!f":[]}}}}`,
		`{"account_data":{"events":[{"type":"a","content":{}}],"events":[{"type":"","content":{}},{"type":1},{"type":"","content":{"n":1}}]},"rooms":{"join":{"!f":{},"!f":{}}}}`,
		`{"account_data":{"events":[{"type":"","content":{"n":1}},{"content":{"n":2}},{"type":"","content":{"n":3}},{}]}}`,
		`{"rooms":{"":{"initial":true}},"extensions":{"account_data":{"global":[{"type":"a","content":{}}],"rooms":{"":[{"type":"b","content":{"n":1}}]}}}}`,
		`{"rooms":{"!f":{"initial":true,"timeline":` + events + `}}}`,
		`{"extensions":{"receipts":{"rooms":{"!a":{},"!f":{"initial":true}}},"typing":{"rooms":{"!f":1}},"e2ee":{"rooms":{"!f":{}}}}}`,
		` { "rooms" : [ ] , "account_data" : null } `, `[]`, `{"rooms":`,
	} {
		for mode := range 4 {
			f.Add([]byte(response), mode&1 != 0, mode&2 != 0)
		}
	}
	f.Fuzz(func(t *testing.T, response []byte, initial, sliding bool) {
		req := syncdelta.Request{Initial: initial, Sliding: sliding, User: "@u", Forgotten: func(rooms []matrix.RoomID) ([]matrix.RoomID, error) {
			return slices.DeleteFunc(slices.Clone(rooms), func(id matrix.RoomID) bool { return !strings.HasPrefix(string(id), "!f") }), nil
		}}
		original, object := bytes.Clone(response), jsontest.DecodeObject(t, response)
		var replica syncdelta.Replica
		got, filterErr := syncdelta.Filter(response, req)
		applyErr := replica.Apply(response, req)
		if (filterErr == nil) != (object != nil) || (applyErr == nil) != (object != nil) || !bytes.Equal(response, original) {
			t.Fatalf("Filter says %v and Apply %v, or the response was written to", filterErr, applyErr)
		}
		if object == nil {
			return
		}
		if jsontest.DecodeObject(t, got) == nil {
			t.Fatalf("Filter = %s", got)
		}
		if len(got) == len(response) && &got[0] != &response[0] {
			t.Fatal("Filter copied a response that it did not change")
		}
		// Each copy of a repeated section is read, whichever a client would take,
		// and the reference sees only the last.
		if _, repeats := jsontest.Shape(response); repeats || !utf8.Valid(response) {
			response = jsontest.Encode(t, object)
			got, _ = syncdelta.Filter(response, req)
			replica = syncdelta.Replica{}
			_ = replica.Apply(response, req)
		}
		plain := readPlainly(object, sliding)
		nameless := func(s slot) bool { return s.room == "" && !s.global }
		plain.rooms, plain.lists = slices.DeleteFunc(plain.rooms, nameless), slices.DeleteFunc(plain.lists, nameless)
		plain.compare(t, &replica)
		plain.filter(req)
		jsontest.Equal(t, "Filter", got, object)
	})
}

// A slot is a place in a decoded response, and the room that it is about.
type slot struct {
	in         jsontest.Object
	key        string
	room       string
	global     bool
	left, data bool
}

type plainSync struct{ rooms, lists []slot }

func readPlainly(response jsontest.Object, sliding bool) (p plainSync) {
	object := jsontest.As[jsontest.Object]
	if sliding {
		extension := object(response, "extensions", "account_data")
		p.lists = append(p.lists, slot{in: extension, key: "global", global: true})
		for id := range object(response, "rooms") {
			p.rooms = append(p.rooms, slot{in: object(response, "rooms"), key: id, room: id})
		}
		for id := range object(extension, "rooms") {
			s := slot{in: object(extension, "rooms"), key: id, room: id, data: true}
			p.rooms, p.lists = append(p.rooms, s), append(p.lists, s)
		}
		for _, name := range []string{"receipts", "typing"} {
			rooms := object(response, "extensions", name, "rooms")
			for id := range rooms {
				p.rooms = append(p.rooms, slot{in: rooms, key: id, room: id, data: true})
			}
		}
		return p
	}
	p.lists = append(p.lists, slot{in: object(response, "account_data"), key: "events", global: true})
	for name, section := range object(response, "rooms") {
		for id, room := range object(section) {
			p.rooms = append(p.rooms, slot{in: object(section), key: id, room: id, left: name == "leave"})
			p.lists = append(p.lists, slot{in: object(room, "account_data"), key: "events", room: id})
		}
	}
	return p
}

// keepIf thins the array at key, if there is one.
func keepIf(in jsontest.Object, key string, keep func(element any, later []any) bool) {
	if list, ok := in[key].([]any); ok {
		kept := []any{}
		for i, element := range list {
			if keep(element, list[i+1:]) {
				kept = append(kept, element)
			}
		}
		in[key] = kept
	}
}

func (p plainSync) filter(req syncdelta.Request) {
	fresh, gone := map[string]bool{}, map[string]bool{}
	for _, r := range p.rooms {
		fresh[r.room] = fresh[r.room] || req.Sliding && !r.data && jsontest.As[bool](r.in[r.key], "initial")
		active := !req.Sliding && !r.left && len(jsontest.As[[]any](r.in[r.key], "timeline", "events")) > 0
		gone[r.room] = gone[r.room] || strings.HasPrefix(r.room, "!f") && (req.Initial || !active)
	}
	for _, l := range p.lists {
		keepIf(l.in, l.key, func(e any, later []any) bool {
			dataType, typed := jsontest.Get(e, "type").(string)
			content, isObject := jsontest.Get(e, "content").(jsontest.Object)
			superseded := typed && slices.ContainsFunc(later, func(other any) bool { return jsontest.Get(other, "type") == dataType })
			hidden := isObject && len(content) == 0 && (req.Initial || fresh[l.room])
			return !superseded && !hidden
		})
	}
	own := func(e any, _ []any) bool {
		return jsontest.Get(e, "type") == "m.room.member" && jsontest.Get(e, "state_key") == "@u"
	}
	for _, r := range p.rooms {
		switch room := jsontest.As[jsontest.Object](r.in[r.key]); {
		case !gone[r.room]:
		case req.Initial || r.data || !req.Sliding && !r.left || req.Sliding && jsontest.As[bool](room, "initial"):
			delete(r.in, r.key)
		default:
			for _, key := range []string{"timeline", "timeline_events", "required_state", "state", "state_after", "org.matrix.msc4222.state_after", "account_data"} {
				if req.Sliding {
					keepIf(room, key, own)
				} else {
					keepIf(jsontest.As[jsontest.Object](room, key), "events", own)
				}
			}
		}
	}
}

// compare checks a replica that has applied the response and nothing else.
func (p plainSync) compare(t *testing.T, replica *syncdelta.Replica) {
	want, seen := map[[2]string]jsontest.Object{}, map[string]bool{}
	for _, l := range p.lists {
		events := jsontest.As[[]any](l.in[l.key])
		if len(events) == 0 {
			continue
		}
		if seen[l.room] {
			return // a room in two sections, whose order decoding has lost
		}
		seen[l.room] = true
		for _, e := range events {
			if content, ok := jsontest.Get(e, "content").(jsontest.Object); ok && jsontest.Is[string](e, "type") {
				key := [2]string{l.room, jsontest.As[string](e, "type")}
				if want[key] = content; len(content) == 0 {
					delete(want, key)
				}
			}
		}
	}
	if entries := replica.Entries(); len(entries) != len(want) {
		t.Fatalf("the replica holds %s, want %v", entries, want)
	}
	for key, content := range want {
		jsontest.Equal(t, "the replica's "+key[1], replica.Get(matrix.RoomID(key[0]), key[1]), content)
	}
}
