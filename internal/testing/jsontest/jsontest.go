// Package jsontest reads JSON the slow, plain way, with encoding/json. The
// fuzzers hold lethe's own parsers to that reading.
package jsontest

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"testing"
)

// An Object is a decoded JSON object.
type Object = map[string]any

// Decode returns the value in doc, with numbers as [json.Number], and whether
// doc is JSON. It skips the test if doc is too deep for encoding/json to say.
func Decode(t testing.TB, doc []byte) (value any, ok bool) {
	t.Helper()
	if err := json.Unmarshal(doc, new(json.RawMessage)); err != nil {
		if strings.Contains(err.Error(), "exceeded max depth") {
			t.Skip("too deep for the reference")
		}
		return nil, false
	}
	dec := json.NewDecoder(bytes.NewReader(doc))
	dec.UseNumber()
	err := dec.Decode(&value)
	return value, err == nil
}

// DecodeObject is Decode for an object. It returns nil for anything else.
func DecodeObject(t testing.TB, doc []byte) Object {
	t.Helper()
	value, _ := Decode(t, doc)
	return As[Object](value)
}

// Encode returns a decoded value as JSON.
func Encode(t testing.TB, value any) []byte {
	t.Helper()
	doc, err := json.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

// Get follows keys through nested objects. It returns nil for what is absent.
func Get(value any, keys ...string) any {
	for _, key := range keys {
		value = As[Object](value)[key]
	}
	return value
}

// As returns what [Get] finds if that is a T, and otherwise the zero T.
func As[T any](value any, keys ...string) T {
	typed, _ := Get(value, keys...).(T)
	return typed
}

// Is reports whether [Get] finds a T.
func Is[T any](value any, keys ...string) bool {
	_, ok := Get(value, keys...).(T)
	return ok
}

// Equal ends the test unless got is JSON that decodes to want.
func Equal(t testing.TB, what string, got []byte, want any) {
	t.Helper()
	if value, ok := Decode(t, got); !ok || !reflect.DeepEqual(value, want) {
		t.Fatalf("%s:\n got %s\nwant %s", what, got, Encode(t, want))
	}
}

// Shape returns how deeply a valid document nests, and whether any object in it
// has a key twice.
func Shape(doc []byte) (depth int, repeats bool) {
	dec := json.NewDecoder(bytes.NewReader(doc))
	dec.UseNumber()
	var walk func(level int)
	walk = func(level int) {
		token, _ := dec.Token()
		opener, ok := token.(json.Delim)
		if !ok {
			return
		}
		depth = max(depth, level)
		seen := map[json.Token]bool{}
		for dec.More() {
			if opener == '{' {
				key, _ := dec.Token()
				repeats, seen[key] = repeats || seen[key], true
			}
			walk(level + 1)
		}
		_, _ = dec.Token()
	}
	walk(1)
	return depth, repeats
}
