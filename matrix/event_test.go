package matrix_test

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe/matrix"
)

func TestParseEvent(t *testing.T) {
	deep := strings.Repeat("[", 30_000) + strings.Repeat("]", 30_000)
	for name, tc := range map[string]struct {
		raw  string
		want matrix.Event
	}{
		"every field": {
			`{"event_id":"$e","room_id":"!r","sender":"@s:hs","type":"t","state_key":"","content":{"a": 1},"origin_server_ts":7,
			  "unsigned":{"prev_content":{"b":2},"redacted_because":{}}}`,
			matrix.Event{ID: "$e", Room: "!r", Sender: "@s:hs", Type: "t", StateKey: new(""),
				Content: []byte(`{"a": 1}`), PrevContent: []byte(`{"b":2}`), Redacted: true, Timestamp: 7},
		},
		"a stored event has no IDs":      {`{"type":"m.room.create"}`, matrix.Event{Type: "m.room.create"}},
		"the last of two keys wins":      {`{"type":"a","state_key":"k","type":"b","state_key":null}`, matrix.Event{Type: "b"}},
		"keys are case-sensitive":        {`{"Type":"a","SENDER":"@s:hs"}`, matrix.Event{}},
		"an escaped key is the same key": {`{"\u0074ype":"\u0061"}`, matrix.Event{Type: "a"}},
		"an odd shape is no refusal":     {`{"type":1,"sender":[],"state_key":2,"unsigned":"x","content":7,"origin_server_ts":"7"}`, matrix.Event{Content: []byte("7")}},
		"depth is no refusal":            {`{"x":` + deep + `,"type":"a"}`, matrix.Event{Type: "a"}},
	} {
		got, err := matrix.ParseEvent([]byte(tc.raw))
		if diff := cmp.Diff(tc.want, got); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
	for _, raw := range []string{``, `[]`, `null`, `{"type":"a"`, `{"type":"a"} x`, `{"content":{"a":}}`} {
		if _, err := matrix.ParseEvent([]byte(raw)); err == nil {
			t.Errorf("%q was taken for an event", raw)
		}
	}
}

func TestRelation(t *testing.T) {
	const relation = `{"rel_type":"m.thread","event_id":"$p"}`
	for content, want := range map[string]bool{
		`{"m.relates_to":` + relation + `}`:                                                                       true,
		`{"m.relates\u005f\u0074o":{"rel\u005Ftype":"m.thread","event_id":"$p"}}`:                                 true,
		`{"m.relates_to":{},"m.relates_to":` + relation + `}`:                                                     true,
		`{"m.relates_to":{"rel_type":"x","rel_type":"m.thread","event_id":"$p"}}`:                                 true,
		`{"x":` + strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000) + `,"m.relates_to":` + relation + `}`: true,
		`{"m.relates_to":` + relation + `,"m.relates_to":{}}`:                                                     false,
		`{"m":{"relates_to":` + relation + `}}`:                                                                   false,
		`{"M.Relates_to":` + relation + `}`:                                                                       false,
		`{"m.new_content":{"m.relates_to":` + relation + `}}`:                                                     false,
		`{"m.relates_to":{"m.in_reply_to":{"event_id":"$p"}}}`:                                                    false,
		`{"m.relates_to":{"rel_type":1,"event_id":"$p"}}`:                                                         false,
		`{"m.relates_to":{"rel_type":"m.thread","event_id":["$p"]}}`:                                              false,
		`{"m.relates_to":"$p"}`:                                                                                   false,
		`["m.relates_to"]`:                                                                                        false,
		``:                                                                                                        false,
	} {
		got, ok := matrix.Event{Content: []byte(content)}.Relation()
		if ok != want || ok && got != (matrix.Relation{Type: "m.thread", Parent: "$p"}) {
			t.Errorf("%.100s: got %+v, %v", content, got, ok)
		}
	}
}
