package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

type event struct {
	matrix.Event
	raw  rawjson.Value
	time int64 // origin_server_ts, or 0

	place int // the offset in the file

	// background marks an event from the state of a /messages or /context
	// response. It informs the answers, and gets none of its own.
	background bool

	// synced marks an event from /sync, which may leave out members.
	synced bool
}

// key is for state events only.
func (e *event) key() matrix.StateKey { return matrix.StateKey{Type: e.Type, Key: *e.StateKey} }

func byTime(a, b *event) int { return cmp.Compare(a.time, b.time) }

// A batch is the events of one top-level value.
type batch struct {
	events  []*event // as in the file, unless ordered
	state   []*event // those without a place in a timeline
	page    bool     // it is a /messages or /relations response, in either direction
	ordered bool     // the response says what is older, and events are oldest first
}

// readBatches reads a whole file, or says where and why it cannot.
func readBatches(data []byte) ([]batch, error) {
	text, err := toUTF8(data)
	if err != nil {
		return nil, err
	}
	var batches []batch
	for at := 0; ; {
		// Files that were joined have a byte-order mark in the middle.
		at = len(text) - len(bytes.TrimLeft(text[at:], " \t\r\n"+byteOrderMark))
		if at == len(text) {
			return batches, nil
		}
		r := reader{text: text, start: at, s: rawjson.Scan(text[at:])}
		b := r.batch()
		if r.err != nil {
			return nil, r.err
		}
		batches = append(batches, b)
		at += r.s.Pos()
	}
}

// A reader reads the top-level value at start, and keeps the first fault.
type reader struct {
	text  []byte
	start int
	s     rawjson.Scanner
	err   error
}

func (r *reader) fail(offset int, cause string) {
	if r.err == nil {
		r.err = errorAt(r.text[:r.start+offset], cause)
	}
}

func (r *reader) batch() (b batch) {
	ahead := r.s
	value := ahead.Skip()
	if syntax, ok := errors.AsType[*rawjson.SyntaxError](ahead.Err()); ok {
		r.fail(syntax.Offset, syntax.Cause+r.details(r.start+syntax.Offset))
		return b
	}
	switch {
	case value.IsArray():
		if b.events = r.list(""); isRoomState(b.events) {
			return batch{state: b.events}
		}
		return b
	case isEvent(value):
		return batch{events: []*event{r.event()}}
	case value.Get("errcode") != nil:
		r.fail(0, "this is a server's error response, "+field(value.Get("errcode").Text()))
		return b
	}
	return r.response()
}

// details says what stands at a syntax error, and which value it is in: a line
// that was cut short is often noticed only on the next.
func (r *reader) details(at int) (text string) {
	before, after := r.text[:at], r.text[at:]
	switch c, size := utf8.DecodeRune(after); {
	case (c == '}' || c == ']') && bytes.HasSuffix(rawjson.Value(before).Trim(), []byte(",")):
		text = fmt.Sprintf(", found %q after a trailing comma", c)
	case c == '/' || c == '#':
		text = fmt.Sprintf(", found %q (JSON has no comments)", c)
	case bytes.HasPrefix(after, []byte("```")):
		text = ", found a Markdown fence (remove that line)"
	case bytes.HasPrefix(after, []byte("NaN")), bytes.HasPrefix(after, []byte("Infinity")):
		text = fmt.Sprintf(", found %q (JSON has no NaN or Infinity)", c)
	case size > 0:
		text = fmt.Sprintf(", found %q", c)
	}
	first, _ := place(r.text[:r.start])
	if line, _ := place(before); line != first {
		text += fmt.Sprintf(", in the value that starts on line %d", first)
	}
	return text
}

func (r *reader) list(key string) (events []*event) {
	if c := r.s.Peek(); c != '[' && c != 'n' {
		r.fail(r.s.Pos(), fmt.Sprintf("%q must be an array of events", key))
	}
	for elements := r.s.Array(); elements.Next(&r.s) && r.err == nil; {
		events = append(events, r.event())
	}
	return events
}

func (r *reader) event() *event {
	at, raw := r.s.Pos(), r.s.Skip()
	parsed, err := matrix.ParseEvent(raw)
	if err != nil || !isEvent(raw) {
		r.fail(at, `expected an event: an object with "type" or "event_id"`)
	}
	time, _ := strconv.ParseInt(string(raw.Get("origin_server_ts")), 10, 64)
	return &event{Event: parsed, raw: raw, time: time, place: r.start + at}
}

// isEvent asks little, because an event is never refused for an odd shape.
func isEvent(v rawjson.Value) bool { return v.Get("type") != nil || v.Get("event_id") != nil }
