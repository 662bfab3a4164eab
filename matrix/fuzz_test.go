package matrix_test

import (
	"bytes"
	"encoding/json"
	"math"
	"math/big"
	"net"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// FuzzEvent covers whatever reads an event, the redaction algorithm included,
// and the grammar of IDs.
func FuzzEvent(f *testing.F) {
	for _, seed := range [][2]string{
		{`{"event_id":"$e","room_id":"!r:x","sender":"@a:x","type":"m.reaction","content":{"m.relates_to":{"rel_type":"m.annotation","event_id":"$p"}}}`, "@a:x"},
		{`{"content":{"m.relates_to":{"rel_type":"a","event_id":"b"},"m.relates_to":{"rel_type":7,"event_id":"$p"}},"Type":"x","state_key":null}`, "!r:[::1]:8448"},
		{`{"content":{"m.relates_to":{"rel_type":"a","event_id":"b"},"m.relates_to":{}}}`, "!r:"},
		{`{"cont\u0065nt":{"m.relates\u005fto":{"rel_type":"","event_id":""}},"sender":1,"unsigned":{"redacted_because":{}},"unsigned":3}`, "$e"},
		{`{"type":"m.room.member","state_key":"","origin":"x","content":{"membership":"join","join_authorised_via_users_server":"@b:x","third_party_invite":{"signed":{"a":1},"b":2}},"unsigned":{"prev_content":{},"redacted_because":{}}}`, "1.2.3.4:80"},
		{`{"content":{"users":{"@a:x":" +050 ","@b:x":9.9},"users_default":-1e30,"events":{"@a:x":"x"},"events_default":3,"redact":7.5,"invite":0,"ban":1,"kick":2,"state_default":3},"type":"m.room.power_levels"}`, "@a:x"},
		{`{"type":"m.room.create","sender":"@s:x","content":{"creator":"@a:x","additional_creators":[1,"@a:x"]},"hashes":{},"signatures":{},"depth":1,"prev_state":[],"membership":"join"}`, "@a:x"},
		{`{"type":"m.room.join_rules","content":{"join_rule":"restricted","allow":[]},"auth_events":[],"prev_events":[],"origin_server_ts":1}`, "@:[1:2::3]"},
		{`{"type":"m.room.aliases","type":"m.room.redaction","redacts":"$e","content":{"redacts":"$e","aliases":[]}}`, "@A B:x-1.example"},
		{`{"type":"m.room.aliases","content":{"aliases":[]}}`, "@a:" + strings.Repeat("x", 253)},
		{`{"type":"m.room.history_visibility","content":{"history_visibility":"shared"}}`, "x:123456"},
		{`{"type":"m.room.create","content":[]}`, "@a\x00:x"},
		{`[]`, ""}, {`{"type":`, "\xff"},
	} {
		for version := range uint8(12) {
			f.Add([]byte(seed[0]), seed[1], version)
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte, id string, choice uint8) {
		compareIDs(t, id)
		n := int(choice%12) + 1
		version, err := matrix.LookupRoomVersion(strconv.Itoa(n))
		if err != nil {
			t.Fatal(err)
		}
		object := jsontest.DecodeObject(t, raw)
		e, parseErr := matrix.ParseEvent(raw)
		stripped, stripErr := redaction.Strip(version, raw)
		if (parseErr == nil) != (object != nil) || (stripErr == nil) != (object != nil) {
			t.Fatalf("ParseEvent says %v, and Strip %v", parseErr, stripErr)
		}
		if object == nil {
			matrix.Event{Content: raw}.Relation() // a host may pass any content
			return
		}
		compareEvent(t, e, object)
		if utf8.Valid(raw) {
			compareLevels(t, version, n, e, object, id)
		}
		jsontest.Equal(t, "Strip", stripped, plainStrip(n, object))
		if again, err := redaction.Strip(version, stripped); err != nil || !bytes.Equal(again, stripped) {
			t.Fatalf("Strip gives %s, and then %s, %v", stripped, again, err)
		}
		var before, after map[string]json.RawMessage
		_, _ = json.Unmarshal(raw, &before), json.Unmarshal(stripped, &after)
		for key, value := range after {
			if key != "content" && !bytes.Equal(value, before[key]) {
				t.Fatalf("Strip respells %s as %s", before[key], value)
			}
		}
	})
}

func compareEvent(t *testing.T, e matrix.Event, object jsontest.Object) {
	text := func(keys ...string) string { return jsontest.As[string](object, keys...) }
	want := matrix.Event{
		ID: matrix.EventID(text("event_id")), Room: matrix.RoomID(text("room_id")), Sender: matrix.UserID(text("sender")),
		Type: text("type"), Content: e.Content, PrevContent: e.PrevContent,
		Redacted: jsontest.Is[jsontest.Object](object, "unsigned", "redacted_because"),
	}
	if n, err := jsontest.As[json.Number](object, "origin_server_ts").Int64(); err == nil {
		want.Timestamp = n
	}
	var membership matrix.Membership
	if jsontest.Is[string](object, "state_key") {
		if want.StateKey = new(text("state_key")); want.Type == "m.room.member" {
			membership = matrix.Membership(text("content", "membership"))
		}
	}
	if !reflect.DeepEqual(e, want) || e.Membership() != membership {
		t.Fatalf("ParseEvent = %+v with membership %q, want %+v with %q", e, e.Membership(), want, membership)
	}
	if want := object["content"]; want != nil || e.Content != nil {
		jsontest.Equal(t, "Content", e.Content, want)
	}
	if want := jsontest.Get(object, "unsigned", "prev_content"); want != nil || e.PrevContent != nil {
		jsontest.Equal(t, "PrevContent", e.PrevContent, want)
	}
	relType, hasType := jsontest.Get(object, "content", "m.relates_to", "rel_type").(string)
	parent, hasParent := jsontest.Get(object, "content", "m.relates_to", "event_id").(string)
	if got, ok := e.Relation(); got != (matrix.Relation{Type: relType, Parent: matrix.EventID(parent)}) || ok != (hasType && hasParent) {
		t.Fatalf("Relation = %+v, %t", got, ok)
	}
}

var (
	serverGrammar  = regexp.MustCompile(`^(?:[0-9A-Za-z.-]{1,255}|\[([0-9A-Fa-f.]*:[0-9A-Fa-f:.]*)\])(?::[0-9]{1,5})?$`)
	integerGrammar = regexp.MustCompile(`^[+-]?[0-9]+$`)
)

func compareIDs(t *testing.T, id string) {
	server := func(name string) bool {
		m := serverGrammar.FindStringSubmatch(name)
		return m != nil && (m[1] == "" || net.ParseIP(m[1]) != nil)
	}
	named := func(sigil string) bool {
		return strings.HasPrefix(id, sigil) && len(id) > 1 && len(id) <= 255 && utf8.ValidString(id) && !strings.Contains(id, "\x00")
	}
	_, domain, hasDomain := strings.Cut(id, ":")
	want := [...]bool{named("@") && server(domain), named("!") && (!hasDomain || server(domain)), named("$"), server(id)}
	for i, err := range [...]error{matrix.UserID(id).Validate(), matrix.RoomID(id).Validate(), matrix.EventID(id).Validate(), matrix.ServerName(id).Validate()} {
		if (err == nil) != want[i] {
			t.Fatalf("%q as kind %d: %v", id, i, err)
		}
	}
}

// compareLevels takes e for both the create and the power levels event, and name
// for both a user and an event type.
func compareLevels(t *testing.T, version matrix.RoomVersion, n int, e matrix.Event, object jsontest.Object, name string) {
	content := object["content"]
	level := func(fallback int64, candidates ...any) int64 {
		for _, candidate := range candidates {
			if level, ok := plainLevel(n, candidate); ok {
				return level
			}
		}
		return fallback
	}
	creator := name != "" && (n <= 10 && jsontest.Get(content, "creator") == name || n >= 11 && object["sender"] == name ||
		n >= 12 && slices.Contains(jsontest.As[[]any](content, "additional_creators"), any(name)))
	with := [...]int64{
		level(0, jsontest.Get(content, "users", name), jsontest.Get(content, "users_default")),
		level(0, jsontest.Get(content, "events", name), jsontest.Get(content, "events_default")),
		level(50, jsontest.Get(content, "redact")),
	}
	without := [...]int64{0, 0, 50}
	if creator {
		if without[0] = 100; n >= 12 {
			with[0], without[0] = math.MaxInt64, math.MaxInt64
		}
	}
	state := matrix.State{Version: version}
	for i, want := range [][3]int64{without, with} {
		e.Type, e.StateKey = []string{matrix.TypeCreate, matrix.TypePowerLevels}[i], new("")
		state.Events = append(state.Events, e)
		p, err := state.PowerLevels()
		if got := [...]int64{p.User(matrix.UserID(name)), p.Message(name), p.Redact()}; got != want || err != nil {
			t.Fatalf("version %d, %d events: levels %v, %v; want %v", n, i+1, got, err, want)
		}
	}
}

func plainLevel(version int, value any) (int64, bool) {
	switch value := value.(type) {
	case string:
		value = strings.TrimSpace(value)
		level, err := json.Number(value).Int64()
		return level, err == nil && integerGrammar.MatchString(value) && version <= 9
	case json.Number:
		if level, err := value.Int64(); err == nil {
			return level, true
		}
		if float, err := value.Float64(); err == nil {
			level, _ := big.NewFloat(float).Int64() // truncates and saturates
			return level, version <= 5
		}
	}
	return 0, false
}

func plainStrip(version int, event jsontest.Object) jsontest.Object {
	pick := func(from any, keys string) jsontest.Object {
		picked := jsontest.Object{}
		for key := range strings.FieldsSeq(keys) {
			if value, ok := jsontest.As[jsontest.Object](from)[key]; ok {
				picked[key] = value
			}
		}
		return picked
	}
	in := func(first, last int, keys string) string {
		if version < first || version > last {
			return ""
		}
		return " " + keys
	}
	eventType := jsontest.As[string](event, "type")
	content := pick(event["content"], map[string]string{
		"m.room.member":             "membership" + in(9, 12, "join_authorised_via_users_server"),
		"m.room.create":             "creator",
		"m.room.join_rules":         "join_rule" + in(8, 12, "allow"),
		"m.room.power_levels":       "ban events events_default kick redact state_default users users_default" + in(11, 12, "invite"),
		"m.room.history_visibility": "history_visibility",
		"m.room.aliases":            in(1, 5, "aliases"),
		"m.room.redaction":          in(11, 12, "redacts"),
	}[eventType])
	if signed := pick(jsontest.Get(event, "content", "third_party_invite"), "signed"); version >= 11 && eventType == "m.room.member" && len(signed) > 0 {
		content["third_party_invite"] = signed
	}
	if whole := jsontest.As[jsontest.Object](event, "content"); version >= 11 && eventType == "m.room.create" && whole != nil {
		content = whole
	}
	out := pick(event, "event_id type room_id sender state_key hashes signatures depth prev_events auth_events origin_server_ts"+
		in(1, 10, "prev_state origin membership"))
	out["content"] = content
	return out
}
