// Package reqbody validates a client's request body and reads typed fields
// from it, with the Matrix error that each fault calls for.
package reqbody

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

const byteOrderMark = "\xef\xbb\xbf"

// TooLarge is the refusal of a body of more than limit bytes.
func TooLarge(limit int) error {
	return matrix.Errorf(413, "M_TOO_LARGE", "the request body is larger than %d bytes", limit)
}

// Parse returns the object in body, without a byte-order mark or surrounding
// white space.
func Parse(body []byte, maxSize, maxDepth int) (rawjson.Value, error) {
	if len(body) > maxSize {
		return nil, TooLarge(maxSize)
	}
	if err := checkEncoding(body); err != nil {
		return nil, err
	}
	body = bytes.TrimPrefix(body, []byte(byteOrderMark))
	if len(rawjson.Value(body).Trim()) == 0 {
		return nil, notJSON("it is empty")
	}
	s := rawjson.Scan(body)
	s.MaxDepth = maxDepth
	value := s.Skip()
	if syntax, ok := errors.AsType[*rawjson.SyntaxError](s.End()); ok {
		if syntax.TooDeep {
			return nil, matrix.Errorf(400, "M_BAD_JSON", "the request body has %v", syntax)
		}
		return nil, notJSON(syntax.Error())
	}
	if !value.IsObject() {
		return nil, BadField("the request body", "a JSON object")
	}
	return value, nil
}

// ParseOptional is Parse for a route on which an empty body counts as {}.
func ParseOptional(body []byte, limits matrix.Limits) (rawjson.Value, error) {
	limits = limits.WithDefaults()
	blank := len(rawjson.Value(bytes.TrimPrefix(body, []byte(byteOrderMark))).Trim()) == 0
	if blank && len(body) <= limits.Body {
		return rawjson.Value("{}"), nil
	}
	return Parse(body, limits.Body, limits.Depth)
}

func checkEncoding(body []byte) error {
	if len(body) >= 2 {
		if start := string(body[:2]); start == "\xff\xfe" || start == "\xfe\xff" || body[0] == 0 || body[1] == 0 {
			return notJSON("it looks like UTF-16 or UTF-32, and must be UTF-8")
		}
	}
	if utf8.Valid(body) {
		return nil
	}
	for at := 0; ; {
		r, size := utf8.DecodeRune(body[at:])
		if r == utf8.RuneError && size == 1 {
			return notJSON(fmt.Sprintf("invalid UTF-8 at byte %d", at))
		}
		at += size
	}
}

func notJSON(cause string) error {
	return matrix.Errorf(400, "M_NOT_JSON", "the request body is not JSON: %s", cause)
}

// BadField is the refusal of a field that is not what want describes.
func BadField(name, want string) error {
	return matrix.Errorf(400, "M_BAD_JSON", "%s must be %s", name, want)
}

// Fields reads optional fields, taking null for absent, and keeps the first
// fault in Err.
type Fields struct{ Err error }

func (f *Fields) get(object rawjson.Value, key, want string, is func(rawjson.Value) bool) rawjson.Value {
	switch v := object.Get(key); {
	case v.IsNull():
	case is(v):
		return v
	case f.Err == nil:
		f.Err = BadField(key, want)
	}
	return nil
}

// String returns a string field.
func (f *Fields) String(object rawjson.Value, key string) string {
	return f.get(object, key, "a string", rawjson.Value.IsString).Text()
}

// Bool returns a boolean field.
func (f *Fields) Bool(object rawjson.Value, key string) bool {
	return f.get(object, key, "true or false", func(v rawjson.Value) bool {
		return v.IsTrue() || string(v) == "false"
	}).IsTrue()
}

// Object returns an object field.
func (f *Fields) Object(object rawjson.Value, key string) rawjson.Value {
	return f.get(object, key, "an object", rawjson.Value.IsObject)
}

// Strings returns a field that is an array of strings.
func (f *Fields) Strings(object rawjson.Value, key string) (list []string) {
	f.get(object, key, "an array of strings", func(v rawjson.Value) bool {
		for element := range v.Elements() {
			if !element.IsString() {
				return false
			}
			list = append(list, element.Text())
		}
		return v.IsArray()
	})
	return list
}
