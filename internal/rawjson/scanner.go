// Package rawjson reads and edits JSON where it lies, without decoding it.
//
// A [Scanner] validates a document and walks it in the same pass; it serves
// the edges and the hot paths. [Value.Get] picks fields out of a value that is
// known to be valid. Both read keys as Go, Python and JavaScript do: case
// matters, escapes do not, and the last of two equal keys wins.
package rawjson

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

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
func (s *Scanner) Peek() byte {
	for s.pos < len(s.doc) {
		c := s.doc[s.pos]
		if !isSpace(c) {
			return c
		}
		s.pos++
	}
	return 0
}

func isSpace(c byte) bool { return c <= ' ' && (c == ' ' || c == '\n' || c == '\r' || c == '\t') }

func (s *Scanner) fail(at int, cause string) {
	if s.err == nil {
		if at >= len(s.doc) {
			at, cause = len(s.doc), "unexpected end of input"
		}
		s.err = &SyntaxError{Offset: at, Cause: cause}
	}
	s.pos = len(s.doc)
}

// Skip validates the next value and returns it, or nil after an error. It does
// not recurse, so no depth exhausts the stack.
func (s *Scanner) Skip() Value {
	s.Peek()
	start := s.pos
	var shallow [32]byte
	open := shallow[:0] // the closing bracket of each open container
	for s.err == nil {
		switch c := s.Peek(); c {
		case '"':
			s.string()
		case '{', '[':
			if s.MaxDepth > 0 && len(open) >= s.MaxDepth {
				s.fail(s.pos, fmt.Sprintf("nesting deeper than %d levels", s.MaxDepth))
				s.err.TooDeep = true
				return nil
			}
			s.pos++
			if s.Peek() != closer(c) {
				open = append(open, closer(c))
				if c == '{' {
					s.key()
				}
				continue
			}
			s.pos++
		case 't':
			s.literal("true")
		case 'f':
			s.literal("false")
		case 'n':
			s.literal("null")
		default:
			s.number()
		}
		for len(open) > 0 && !s.more(open[len(open)-1]) {
			open = open[:len(open)-1]
		}
		if len(open) == 0 {
			break
		}
		if open[len(open)-1] == '}' {
			s.key()
		}
	}
	if s.err != nil {
		return nil
	}
	return s.Since(start)
}

// closer relies on ASCII having each closing bracket two after its opening one.
func closer(opener byte) byte { return opener + 2 }

// more reads the comma or the closing bracket that follows an item.
func (s *Scanner) more(closing byte) bool {
	switch s.Peek() {
	case ',':
		s.pos++
		return true
	case closing:
		s.pos++
	default:
		s.fail(s.pos, "expected a comma or '"+string(closing)+"'")
	}
	return false
}

// key reads a key and its colon, and returns the key in its quotes.
func (s *Scanner) key() (quoted Value, escaped bool) {
	if s.Peek() != '"' {
		s.fail(s.pos, "expected a key in double quotes")
		return nil, false
	}
	start := s.pos
	escaped = s.string()
	quoted = s.doc[start:s.pos]
	if s.Peek() != ':' {
		s.fail(s.pos, "expected a colon")
		return nil, false
	}
	s.pos++
	return quoted, escaped
}

func (s *Scanner) string() (escaped bool) {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	doc, i := s.doc, s.pos+1
	for i < len(doc) {
		if i+8 <= len(doc) {
			// Eight bytes at a time: the lowest bit set in stop marks the
			// first quote, backslash or control character.
			w := binary.LittleEndian.Uint64(doc[i:])
			stop := ((w ^ ones*'"' - ones) | (w ^ ones*'\\' - ones) | (w - ones*' ')) &^ w & highs
			if stop == 0 {
				i += 8
				continue
			}
			i += bits.TrailingZeros64(stop) / 8
		}
		switch c := doc[i]; {
		case c == '"':
			s.pos = i + 1
			return escaped
		case c == '\\':
			n := escapeLen(doc[i:])
			if n == 0 {
				s.fail(i, "bad escape in a string")
				return false
			}
			escaped = true
			i += n
		case c < ' ':
			s.fail(i, "control character in a string")
			return false
		default:
			i++
		}
	}
	s.fail(len(doc), "")
	return false
}

// escapeLen returns the length of the escape that b starts with, or 0.
func escapeLen(b []byte) int {
	if len(b) < 2 {
		return 0
	}
	switch b[1] {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return 2
	case 'u':
		if len(b) >= 6 && isHex(b[2]) && isHex(b[3]) && isHex(b[4]) && isHex(b[5]) {
			return 6
		}
	}
	return 0
}

func isHex(c byte) bool { return c-'0' < 10 || (c|0x20)-'a' < 6 }

func (s *Scanner) literal(word string) {
	if end := s.pos + len(word); end <= len(s.doc) && string(s.doc[s.pos:end]) == word {
		s.pos = end
		return
	}
	s.fail(s.pos, "expected a value")
}

func (s *Scanner) number() {
	cause := "expected a value"
	if s.accept('-') {
		cause = "bad number"
	}
	if !s.accept('0') {
		s.digits(cause)
	}
	if s.accept('.') {
		s.digits("bad number")
	}
	if s.accept('e') || s.accept('E') {
		_ = s.accept('+') || s.accept('-')
		s.digits("bad number")
	}
}

func (s *Scanner) accept(c byte) bool {
	if s.pos < len(s.doc) && s.doc[s.pos] == c {
		s.pos++
		return true
	}
	return false
}

func (s *Scanner) digits(cause string) {
	i := s.pos
	for i < len(s.doc) && s.doc[i]-'0' < 10 {
		i++
	}
	if i == s.pos {
		s.fail(i, cause)
		return
	}
	s.pos = i
}
