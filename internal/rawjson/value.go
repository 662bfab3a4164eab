package rawjson

import (
	"bytes"
	"encoding/json"
	"iter"
	"unicode/utf8"
	"unsafe"

	"github.com/tidwall/gjson"
)

// A Value is the text of one JSON value. A nil Value stands for one that is
// absent. On text that is not JSON the methods give no useful answer, but do
// not panic.
type Value []byte

// Get follows keys through nested objects. The result shares v's memory.
func (v Value) Get(keys ...string) Value {
	for _, want := range keys {
		var found Value
		v.each('{', func(key string, value Value) bool {
			if key == want {
				found = value
			}
			return true
		})
		v = found
	}
	return v
}

// Members yields an object's members in order, repeated keys included.
func (v Value) Members() iter.Seq2[string, Value] {
	return func(yield func(string, Value) bool) {
		v.each('{', func(key string, value Value) bool { return yield(string([]byte(key)), value) })
	}
}

// Elements yields an array's elements.
func (v Value) Elements() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		v.each('[', func(_ string, value Value) bool { return yield(value) })
	}
}

// each lends gjson a view of v, so the key that f sees is not f's to keep.
func (v Value) each(opener byte, f func(key string, value Value) bool) {
	v = v.Trim()
	if v.first() != opener {
		return
	}
	whole := gjson.Result{Type: gjson.JSON, Raw: unsafe.String(unsafe.SliceData(v), len(v))}
	whole.ForEach(func(key, value gjson.Result) bool {
		end := value.Index + len(value.Raw)
		return end <= len(v) && f(key.Str, v[value.Index:end:end])
	})
}

// Trim returns v without the white space around it.
func (v Value) Trim() Value {
	for len(v) > 0 && isSpace(v[0]) {
		v = v[1:]
	}
	for len(v) > 0 && isSpace(v[len(v)-1]) {
		v = v[:len(v)-1]
	}
	return v
}

func (v Value) first() byte {
	if len(v) == 0 {
		return 0
	}
	return v[0]
}

// IsObject reports whether v is an object.
func (v Value) IsObject() bool { return v.first() == '{' }

// IsArray reports whether v is an array.
func (v Value) IsArray() bool { return v.first() == '[' }

// IsString reports whether v is a string.
func (v Value) IsString() bool { return len(v) >= 2 && v[0] == '"' }

// IsTrue reports whether v is the literal true, and not merely like it.
func (v Value) IsTrue() bool { return string(v) == "true" }

// IsNull reports whether v is null or absent.
func (v Value) IsNull() bool { return len(v) == 0 || string(v) == "null" }

// IsEmptyObject reports whether v is {}, however spaced.
func (v Value) IsEmptyObject() bool {
	v = v.Trim()
	return v.IsObject() && string(v[1:].Trim()) == "}"
}

// Text returns a copy of the string that v holds, or "" if v is no string.
func (v Value) Text() string { return string(v.TextBytes()) }

// TextBytes is Text without the copy where none is needed.
func (v Value) TextBytes() []byte {
	if !v.IsString() {
		return nil
	}
	if inner := v[1 : len(v)-1]; bytes.IndexByte(inner, '\\') < 0 && utf8.Valid(inner) {
		return inner
	}
	var text string
	if json.Unmarshal(bytes.Clone(v), &text) != nil {
		return nil
	}
	return []byte(text)
}
