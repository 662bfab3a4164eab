package sqlstore

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/rawjson"
)

// An identifier is passed to the database as a plain string, and anything else
// that is made of bytes through blob.

var errIdentifier = errors.New("an identifier holds NUL or is not UTF-8")

func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }

// storable makes both dialects refuse what PostgreSQL would.
func storable(args []any) bool {
	return !slices.ContainsFunc(args, func(arg any) bool {
		s, ok := arg.(string)
		return ok && !isText(s)
	})
}

// blob is never nil, which a driver would send as NULL.
func blob[B ~string | ~[]byte](b B) []byte {
	if len(b) == 0 {
		return []byte{}
	}
	return []byte(b)
}

// list makes one parameter of any number of identifiers, for {elements}.
func list[S ~string](ids []S) string { return string(appendList(nil, ids)) }

func appendList[S ~string](out []byte, ids []S) []byte {
	out = append(out, '[')
	start := len(out)
	for _, id := range ids {
		// JSON would turn a bad byte into U+FFFD, and so into another ID.
		plain := isPlain(string(id))
		if !plain && !isText(string(id)) {
			continue
		}
		if len(out) > start {
			out = append(out, ',')
		}
		if plain {
			out = append(append(append(out, '"'), id...), '"')
		} else {
			out = rawjson.AppendString(out, string(id))
		}
	}
	return append(out, ']')
}

// isPlain reports whether JSON spells s as it is, like nearly every ID.
func isPlain(s string) bool {
	for i := range len(s) {
		if c := s[i]; c-' ' > '~'-' ' || c == '"' || c == '\\' {
			return false
		}
	}
	return true
}

// pack joins strings of any bytes: ["ab", ""] is "2:ab0:".
func pack(items []string) []byte {
	packed := []byte{}
	for _, item := range items {
		packed = append(strconv.AppendInt(packed, int64(len(item)), 10), ':')
		packed = append(packed, item...)
	}
	return packed
}

func unpack(packed []byte) ([]string, error) {
	var items []string
	for len(packed) > 0 {
		digits, rest, ok := bytes.Cut(packed, []byte(":"))
		n, err := strconv.Atoi(string(digits))
		if !ok || err != nil || n < 0 || n > len(rest) {
			return nil, errors.New("a stored list of relation types is damaged")
		}
		items, packed = append(items, string(rest[:n])), rest[n:]
	}
	return items, nil
}
