package rawjson

// Items steps through the members of an object or the elements of an array:
//
//	for m := s.Object(); m.Next(s); {
//		if string(m.Key) == "type" {
//			typ = s.Skip()
//		}
//	}
//
// The loop body may read the whole value or none of it.
type Items struct {
	Key   []byte // unescaped; nil in an array
	Start int    // offset of the key, or of the element

	value   int // offset of the current value; 0 before the first
	closing byte
}

// Object enters the next value if it is an object. Any other value is skipped
// and has no items.
func (s *Scanner) Object() Items { return s.enter('{') }

// Array is [Scanner.Object] for an array.
func (s *Scanner) Array() Items { return s.enter('[') }

func (s *Scanner) enter(opener byte) Items {
	if s.Peek() != opener {
		s.Skip()
		return Items{}
	}
	s.pos++
	if s.Peek() == closer(opener) {
		s.pos++
		return Items{}
	}
	return Items{closing: closer(opener)}
}

// Next moves s to the next item's value and reports whether there is one.
func (it *Items) Next(s *Scanner) bool {
	if it.closing == 0 {
		return false
	}
	if s.pos == it.value {
		s.Skip()
	}
	doc := s.doc
	i, c := next(doc, s.pos)
	switch {
	case it.value == 0:
	case c == ',':
		i, c = next(doc, i+1)
	case c == it.closing:
		s.pos, it.closing = i+1, 0
		return false
	default:
		s.unclosed(i, it.closing)
		return false
	}
	it.Start = i
	if it.closing == '}' {
		if end := plain(doc, i+1); c == '"' && isKeyEnd(doc, end) {
			it.Key, i = doc[i+1:end], end+2
		} else {
			i = it.unusualKey(s, i, c)
		}
		i, _ = next(doc, i)
	}
	s.pos, it.value = i, i
	return s.err == nil
}

// unusualKey reads a key that has escapes, space before its colon or a fault, or
// is near the end.
func (it *Items) unusualKey(s *Scanner, i int, c byte) int {
	end, after, escaped := s.key(i, c)
	switch {
	case s.err != nil:
	case escaped:
		it.Key = []byte(Value(s.doc[i:end]).Text())
	default:
		it.Key = s.doc[i+1 : end-1]
	}
	return after
}

// Item reads the current item's value, if the caller has not, and returns the
// span of the whole item, key included.
func (it *Items) Item(s *Scanner) Span {
	if s.pos == it.value {
		s.Skip()
	}
	return Span{it.Start, s.pos}
}

// Descend follows path through nested objects and calls visit with the scanner
// at each value found there; a repeated key leads to several.
func (s *Scanner) Descend(visit func(), path ...string) {
	if len(path) == 0 {
		visit()
		return
	}
	for m := s.Object(); m.Next(s); {
		if string(m.Key) == path[0] {
			s.Descend(visit, path[1:]...)
		}
	}
}

// ScanObject returns a scanner at the start of doc, already failed unless an
// object starts there.
func ScanObject(doc []byte) Scanner {
	s := Scan(doc)
	if s.Peek() != '{' {
		s.fail(s.pos, "expected an object")
	}
	return s
}

// CheckObject reports why doc is not exactly one JSON object, if it is not.
func CheckObject(doc []byte) error {
	s := ScanObject(doc)
	s.Skip()
	return s.End()
}
