// Package rawjson reads and edits JSON where it lies, without decoding it.
//
// A [Scanner] validates a document and walks it in the same pass; it serves
// the edges and the hot paths. [Value.Get] picks fields out of a value that is
// known to be valid. Both read keys as Go, Python and JavaScript do: case
// matters, escapes do not, and the last of two equal keys wins.
package rawjson

import "fmt"

// A SyntaxError says where and why a document is not JSON. It never quotes the
// document, so it is safe to log.
type SyntaxError struct {
	Offset  int
	Cause   string
	TooDeep bool // the document is refused for its nesting alone
}

func (e *SyntaxError) Error() string { return fmt.Sprintf("%s at byte %d", e.Cause, e.Offset) }

// A Scanner is a cursor in a document. After the first error every method
// reports the end of input, so callers check only [Scanner.End] or
// [Scanner.Err]. Bytes above 0x7f in strings are not inspected.
type Scanner struct {
	// MaxDepth, if positive, bounds the nesting of a value that Skip passes.
	MaxDepth int

	doc []byte
	pos int
	err *SyntaxError
}

// Scan returns a scanner at the start of doc.
func Scan(doc []byte) Scanner { return Scanner{doc: doc} }

// ScanFrom returns a scanner at an offset of doc.
func ScanFrom(doc []byte, offset int) Scanner { return Scanner{doc: doc, pos: offset} }

// Pos returns the offset of the next unread byte.
func (s *Scanner) Pos() int { return s.pos }

// Since returns what has been read from offset start on.
func (s *Scanner) Since(start int) Value { return s.doc[start:s.pos:s.pos] }

// Err returns the first error, which is a [*SyntaxError].
func (s *Scanner) Err() error {
	if s.err == nil {
		return nil
	}
	return s.err
}

// End is Err, but also fails if anything other than white space is left.
func (s *Scanner) End() error {
	if s.Peek(); s.pos < len(s.doc) {
		s.fail(s.pos, "text after the end of the value")
	}
	return s.Err()
}

// Peek passes white space and returns the next byte, or 0 at the end.
func (s *Scanner) Peek() (c byte) {
	s.pos, c = next(s.doc, s.pos)
	return c
}

// next returns the first byte from offset i on that is no white space, and its
// offset. At the end the byte is 0.
func next(doc []byte, i int) (int, byte) {
	for ; uint(i) < uint(len(doc)); i++ {
		if c := doc[i]; c > ' ' || spaces>>c&1 == 0 {
			return i, c
		}
	}
	return i, 0
}

const spaces uint64 = 1<<' ' | 1<<'\n' | 1<<'\r' | 1<<'\t'

func isSpace(c byte) bool { return spaces>>c&1 != 0 }

// fail returns the offset at which the scanner now stands, which is the end.
func (s *Scanner) fail(offset int, cause string) int {
	if s.err == nil {
		if offset >= len(s.doc) {
			offset, cause = len(s.doc), "unexpected end of input"
		}
		s.err = &SyntaxError{Offset: offset, Cause: cause}
	}
	s.pos = len(s.doc)
	return s.pos
}

// Skip validates the next value and returns it, or nil after an error. It does
// not recurse, so no depth exhausts the stack.
func (s *Scanner) Skip() Value {
	start, c := next(s.doc, s.pos)
	switch c {
	case '"':
		s.pos, _ = s.string(start)
	case '{', '[':
		s.pos = s.container(start, c)
	default:
		s.pos = s.scalar(start, c)
	}
	if s.err != nil {
		return nil
	}
	return s.Since(start)
}

// The methods below take the offset of what they read, and return the offset
// after it. That keeps the position in a register. A failure returns the end,
// where whatever is read next fails too.

// container reads the object or array that c opens.
func (s *Scanner) container(i int, c byte) int {
	doc := s.doc
	var shallow [32]byte
	outer := shallow[:0] // what closing was at each level above
	var closing byte
	for {
		switch c {
		case '"':
			if end := plain(doc, i+1); uint(end) < uint(len(doc)) && doc[end] == '"' {
				i = end + 1
			} else {
				i, _ = s.stringFrom(end)
			}
		case '{', '[':
			if len(outer) >= s.MaxDepth && s.MaxDepth > 0 {
				return s.tooDeep(i)
			}
			outer, closing = append(outer, closing), closer(c)
			if i, c = next(doc, i+1); c != closing {
				goto item
			}
		default:
			i = s.scalar(i, c)
		}
		for i, c = next(doc, i); c != ','; i, c = next(doc, i+1) {
			if c != closing {
				return s.unclosed(i, closing)
			}
			if len(outer) <= 1 {
				return i + 1
			}
			outer, closing = outer[:len(outer)-1], outer[len(outer)-1]
		}
		i, c = next(doc, i+1)
	item:
		if closing == '}' {
			if end := plain(doc, i+1); c == '"' && isKeyEnd(doc, end) {
				i = end + 2
			} else {
				_, i, _ = s.key(i, c)
			}
			i, c = next(doc, i)
		}
	}
}

// closer relies on ASCII having each closing bracket two after its opening one.
func closer(opener byte) byte { return opener + 2 }

func (s *Scanner) unclosed(i int, closing byte) int {
	return s.fail(i, "expected a comma or '"+string(closing)+"'")
}

func (s *Scanner) tooDeep(i int) int {
	s.fail(i, fmt.Sprintf("nesting deeper than %d levels", s.MaxDepth))
	s.err.TooDeep = true
	return s.pos
}
