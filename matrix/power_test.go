package matrix_test

import (
	"math"
	"testing"

	"github.com/lethe/lethe/matrix"
)

func levels(t *testing.T, version, content string) matrix.PowerLevels {
	t.Helper()
	v, err := matrix.LookupRoomVersion(version)
	if err != nil {
		t.Fatal(err)
	}
	state := matrix.State{Version: v, Events: []matrix.Event{{
		Type: matrix.TypeCreate, StateKey: new(""), Sender: "@sender:hs",
		Content: []byte(`{"creator":"@named:hs","additional_creators":["@extra:hs"]}`),
	}}}
	if content != "" {
		state.Events = append(state.Events, matrix.Event{Type: matrix.TypePowerLevels, StateKey: new(""), Content: []byte(content)})
	}
	p, err := state.PowerLevels()
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestUserLevel(t *testing.T) {
	for _, tc := range []struct {
		name, version, content string
		user                   matrix.UserID
		want                   int64
	}{
		{"users comes first", "10", `{"users":{"@a.b*:hs":7},"users_default":3}`, "@a.b*:hs", 7},
		{"then users_default", "10", `{"users":{"@b:hs":7},"users_default":3}`, "@a:hs", 3},
		{"then zero", "10", `{}`, "@named:hs", 0},
		{"the last of two entries wins", "10", `{"users":{"@a:hs":100,"@a:hs":-1}}`, "@a:hs", -1},
		{"without levels content.creator has 100 up to 10", "10", "", "@named:hs", 100},
		{"and the sender has none", "10", "", "@sender:hs", 0},
		{"from 11 the sender has 100", "11", "", "@sender:hs", 100},
		{"and content.creator has none", "11", "", "@named:hs", 0},
		{"additional creators mean nothing in 11", "11", "", "@extra:hs", 0},
		{"in 12 the sender outranks all", "12", `{"users":{"@sender:hs":0}}`, "@sender:hs", math.MaxInt64},
		{"and so do additional creators", "12", `{}`, "@extra:hs", math.MaxInt64},
		{"up to 9 a level may be a string", "9", `{"users":{"@a:hs":" +050 "}}`, "@a:hs", 50},
		{"from 10 it may not", "10", `{"users":{"@a:hs":"50"}}`, "@a:hs", 0},
		{"a string is an integer in base ten", "5", `{"users":{"@a:hs":"0x32"},"users_default":"5.5"}`, "@a:hs", 0},
		{"up to 5 a float is truncated", "5", `{"users":{"@a:hs":49.99}}`, "@a:hs", 49},
		{"towards zero", "5", `{"users":{"@a:hs":-1.9}}`, "@a:hs", -1},
		{"after its exponent", "1", `{"users":{"@a:hs":5.114698E4}}`, "@a:hs", 51146},
		{"from 6 a float is no level", "6", `{"users":{"@a:hs":50.5}}`, "@a:hs", 0},
		{"true is no level", "1", `{"users":{"@a:hs":true}}`, "@a:hs", 0},
	} {
		if got := levels(t, tc.version, tc.content).User(tc.user); got != tc.want {
			t.Errorf("%s: got %d, want %d", tc.name, got, tc.want)
		}
	}
}

func TestRequiredLevels(t *testing.T) {
	for content, want := range map[string][2]int64{
		``:                                 {0, 50},
		`{"events_default":10,"redact":0}`: {10, 0},
		`{"events":{"m.room.redaction":20},"events_default":10,"redact":75}`: {20, 75},
		`{"events":{"m":{"room":{"redaction":20}}}}`:                         {0, 50},
	} {
		p := levels(t, "11", content)
		if got := [2]int64{p.Message(matrix.TypeRedaction), p.Redact()}; got != want {
			t.Errorf("%s: got %v, want %v", content, got, want)
		}
	}
}

func TestUnknownRoomVersionIsAnError(t *testing.T) {
	for _, id := range []string{"", "0", "13", "01", "+1", "org.example"} {
		if _, err := matrix.LookupRoomVersion(id); err == nil {
			t.Errorf("version %q is known", id)
		}
	}
	if _, err := (matrix.State{}).PowerLevels(); err == nil {
		t.Error("levels were read without a version")
	}
}
