package rawjson_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe/internal/rawjson"
)

func Example() {
	doc := []byte(`{"keep": 1.0, "drop": [2], "also": "é"}`)
	var edits rawjson.Edits
	s := rawjson.ScanObject(doc)
	for m := s.Object(); m.Next(&s); {
		if string(m.Key) == "drop" {
			edits.Remove(m.Item(&s))
		}
	}
	fmt.Println(string(edits.Apply(doc)), s.End())
	// Output: {"keep": 1.0, "also": "é"} <nil>
}

func TestErrorsNameThePlaceAndTheCause(t *testing.T) {
	for doc, want := range map[string]string{
		``:              "unexpected end of input at byte 0",
		` []`:           "expected an object at byte 1",
		`{"a":"b`:       "unexpected end of input at byte 7",
		`{"a":1,}`:      "expected a key in double quotes at byte 7",
		`{"a" 1}`:       "expected a colon at byte 5",
		`{"a":[1}`:      "expected a comma or ']' at byte 7",
		`{"a":01}`:      "expected a comma or '}' at byte 6",
		`{"a":[1,]}`:    "expected a value at byte 8",
		`{"a":True}`:    "expected a value at byte 5",
		`{"a":-x}`:      "bad number at byte 6",
		`{"a":1.}`:      "bad number at byte 7",
		`{"a":1e+}`:     "bad number at byte 8",
		`{"a":"\u12g4"`: "bad escape in a string at byte 6",
		"{\"a\n\":1}":   "control character in a string at byte 3",
		"{}\x00":        "text after the end of the value at byte 2",
	} {
		if err := rawjson.CheckObject([]byte(doc)); err == nil || err.Error() != want {
			t.Errorf("CheckObject(%q) = %v, want %s", doc, err, want)
		}
	}
}

// Strings are read eight bytes at a time, and their last few one by one.
func TestEveryByteIsSeenAtEveryPlaceInAString(t *testing.T) {
	for c := range 256 {
		for _, filler := range []string{" ", "#", "]", "\xff"} {
			for at := range 20 {
				text := strings.Repeat(filler, at) + string([]byte{byte(c)}) + strings.Repeat(filler, 19-at)
				want := c >= ' ' && c != '"' && c != '\\'
				for _, doc := range []string{`{"":"` + text + `"}`, `{"` + text + `":0}`} {
					if err := rawjson.CheckObject([]byte(doc)); (err == nil) != want {
						t.Fatalf("CheckObject(%q) = %v", doc, err)
					}
				}
			}
		}
	}
}

func TestNoDepthIsTooMuch(t *testing.T) {
	const depth = 1_000_000
	doc := rawjson.Value(`{"deep":` + strings.Repeat(`[{"":`, depth) + "0" + strings.Repeat("}]", depth) + `,"after":true}`)
	if err := rawjson.CheckObject(doc); err != nil || !doc.Get("after").IsTrue() {
		t.Errorf("CheckObject = %v, after = %s", err, doc.Get("after"))
	}
}

func TestHowKeysAreRead(t *testing.T) {
	for _, tt := range []struct{ name, doc, key, want string }{
		{"the last of two wins", `{"a":1,"a":2}`, "a", "2"},
		{"an escape spells the same key", `{"a":1,"\u0061":2}`, "a", "2"},
		{"case matters", `{"A":1}`, "a", ""},
		{"a dot is no path", `{"m":{"x":1},"m.x":2}`, "m.x", "2"},
		{"a star is no pattern", `{"a":1}`, "*", ""},
		{"half a surrogate pair does not swallow the next escape", `{"\ud800\u0061":1}`, "\ufffda", "1"},
		{"an array has none", `["0"]`, "0", ""},
	} {
		var scanned rawjson.Value
		s := rawjson.Scan([]byte(tt.doc))
		s.Descend(func() { scanned = s.Skip() }, tt.key)
		if got := rawjson.Value(tt.doc).Get(tt.key); string(got) != tt.want || string(scanned) != tt.want {
			t.Errorf("%s: Get = %s and Descend = %s, want %s", tt.name, got, scanned, tt.want)
		}
	}
}

func TestRemovalTakesOneCommaAndNothingElse(t *testing.T) {
	const doc = `[ 0, 1.0 ,"2" ]`
	for want, remove := range map[string][]int{
		doc:            nil,
		`[ 1.0 ,"2" ]`: {0},
		`[ 0 ,"2" ]`:   {1},
		`[ 0, 1.0  ]`:  {2},
		`["2" ]`:       {0, 1},
		`[]`:           {0, 1, 2},
	} {
		var edits rawjson.Edits
		s := rawjson.Scan([]byte(doc))
		for i, elements := 0, s.Array(); elements.Next(&s); i++ {
			if slices.Contains(remove, i) {
				edits.Remove(elements.Item(&s))
			}
		}
		if got := edits.Apply([]byte(doc)); string(got) != want {
			t.Errorf("without %v: %s, want %s", remove, got, want)
		}
	}
}

func TestSetKeepsTheOtherMembersByteForByte(t *testing.T) {
	got := rawjson.Set([]byte(`{"\"":0, "n" : 1.0e0,"\u0022":1}`), `"`, []byte("true"))
	if want := `{"n" : 1.0e0,"\"":true}`; string(got) != want {
		t.Errorf("Set = %s, want %s", got, want)
	}
}

func TestCanonicalForm(t *testing.T) {
	for _, tt := range []struct{ name, doc, want string }{
		{"keys are sorted at every level", `{ "b": [ {"z":null, "y":true} ], "a": {} }`, `{"a":{},"b":[{"y":true,"z":null}]}`},
		{"by code point, not by UTF-16 unit", `{"🌻":1,"！":2}`, `{"！":2,"🌻":1}`},
		{"only what must be is escaped", `"\u65E5\/<\u2028\u007f\u001F\u000a"`, "\"日/<\u2028\x7f\\u001f\\n\""},
		{"large numbers stay exact", `[9007199254740993]`, `[9007199254740993]`},
	} {
		if got, err := rawjson.Canonical([]byte(tt.doc)); string(got) != tt.want || err != nil {
			t.Errorf("%s: %s, %v; want %s", tt.name, got, err, tt.want)
		}
	}
}

func TestReadingAllocatesNothing(t *testing.T) {
	doc := rawjson.Value(`{"a":[1,{"b":"\n"}],"c":{"d":true}}`)
	if n := testing.AllocsPerRun(10, func() {
		if rawjson.CheckObject(doc) != nil || !doc.Get("c", "d").IsTrue() {
			t.Fatal("misread")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
