package rawjson

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// AppendString appends text as a JSON string in its shortest spelling.
func AppendString(dst []byte, text string) []byte {
	const special, letters = "\"\\\b\f\n\r\t", `"\bfnrt`
	dst = append(dst, '"')
	for _, r := range text {
		switch i := strings.IndexRune(special, r); {
		case i >= 0:
			dst = append(dst, '\\', letters[i])
		case r < ' ':
			dst = fmt.Appendf(dst, `\u%04x`, r)
		default:
			dst = utf8.AppendRune(dst, r)
		}
	}
	return append(dst, '"')
}

// Canonical returns a valid value in the form that Matrix signs and hashes:
// keys sorted, no white space, shortest escapes. Numbers keep their spelling.
// See https://spec.matrix.org/latest/appendices/#canonical-json.
func Canonical(v Value) ([]byte, error) {
	dec := json.NewDecoder(bytes.NewReader(v))
	dec.UseNumber()
	var tree any
	if err := dec.Decode(&tree); err != nil {
		return nil, fmt.Errorf("canonical JSON: %w", err)
	}
	return appendCanonical(make([]byte, 0, len(v)), tree), nil
}

func appendCanonical(dst []byte, tree any) []byte {
	switch tree := tree.(type) {
	case map[string]any:
		dst = append(dst, '{')
		for i, key := range slices.Sorted(maps.Keys(tree)) {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = appendCanonical(append(AppendString(dst, key), ':'), tree[key])
		}
		return append(dst, '}')
	case []any:
		dst = append(dst, '[')
		for i, element := range tree {
			if i > 0 {
				dst = append(dst, ',')
			}
			dst = appendCanonical(dst, element)
		}
		return append(dst, ']')
	case string:
		return AppendString(dst, tree)
	case nil:
		return append(dst, "null"...)
	default: // a number or a boolean
		return fmt.Append(dst, tree)
	}
}
