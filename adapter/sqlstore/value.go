package sqlstore

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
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
func list[S ~string](ids []S) string {
	valid := make([]S, 0, len(ids))
	for _, id := range ids {
		// JSON would turn a bad byte into U+FFFD, and so into another ID.
		if isText(string(id)) {
			valid = append(valid, id)
		}
	}
	text, _ := json.Marshal(valid) // strings always can be
	return string(text)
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
