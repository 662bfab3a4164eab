package rawjson

import (
	"cmp"
	"slices"
)

// A Span is a range of bytes in a document. The zero Span stands for none.
type Span struct{ Start, End int }

// Edits collects changes to one document, in any order. An edit that lies
// inside another is overridden by it; edits must not otherwise overlap.
type Edits []edit

type edit struct {
	Span
	text []byte // nil removes an item together with its comma
}

// Replace puts text in place of a value.
func (e *Edits) Replace(value Span, text []byte) { *e = append(*e, edit{value, text}) }

// Remove takes a member out of its object, or an element out of its array.
func (e *Edits) Remove(item Span) {
	if item != (Span{}) {
		*e = append(*e, edit{Span: item})
	}
}

// Apply returns doc with the edits made: doc itself if there are none, and
// otherwise a copy.
func (e Edits) Apply(doc []byte) []byte {
	if len(e) == 0 {
		return doc
	}
	slices.SortFunc(e, func(a, b edit) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End), cmp.Compare(len(a.text), len(b.text)))
	})
	out := make([]byte, 0, len(doc))
	pos := 0
	for _, ed := range e {
		if ed.Start < pos {
			continue
		}
		out = append(append(out, doc[pos:ed.Start]...), ed.text...)
		pos = ed.End
		if ed.text != nil {
			continue
		}
		for isSpace(out[len(out)-1]) {
			out = out[:len(out)-1]
		}
		if out[len(out)-1] == ',' {
			out = out[:len(out)-1]
			continue
		}
		// The item came first, so its comma, if any, follows it.
		for isSpace(doc[pos]) {
			pos++
		}
		if doc[pos] == ',' {
			pos++
		}
	}
	return append(out, doc[pos:]...)
}

// Set returns a copy of a valid object in which key holds value. Every other
// member stays as it is. Anything but an object counts as an empty one.
func Set(object Value, key string, value Value) Value {
	out := []byte{'{'}
	s := Scan(object)
	for m := s.Object(); m.Next(&s); {
		if item := m.Item(&s); string(m.Key) != key {
			out = append(append(out, object[item.Start:item.End]...), ',')
		}
	}
	out = append(AppendString(out, key), ':')
	return append(append(out, value...), '}')
}

// Without returns a valid object without key: object itself if it has none.
func Without(object Value, key string) Value {
	var edits Edits
	s := Scan(object)
	for m := s.Object(); m.Next(&s); {
		if string(m.Key) == key {
			edits.Remove(m.Item(&s))
		}
	}
	return edits.Apply(object)
}
