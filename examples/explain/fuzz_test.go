package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/testing/jsontest"
)

var namesAPlace = regexp.MustCompile(`^line [1-9][0-9]*, column [1-9][0-9]*: \PC+$`)

func FuzzInput(f *testing.F) {
	join, target := member(`1\n`, "a", "a", "join", at(1)), ev("t", "a", "m", "{}", at(2))
	for _, file := range []string{
		create("a", `{"room_version":"11"}`) + join + target + reaction("r", "b") + ev("x", "a", "m.room.redaction", `{"redacts":"$r"}`),
		page(reaction("r", "b", at(3)), target) + `{"chunk":null,"state":` + list(join, levels("p", "{}", `"room_id":"!r"`)) + "}",
		byteOrderMark + `{"messages":` + list(join) + "}\r\n" + `{"events":` + list(target) + "}" + list(`{"type":"\u2028"}`),
		sync("join", `"!r":{"state":`+section(join)+`,"timeline":`+section(target, reaction("r", "b"))+`,"state_after":`+section(join)+"}"),
		`{"event":` + target + `,"events_before":` + list(join) + `,"events_after":null}` + list(create("a", "{}"), join),
		`{"original_event":` + target + `,"chunk":` + list(reaction("r", "b")) + "}",
		asUTF16(binary.BigEndian, join), asUTF32(binary.LittleEndian, join), `{"errcode":"M_\n"}`, `[1]`, `{"type":`, "\xff",
	} {
		f.Add([]byte(file))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		batches, err := readBatches(file)
		if err != nil && !namesAPlace.MatchString(strings.Map(printable, err.Error())) {
			t.Fatalf("error = %q", err)
		}
		var events []*event
		whole := true // no event comes from /state, which may repeat one of a timeline
		for _, b := range batches {
			events = append(append(events, b.events...), b.state...)
			whole = whole && !slices.ContainsFunc(b.state, func(e *event) bool { return !e.background })
		}
		events = slices.DeleteFunc(events, func(e *event) bool { return e.background })
		memberEvents := len(slices.DeleteFunc(slices.Clone(events), func(e *event) bool { return e.Type != "m.room.member" }))
		if utf8.Valid(file) && !bytes.Contains(file, []byte{0}) {
			if want, ok, sure := plainEvents(t, file); sure && (ok != (err == nil) || ok && len(want) != len(events)) {
				t.Fatalf("%d events, %v; want %d, %t", len(events), err, len(want), ok)
			} else if sure && ok {
				for i, e := range events {
					jsontest.Equal(t, "event", e.raw, want[i])
				}
			}
			if wide := asUTF16(binary.LittleEndian, byteOrderMark+string(file)); !slices.Equal(lines(t, "members -", file), lines(t, "members -", []byte(wide))) {
				t.Fatal("UTF-16 gives another answer")
			}
		}

		if rows := lines(t, "members -", file); len(rows) > memberEvents || whole && len(rows) < memberEvents || slices.ContainsFunc(rows, func(row string) bool { return strings.Count(row, "\t") != 3 }) {
			t.Fatalf("%d member events give %q", memberEvents, rows)
		}
		stripped := lines(t, "strip -room-version 11 -", file)
		if len(stripped) != len(events) || slices.ContainsFunc(stripped, func(line string) bool { return jsontest.DecodeObject(t, []byte(line)) == nil }) {
			t.Fatalf("%d events give %q", len(events), stripped)
		}
		for _, row := range lines(t, "redact -event $t -as @a:x -with * -descendants 8 -", file) {
			if fields := strings.Split(row, "\t"); (len(fields) != 2 || fields[1] != "redact") && (len(fields) != 3 || fields[1] != "skip") {
				t.Fatalf("redact prints %q", row)
			}
		}
	})
}

// printable maps everything to a letter but ASCII and what would disturb a line.
func printable(c rune) rune {
	if c < utf8.RuneSelf || disruptive(c) {
		return c
	}
	return 'x'
}

// lines runs a command, and splits its output wherever any reader would.
func lines(t *testing.T, args string, file []byte) []string {
	var stdout, stderr strings.Builder
	if status := run(strings.Fields(args), bytes.NewReader(file), &stdout, &stderr); status != 0 && (status != 1 || stdout.Len() > 0) {
		t.Fatalf("%s: status %d after %q", args, status, stdout.String())
	}
	split := func(text string) []string {
		return strings.FieldsFunc(text, func(c rune) bool { return strings.ContainsRune("\n\r\v\f\x1c\x1d\x1e\u0085\u2028\u2029", c) })
	}
	for _, line := range split(stderr.String()) {
		if !strings.HasPrefix(line, "explain: ") {
			t.Fatalf("%s: standard error has the line %q", args, line)
		}
	}
	return split(stdout.String())
}

// plainEvents reads a UTF-8 file with encoding/json. It is not sure of a file
// whose reading depends on the order of keys, nor of the responses that nest their
// events, which TestResponses covers.
func plainEvents(t *testing.T, file []byte) (events []any, ok, sure bool) {
	has := func(value any, keys ...string) (found []string) {
		return slices.DeleteFunc(keys, func(key string) bool {
			_, ok := jsontest.As[jsontest.Object](value)[key]
			return !ok
		})
	}
	isEvent := func(value any) bool { return len(has(value, "type", "event_id")) > 0 }
	isList := func(value any) bool {
		list, ok := value.([]any)
		return value == nil || ok && !slices.ContainsFunc(list, func(e any) bool { return !isEvent(e) })
	}
	for {
		file = bytes.TrimLeft(file, " \t\r\n\ufeff")
		dec := json.NewDecoder(bytes.NewReader(file))
		var raw json.RawMessage
		if err := dec.Decode(&raw); err != nil {
			return events, err == io.EOF, !strings.Contains(err.Error(), "exceeded max depth")
		}
		file = file[dec.InputOffset():]
		value, _ := jsontest.Decode(t, raw)
		_, repeats := jsontest.Shape(raw)
		switch keys := has(value, "chunk", "messages", "events"); {
		case isEvent(value):
			events = append(events, value)
		case value != nil && isList(value):
			events = append(events, value.([]any)...)
		case repeats || len(keys) > 1 || len(has(value, "rooms", "next_batch", "event", "events_before", "events_after", "original_event")) > 0,
			len(has(value, "state")) > 0 && len(has(value, "chunk")) == 0:
			return nil, false, false
		case len(keys) == 0 || len(has(value, "errcode")) > 0 || !isList(jsontest.Get(value, keys[0])) || !isList(jsontest.Get(value, "state")):
			return nil, false, true
		default:
			events = append(events, jsontest.As[[]any](value, keys[0])...)
		}
	}
}
