package rawjson_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/testing/jsontest"
)

// FuzzJSON takes a document, a key to get and set, and bits that choose edits.
func FuzzJSON(f *testing.F) {
	for _, doc := range []string{
		`{"a":1,"b":[true,false,null,{"a":{}}],"\u0061":"last","A":-0.5e+10}`,
		" {\r\n\t\"a\" : [ 1 , [ ] , { } , \"x\" ] , \"a.b*\" : { \"a\" : 0 } } ",
		`{"a long key, to pass eight bytes":"\"\\\/\b\f\n\r\t\u00e9\ud83c\udf3b é <&> \u2028","":""}`,
		`{"\ud800\u0061":"\ud800\u0061","\udc00\ud83c\udf3b":1}`,
		`[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[{"a":[0]}]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]`,
		`{"a":1,}`, `[1 2]`, `{"a"}`, `[01]`, `[1.e5]`, `-`, "\"tab\t\"", "\"\xff\"", `{} {}`, "{}\x00", `{ }`, `tru`, ``,
	} {
		f.Add([]byte(doc), "a", uint64(0x9d2c5680_6c078965))
		f.Add([]byte(doc), "\ufffda", uint64(0x01010101_01010101))
	}
	f.Fuzz(func(t *testing.T, doc []byte, key string, choices uint64) {
		want, valid := jsontest.Decode(t, doc)
		doc = slices.Clip(doc)
		s := rawjson.Scan(doc)
		value := s.Skip()
		skipErr := s.End()

		e := editor{t: t, s: rawjson.Scan(doc), choices: choices}
		edited := e.walk()
		walkErr := e.s.End()
		if (skipErr == nil) != valid || (walkErr == nil) != valid || (rawjson.CheckObject(doc) == nil) != jsontest.Is[jsontest.Object](want) {
			t.Fatalf("valid = %t, but Skip says %v and a walk %v", valid, skipErr, walkErr)
		}
		if !valid {
			if skipErr.Error() != walkErr.Error() {
				t.Fatalf("Skip says %v, and a walk %v", skipErr, walkErr)
			}
			broken := rawjson.Value(doc)
			_, _, _ = broken.Get(key, key), broken.Text(), broken.IsEmptyObject()
			_, _ = maps.Collect(broken.Members()), slices.Collect(broken.Elements())
			return
		}
		if !bytes.Equal(value, bytes.TrimSpace(doc)) {
			t.Fatalf("Skip = %s", value)
		}
		checkDepth(t, doc)
		checkCanonical(t, doc, want)
		if !utf8.Valid(doc) || !utf8.ValidString(key) {
			return // encoding/json mends such keys, and we leave them alone
		}
		jsontest.Equal(t, "edits", e.edits.Apply(doc), edited)
		checkValue(t, value, want, 0)
		if got := rawjson.Value(doc).Get(key, key); got != nil || jsontest.Get(want, key, key) != nil {
			jsontest.Equal(t, "Get", got, jsontest.Get(want, key, key))
		}
		set := jsontest.Object{}
		maps.Copy(set, jsontest.As[jsontest.Object](want))
		set[key] = true
		jsontest.Equal(t, "Set", rawjson.Set(doc, key, rawjson.Value("true")), set)
		if delete(set, key); value.IsObject() {
			jsontest.Equal(t, "Without", rawjson.Without(doc, key), set)
		}
	})
}

// An editor walks a document, makes edits as its choices say, and builds the
// value that should result.
type editor struct {
	t       *testing.T
	s       rawjson.Scanner
	edits   rawjson.Edits
	choices uint64
}

func (e *editor) walk() any {
	object, array := jsontest.Object{}, []any{}
	var items rawjson.Items
	opener := e.s.Peek()
	switch opener {
	case '{':
		items = e.s.Object()
	case '[':
		items = e.s.Array()
	default:
		value, _ := jsontest.Decode(e.t, e.s.Skip())
		return value
	}
	for items.Next(&e.s) {
		choice, start := e.choices&7, e.s.Pos()
		e.choices = e.choices>>3 | e.choices<<61
		var value any
		if choice != 0 { // which leaves the value for Item to pass
			value = e.walk()
		}
		switch item := items.Item(&e.s); choice {
		case 0, 1:
			e.edits.Remove(item)
			continue
		case 2:
			e.edits.Replace(rawjson.Span{Start: start, End: item.End}, []byte(`"new"`))
			value = "new"
		}
		object[string(items.Key)], array = value, append(array, value)
	}
	if opener == '{' {
		return object
	}
	return array
}

func checkDepth(t *testing.T, doc []byte) {
	depth, _ := jsontest.Shape(doc)
	for limit := max(depth-1, 1); limit <= depth; limit++ {
		s := rawjson.Scan(doc)
		s.MaxDepth = limit
		s.Skip()
		if err, failed := errors.AsType[*rawjson.SyntaxError](s.End()); failed != (limit < depth) || failed && !err.TooDeep {
			t.Fatalf("depth %d, limit %d: %v", depth, limit, s.Err())
		}
	}
}

func checkCanonical(t *testing.T, doc []byte, value any) {
	var plain strings.Builder
	enc := json.NewEncoder(&plain)
	enc.SetEscapeHTML(false)
	got, err := rawjson.Canonical(doc)
	if err := errors.Join(err, enc.Encode(value)); err != nil {
		t.Fatal(err)
	}
	// encoding/json escapes two characters more than it has to.
	want := strings.NewReplacer(`\\`, `\\`, `\u2028`, "\u2028", `\u2029`, "\u2029", "\n", "").Replace(plain.String())
	if string(got) != want {
		t.Fatalf("Canonical = %s, want %s", got, want)
	}
}

func checkValue(t *testing.T, v rawjson.Value, want any, level int) {
	jsontest.Equal(t, "value", v, want)
	object, array := jsontest.As[jsontest.Object](want), jsontest.As[[]any](want)
	members, elements := maps.Collect(v.Members()), slices.Collect(v.Elements())
	if v.IsObject() != (object != nil) || v.IsArray() != (array != nil) || v.IsEmptyObject() != (object != nil && len(object) == 0) ||
		v.IsString() != jsontest.Is[string](want) || v.Text() != jsontest.As[string](want) ||
		v.IsTrue() != jsontest.As[bool](want) || v.IsNull() != (want == nil) ||
		len(members) != len(object) || len(elements) != len(array) {
		t.Fatalf("%s is misread", v)
	}
	if level == 4 {
		return // each level decodes everything below it again
	}
	for key, member := range object {
		jsontest.Equal(t, "Members", members[key], member)
		checkValue(t, v.Get(key), member, level+1)
	}
	for i, element := range array {
		checkValue(t, elements[i], element, level+1)
	}
}
