package peers

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/testing/jsontest"
)

// FuzzStrip holds the redaction algorithm to gomatrixserverlib's, in room
// versions 1 to 11.
func FuzzStrip(f *testing.F) {
	events, _ := storedMix()
	for _, raw := range events[:len(events)-1] { // the fuzzer is slow on large seeds
		f.Add(raw)
	}
	for _, eventType := range []string{"member", "create", "join_rules", "power_levels", "history_visibility", "aliases", "redaction", "topic"} {
		f.Add([]byte(`{"type":"m.room.` + eventType + `","event_id":"$e","state_key":"","membership":"join","prev_state":[],"origin":"x","redacts":"$r",` +
			`"content":{"membership":"invite","join_authorised_via_users_server":"@a:x","third_party_invite":{"signed":{},"display_name":"a"},` +
			`"creator":"@a:x","join_rule":"knock","allow":[],"ban":1,"events":{},"events_default":2,"invite":3,"kick":4,"redact":5,"state_default":6,` +
			`"users":{},"users_default":7,"history_visibility":"shared","aliases":[],"redacts":"$r","topic":"t"}}`))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if !readAlike(raw) {
			return
		}
		for version := 1; version <= 11; version++ {
			checkStrip(t, strconv.Itoa(version), raw)
		}
	})
}

// readAlike reports whether raw is an event that gomatrixserverlib reads as the
// specification does. It decodes into a struct, which needs a string type and an
// object content, matches keys in any case and merges a repeated content.
func readAlike(raw []byte) bool {
	var event tree
	if json.Unmarshal(raw, &event) != nil || !jsontest.Is[string](event, "type") || !jsontest.Is[tree](event, "content") {
		return false
	}
	for key := range event {
		if key != strings.ToLower(strings.ToUpper(key)) {
			return false
		}
	}
	_, repeats := jsontest.Shape(raw)
	return !repeats
}
