package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\ufeff"

// toUTF8 decodes a file. JSON starts with ASCII, so where there is no byte-order
// mark the zeros among the first bytes tell the encoding (RFC 4627, section 3).
func toUTF8(data []byte) ([]byte, error) {
	has := func(at int, b string) bool { return len(data) >= at && bytes.HasPrefix(data[at:], []byte(b)) }
	switch {
	case has(0, "\x00\x00"):
		return fromUTF32(data, binary.BigEndian)
	case has(0, "\xff\xfe\x00\x00"), has(1, "\x00\x00\x00"):
		return fromUTF32(data, binary.LittleEndian)
	case has(0, "\xfe\xff"), has(0, "\x00"):
		return fromUTF16(data, binary.BigEndian)
	case has(0, "\xff\xfe"), has(1, "\x00"):
		return fromUTF16(data, binary.LittleEndian)
	case has(0, "\x1f\x8b"), has(0, "PK\x03\x04"):
		return nil, errorAt(nil, "the file is compressed; unpack it first")
	}
	for at := 0; at < len(data); {
		c, size := utf8.DecodeRune(data[at:])
		if c == utf8.RuneError && size == 1 {
			return nil, errorAt(data[:at], fmt.Sprintf("byte %#x is not UTF-8; save the file as UTF-8", data[at]))
		}
		at += size
	}
	return data, nil
}

func fromUTF16(data []byte, order binary.ByteOrder) (text []byte, err error) {
	for ; len(data) >= 2; data = data[2:] {
		c := rune(order.Uint16(data))
		if utf16.IsSurrogate(c) {
			if len(data) < 4 {
				break
			}
			data = data[2:]
			if c = utf16.DecodeRune(c, rune(order.Uint16(data))); c == utf8.RuneError {
				return nil, errorAt(text, "half of a UTF-16 surrogate pair")
			}
		}
		text = utf8.AppendRune(text, c)
	}
	if len(data) > 0 {
		return nil, errorAt(text, "the file ends inside a UTF-16 character")
	}
	return text, nil
}

func fromUTF32(data []byte, order binary.ByteOrder) (text []byte, err error) {
	for ; len(data) > 0; data = data[4:] {
		if len(data) < 4 || !utf8.ValidRune(rune(order.Uint32(data))) {
			return nil, errorAt(text, "not a UTF-32 character")
		}
		text = utf8.AppendRune(text, rune(order.Uint32(data)))
	}
	return text, nil
}

// errorAt returns an error for the place that follows the text before.
func errorAt(before []byte, cause string) error {
	line, column := place(before)
	return fmt.Errorf("line %d, column %d: %s", line, column, cause)
}

// place counts as an editor does: from 1, in characters, with any line ending.
func place(before []byte) (line, column int) {
	before = bytes.TrimPrefix(before, []byte(byteOrderMark))
	count := func(ending string) int { return bytes.Count(before, []byte(ending)) }
	return 1 + count("\n") + count("\r") - count("\r\n"), 1 + utf8.RuneCount(before[bytes.LastIndexAny(before, "\r\n")+1:])
}
