package erasure_test

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

type object = jsontest.Object

var (
	objectAt = jsontest.As[object]
	textAt   = jsontest.As[string]
	markers  = []string{"m.deactivated", "org.matrix.msc3759.deactivated"}
)

// A reference does to a decoded response what the read path should.
type reference struct {
	t       *testing.T
	leaked  bool // it took away some of an event
	partial bool // a sync has content without a sender or a type
	unsure  bool // the result depends on the order of keys
}

func censor(t *testing.T, shape reading.Shape, response *any) *reference {
	c := &reference{t: t}
	switch top := objectAt(*response); {
	case top == nil:
		*response = c.value(*response)
	case shape == reading.Sync:
		c.layout(map[string]step{"rooms": c.each(c.rooms(c.syncRoom()))})(top)
	case shape == reading.Sliding:
		byRoom := c.layout(map[string]step{"rooms": c.rooms(same)})
		data := func(v any) any { c.layoutOf(objectAt(v), "rooms", c.rooms(same)); return v }
		c.layout(map[string]step{
			"rooms":      c.rooms(c.layout(map[string]step{"initial": same})),
			"extensions": c.layout(map[string]step{"receipts": byRoom, "typing": byRoom, "account_data": data}),
		})(top)
	default:
		*response = c.event(top, c.listing())
		c.partial = c.partial && !looksLikeEvent(top)
	}
	return c
}

// A step filters one value, and returns what takes its place.
type step func(any) any

func same(v any) any { return v }

// layout is for an object that is no event, and some of whose keys are known.
func (c *reference) layout(known map[string]step) step {
	return func(v any) any {
		if objectAt(v) == nil {
			return c.value(v)
		}
		c.members(objectAt(v), known)
		return v
	}
}

func (c *reference) layoutOf(in object, key string, filter step) {
	if member, ok := in[key]; ok {
		in[key] = filter(member)
	}
}

// each is for an object whose members are all alike.
func (c *reference) each(filter step) step {
	return c.byKey(func(string) step { return filter })
}

func (c *reference) rooms(filter step) step {
	return c.byKey(func(room string) step {
		if room == "" {
			return c.value
		}
		return filter
	})
}

func (c *reference) byKey(filter func(key string) step) step {
	return func(v any) any {
		known := map[string]step{}
		for key := range objectAt(v) {
			known[key] = filter(key)
		}
		return c.layout(known)(v)
	}
}

// list is for an array of objects. It removes those for which filter returns nil.
func (c *reference) list(filter func(object) any) step {
	return func(v any) any {
		elements, ok := v.([]any)
		if !ok {
			return c.value(v)
		}
		kept := []any{}
		for _, element := range elements {
			if objectAt(element) == nil {
				kept = append(kept, c.value(element))
			} else if element = filter(objectAt(element)); element != nil {
				kept = append(kept, element)
			}
		}
		return kept
	}
}

func (c *reference) syncRoom() step {
	events := c.layout(map[string]step{"events": c.list(func(e object) any {
		c.partial = c.partial || !looksLikeEvent(e) && (has(e, "content") || has(e, "prev_content") || has(objectAt(e, "unsigned"), "prev_content"))
		return c.value(e)
	})})
	return func(room any) any {
		known := map[string]step{"timeline": events, "state": events}
		for key := range objectAt(room) {
			if strings.HasSuffix(key, "state_after") {
				known[key] = events
			}
		}
		return c.layout(known)(room)
	}
}

func (c *reference) listing() map[string]step {
	entries := c.list(func(entry object) any {
		if forgotten(textAt(entry, "room_id")) {
			return nil
		}
		return c.value(entry)
	})
	return map[string]step{
		"chunk": entries, "notifications": entries,
		"search_categories": c.layout(map[string]step{"room_events": c.search}),
		"rooms": func(v any) any {
			if objectAt(v) == nil {
				return entries(v)
			}
			return c.byKey(func(key string) step {
				if strings.HasPrefix(key, "!") {
					return c.value
				}
				return c.rooms(c.syncRoom())
			})(v)
		},
	}
}

func (c *reference) search(v any) any {
	search, gone := objectAt(v), map[string]bool{}
	v = c.layout(map[string]step{
		"count": same, "highlights": same, "groups": same,
		"state": func(rooms any) any {
			maps.DeleteFunc(objectAt(rooms), func(room string, _ any) bool { return forgotten(room) })
			return c.each(c.value)(rooms)
		},
		"results": c.list(func(hit object) any {
			if result := objectAt(hit, "result"); forgotten(textAt(result, "room_id")) || copied(result) {
				gone[textAt(result, "event_id")] = true
				return nil
			}
			return c.layout(nil)(hit)
		}),
	})(v)
	if len(gone) == 0 {
		return v
	}
	c.layoutOf(search, "count", func(count any) any {
		n, _ := jsontest.As[json.Number](count).Int64()
		return json.Number(strconv.FormatInt(max(n, int64(len(gone)))-int64(len(gone)), 10))
	})
	c.layoutOf(search, "highlights", func(any) any { return []any{} })
	for _, groups := range objectAt(search, "groups") {
		maps.DeleteFunc(objectAt(groups), func(_ string, group any) bool {
			ids := jsontest.As[[]any](group, "results")
			if len(ids) == 0 {
				return false
			}
			ids = slices.DeleteFunc(ids, func(id any) bool { return gone[textAt(id)] })
			objectAt(group)["results"] = ids
			return len(ids) == 0
		})
	}
	return v
}

func (c *reference) value(value any) any {
	switch value := value.(type) {
	case []any:
		for i := range value {
			value[i] = c.value(value[i])
		}
	case object:
		return c.event(value, nil)
	}
	return value
}

func (c *reference) members(in object, known map[string]step) {
	for key, member := range in {
		if filter, ok := known[key]; ok {
			in[key] = filter(member)
			continue
		}
		switch key {
		case "event_id", "room_id", "sender", "type", "state_key", "hashes", "prev_content", "prev_sender", "replaces_state",
			"content", "signatures", "account_data", "ephemeral", "presence", "to_device":
		case "unsigned":
			c.members(objectAt(member), map[string]step{"unsigned": c.value})
		case "heroes":
			for i, hero := range jsontest.As[[]any](member) {
				if jsontest.Get(hero, "user_id") == erasedUser {
					member.([]any)[i] = object{"user_id": erasedUser}
				}
			}
		case "profile_info", "joined":
			if has(objectAt(member), erasedUser) {
				objectAt(member)[erasedUser] = object{}
			}
		default:
			if key == "m.replace" && copied(objectAt(member)) {
				delete(in, key)
			} else {
				in[key] = c.value(member)
			}
		}
	}
}

func has(in object, key string) bool {
	_, ok := in[key]
	return ok
}

func looksLikeEvent(e object) bool { return has(e, "type") && has(e, "sender") }

func marked(e object) bool {
	content := objectAt(e, "content")
	return e["type"] == "m.room.member" && jsontest.Is[string](e, "state_key") && e["state_key"] == textAt(e, "sender") &&
		content["membership"] == "leave" && (content[markers[0]] == true || content[markers[1]] == true)
}

// takesWords reports whether erasure takes all that a redaction would of e's content.
func takesWords(e object) bool {
	words := maps.Clone(objectAt(e, "content"))
	switch {
	case marked(e):
		maps.DeleteFunc(words, func(key string, v any) bool { return key == "membership" || slices.Contains(markers, key) && v == true })
	case e["type"] == "m.room.redaction" && words != nil:
		delete(words, "redacts")
	default:
		words = object{"": true}
	}
	about := e["state_key"] == erasedUser && e["type"] != "m.room.member" && e["sender"] != erasedUser
	return e["sender"] != viewer && (e["sender"] == erasedUser && len(words) > 0 || about)
}

func copied(e object) bool {
	create := e["type"] == "m.room.create" && e["state_key"] == ""
	invite := e["type"] == "m.room.member" && e["state_key"] == viewer && textAt(e, "event_id") == ""
	return looksLikeEvent(e) && takesWords(e) && !create && !invite
}

// dropName changes the content of someone else's member event about the erased user.
func dropName(e object) (changed bool) {
	if e["type"] != "m.room.member" || e["state_key"] != erasedUser || e["sender"] == viewer || e["sender"] == erasedUser {
		return false
	}
	content := objectAt(e, "content")
	changed = has(content, "displayname") || has(content, "avatar_url")
	delete(content, "displayname")
	delete(content, "avatar_url")
	if invite := objectAt(content, "third_party_invite"); textAt(invite, "display_name") != "" {
		invite["display_name"], changed = "", true
	}
	return changed
}

func (c *reference) strip(e object) object {
	version, _ := matrix.LookupRoomVersion("12")
	raw, err := redaction.Strip(version, jsontest.Encode(c.t, e))
	if err != nil {
		c.t.Fatal(err)
	}
	stripped := jsontest.DecodeObject(c.t, raw)
	for _, marker := range markers {
		if marked(e) && jsontest.As[bool](e, "content", marker) {
			objectAt(stripped, "content")[marker] = true
		}
	}
	if e["type"] == "m.room.redaction" && jsontest.Is[string](e, "redacts") {
		stripped["redacts"] = e["redacts"]
	}
	return stripped
}

// event filters an object that may be an event.
func (c *reference) event(e object, known map[string]step) any {
	if !copied(e) {
		c.members(e, known)
		if looksLikeEvent(e) {
			c.leaked = dropName(e) || c.leaked
			c.previous(e)
		}
		return e
	}
	stripped, unsigned := c.strip(e), object{}
	c.members(e, known)
	for key, v := range objectAt(e, "unsigned") {
		switch {
		case key == "age" && jsontest.Is[json.Number](v), key == "redacted_because" && objectAt(v) != nil,
			slices.Contains([]string{"membership", "transaction_id", "replaces_state"}, key) && jsontest.Is[string](v):
			unsigned[key] = v
		case key == "m.relations" && has(objectAt(v), "m.thread"):
			unsigned[key] = object{"m.thread": objectAt(v)["m.thread"]}
		}
	}
	if len(unsigned) > 0 {
		stripped["unsigned"] = unsigned
	}
	c.leaked = c.leaked || len(stripped) < len(e) || len(objectAt(stripped, "content")) < len(objectAt(e, "content")) ||
		len(unsigned) < len(objectAt(e, "unsigned"))
	return stripped
}

// previous filters prev_content as the content of an event of its own.
func (c *reference) previous(e object) {
	layers := []object{e, objectAt(e, "unsigned")}
	var stated []string
	var contents []any
	for _, layer := range layers {
		if has(layer, "prev_sender") {
			stated = append(stated, textAt(layer, "prev_sender"))
		}
		if has(layer, "prev_content") {
			contents = append(contents, layer["prev_content"])
		}
	}
	if len(contents) == 0 {
		return
	}
	c.unsure = c.unsure || len(stated) > 1 || len(contents) > 1 && string(jsontest.Encode(c.t, contents[0])) != string(jsontest.Encode(c.t, contents[1]))
	sender := textAt(e, "sender")
	if e["type"] == "m.room.member" && jsontest.Is[string](e, "state_key") {
		sender = textAt(e, "state_key")
	}
	before := object{"type": textAt(e, "type"), "sender": cmp.Or(append(stated, sender)...), "state_key": e["state_key"], "content": contents[0]}
	if takesWords(before) {
		before = c.strip(before)
	} else if !dropName(before) {
		return
	}
	for _, layer := range layers {
		if c.layoutOf(layer, "prev_content", func(any) any { return before["content"] }); len(objectAt(before, "content")) == 0 {
			delete(layer, "prev_content")
		}
	}
}
