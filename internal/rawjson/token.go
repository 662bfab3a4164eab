package rawjson

import (
	"encoding/binary"
	"math/bits"
)

// plain passes ordinary string bytes, eight at a time. It stops at a quote, a
// backslash or a control character, or where fewer than eight bytes are left.
func plain(doc []byte, i int) int {
	const ones = 0x0101010101010101
	for ; i <= len(doc)-8; i += 8 {
		// Flipping one bit puts the quote just above the control characters.
		// A subtraction borrows only from the first byte that matches on, so
		// the lowest mark is exact.
		w := binary.LittleEndian.Uint64(doc[i : i+8])
		if stop := ((w ^ ones*2 - ones*'!') | (w ^ ones*'\\' - ones)) &^ w & (ones * 0x80); stop != 0 {
			return i + bits.TrailingZeros64(stop)>>3
		}
	}
	return i
}

// isKeyEnd reports whether a closing quote and a colon stand at i.
func isKeyEnd(doc []byte, i int) bool {
	return i <= len(doc)-2 && string(doc[i:i+2]) == `":`
}

// key reads a key that starts with c, and its colon. The key ends at end.
func (s *Scanner) key(i int, c byte) (end, after int, escaped bool) {
	if c != '"' {
		return i, s.fail(i, "expected a key in double quotes"), false
	}
	end, escaped = s.string(i)
	if i, c = next(s.doc, end); c != ':' {
		return end, s.fail(i, "expected a colon"), false
	}
	return end, i + 1, escaped
}

func (s *Scanner) string(i int) (end int, escaped bool) { return s.stringFrom(i + 1) }

// stringFrom reads the rest of a string.
func (s *Scanner) stringFrom(i int) (end int, escaped bool) {
	doc := s.doc
	for {
		if i = plain(doc, i); uint(i) >= uint(len(doc)) {
			return s.fail(i, ""), false
		}
		switch c := doc[i]; {
		case c == '"':
			return i + 1, escaped
		case c == '\\':
			n := escapeLen(doc[i:])
			if n == 0 {
				return s.fail(i, "bad escape in a string"), false
			}
			i, escaped = i+n, true
		case c < ' ':
			return s.fail(i, "control character in a string"), false
		default:
			i++
		}
	}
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

// scalar reads the number or literal that starts with c.
func (s *Scanner) scalar(i int, c byte) int {
	doc := s.doc
	switch {
	case c-'1' < 9:
		i = digits(doc, i+1)
	case c == '0':
		i++
	case c == '-':
		if !isDigit(at(doc, i+1)) {
			return s.fail(i+1, "bad number")
		}
		return s.scalar(i+1, doc[i+1])
	case c == 't':
		return s.literal(i, "true")
	case c == 'f':
		return s.literal(i, "false")
	default:
		return s.literal(i, "null")
	}
	if c := at(doc, i); c == '.' || c|0x20 == 'e' {
		return s.fraction(i)
	}
	return i
}

// fraction reads what follows a number's whole part.
func (s *Scanner) fraction(i int) int {
	if at(s.doc, i) == '.' {
		i = s.someDigits(i + 1)
	}
	if at(s.doc, i)|0x20 == 'e' {
		if c := at(s.doc, i+1); c == '+' || c == '-' {
			i++
		}
		i = s.someDigits(i + 1)
	}
	return i
}

func (s *Scanner) someDigits(i int) int {
	if !isDigit(at(s.doc, i)) {
		return s.fail(i, "bad number")
	}
	return digits(s.doc, i)
}

func (s *Scanner) literal(i int, word string) int {
	if end := i + len(word); end <= len(s.doc) && string(s.doc[i:end]) == word {
		return end
	}
	return s.fail(i, "expected a value")
}

func digits(doc []byte, i int) int {
	for uint(i) < uint(len(doc)) && isDigit(doc[i]) {
		i++
	}
	return i
}

func isDigit(c byte) bool { return c-'0' < 10 }

// at returns the byte at i, or 0 past the end.
func at(doc []byte, i int) byte {
	if uint(i) < uint(len(doc)) {
		return doc[i]
	}
	return 0
}
