package main

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
)

// A report is where a command's answers and assumptions go.
type report struct {
	out   *bufio.Writer // keeps the first write error for Flush
	notes io.Writer
}

func (r report) note(format string, args ...any) {
	fmt.Fprintf(r.notes, "explain: note: "+format+"\n", args...)
}

func (r report) row(fields ...string) {
	for i, text := range fields {
		fields[i] = field(text)
	}
	fmt.Fprintln(r.out, strings.Join(fields, "\t"))
}

// field keeps text that a stranger chose from forging a field or a line.
func field(text string) string {
	switch {
	case text == "":
		return "-"
	case text[0] == '"' || strings.ContainsFunc(text, disruptive):
		return strconv.Quote(text)
	}
	return text
}

// disruptive reports whether some reader would end a line at c, or a terminal
// obey it.
func disruptive(c rune) bool {
	return unicode.In(c, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}

// json writes a valid value on one line. Unlike json.Compact it takes any depth.
func (r report) json(value []byte) {
	var line []byte
	var inString, escaped bool
	for _, c := range string(value) {
		switch {
		case !inString && c <= ' ':
		case c > '~' && disruptive(c):
			line = fmt.Appendf(line, `\u%04x`, c)
		default:
			line = append(line, string(c)...)
		}
		if c == '"' && !escaped {
			inString = !inString
		}
		escaped = c == '\\' && !escaped
	}
	fmt.Fprintf(r.out, "%s\n", line)
}
