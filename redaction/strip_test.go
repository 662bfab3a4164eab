package redaction_test

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func version(t *testing.T, n int) matrix.RoomVersion {
	t.Helper()
	v, err := matrix.LookupRoomVersion(strconv.Itoa(n))
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func TestStripKeepsWhatEachVersionLists(t *testing.T) {
	type versions [2]int // first and last
	all := versions{1, 12}
	content := map[string]map[string]versions{
		"m.room.member":     {"membership": all, "join_authorised_via_users_server": {9, 12}, "third_party_invite": {11, 12}},
		"m.room.create":     {"creator": all},
		"m.room.join_rules": {"join_rule": all, "allow": {8, 12}},
		"m.room.power_levels": {"ban": all, "events": all, "events_default": all, "kick": all, "redact": all,
			"state_default": all, "users": all, "users_default": all, "invite": {11, 12}},
		"m.room.history_visibility": {"history_visibility": all},
		"m.room.aliases":            {"aliases": {1, 5}},
		"m.room.redaction":          {"redacts": {11, 12}},
		"m.room.message":            {},
	}
	top := map[string]versions{
		"event_id": all, "type": all, "room_id": all, "sender": all, "state_key": all, "content": all, "hashes": all,
		"signatures": all, "depth": all, "prev_events": all, "auth_events": all, "origin_server_ts": all,
		"prev_state": {1, 10}, "origin": {1, 10}, "membership": {1, 10}, "unsigned": {}, "redacts": {}, "Type": {},
	}
	everyKey := map[string]versions{"body": {}, "notifications": {}}
	for _, keys := range content {
		maps.Copy(everyKey, keys)
	}
	// object has the keys that keep is true of; the odd spacing must survive.
	object := func(keys map[string]versions, values map[string]string, keep func(string) bool) string {
		var members []string
		for _, key := range slices.Sorted(maps.Keys(keys)) {
			if value, ok := values[key]; keep(key) && ok {
				members = append(members, fmt.Sprintf("%q:%s", key, value))
			} else if keep(key) {
				members = append(members, fmt.Sprintf(`%q:{"signed":[ 1.0, "\u00e9" ]}`, key))
			}
		}
		return "{" + strings.Join(members, ",") + "}"
	}
	always := func(string) bool { return true }
	for n := 1; n <= 12; n++ {
		in := func(keys map[string]versions) func(string) bool {
			return func(key string) bool { return keys[key][0] <= n && n <= keys[key][1] }
		}
		for eventType, kept := range content {
			full, stripped := object(everyKey, nil, always), object(everyKey, nil, in(kept))
			if eventType == "m.room.create" && n >= 11 {
				stripped = full
			}
			event := object(top, map[string]string{"type": strconv.Quote(eventType), "content": full}, always)
			want := object(top, map[string]string{"type": strconv.Quote(eventType), "content": stripped}, in(top))
			if got, err := redaction.Strip(version(t, n), []byte(event)); err != nil || string(got) != want {
				t.Errorf("version %d, %s: %v\ngot  %s\nwant %s", n, eventType, err, got, want)
			}
		}
	}
}

func TestStripOddEvents(t *testing.T) {
	const member = `"type":"m.room.member"}`
	for event, want := range map[string]string{
		`{"content":{"third_party_invite":{"display_name":"a","signed":{"b":1}}},` + member: `{"content":{"third_party_invite":{"signed":{"b":1}}},` + member,
		`{"content":{"third_party_invite":{"display_name":"a"}},` + member:                  `{"content":{},` + member,
		`{"content":{"membership":"a"},"content":{"x":1},` + member:                         `{"content":{},` + member,
		`{"content":{"m\u0065mbership":"a","membership":"b"},` + member:                     `{"content":{"membership":"b"},` + member,
		`{"type":"m.room.create","content":{"secret":1},"type":"x"}`:                        `{"content":{},"type":"x"}`,
		`{"type":"m.room.create","content":"secret"}`:                                       `{"content":{},"type":"m.room.create"}`,
		`{}`: `{"content":{}}`,
	} {
		if got, err := redaction.Strip(version(t, 11), []byte(event)); err != nil || string(got) != want {
			t.Errorf("%s: got %s, %v", event, got, err)
		}
	}
	if _, err := redaction.Strip(matrix.RoomVersion{}, []byte(`{}`)); err == nil {
		t.Error("stripped without a version")
	}
	if _, err := redaction.Strip(version(t, 11), []byte(`{"content":{"a":1}`)); err == nil {
		t.Error("stripped broken JSON")
	}
}
