package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func asUTF16(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		out = order.AppendUint16(out, unit)
	}
	return string(out)
}

func asUTF32(order binary.AppendByteOrder, text string) string {
	var out []byte
	for _, c := range text {
		out = order.AppendUint32(out, uint32(c))
	}
	return string(out)
}

func TestEveryFormOfAFileGivesTheSameAnswer(t *testing.T) {
	data, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	text := string(data)
	events := slices.Collect(strings.Lines(text))
	bare := slices.Collect(strings.Lines(strings.ReplaceAll(text, `"room_id":"!picnic:example.org",`, "")))
	backwards := slices.Clone(events)
	slices.Reverse(backwards)
	var indented bytes.Buffer
	if err := json.Indent(&indented, []byte(list(events...)), "", "\t"); err != nil {
		t.Fatal(err)
	}
	le, be := binary.LittleEndian, binary.BigEndian
	for name, in := range map[string]string{
		"lines":                           text,
		"no line breaks":                  strings.ReplaceAll(text, "\n", ""),
		"CRLF and blank lines":            "\r\n" + strings.ReplaceAll(text, "\n", "\r\n \r\n"),
		"an indented array":               indented.String(),
		"a page, oldest first":            page(events...),
		"a page, newest first":            page(backwards...),
		"pages, newest first":             page(backwards[:5]...) + page(backwards[5:]...) + `{"chunk":null}`,
		"an Element export":               `{"room_name":"Picnic","messages":` + list(events...) + `,"topic":""}`,
		"transactions":                    `{"events":` + list(events[:7]...) + `,"ephemeral":[{}]}{"events":` + list(events[7:]...) + "}",
		"no room_id":                      strings.ReplaceAll(text, `"room_id":"!picnic:example.org",`, ""),
		"a /sync":                         sync("join", `"!picnic:example.org":{"timeline":`+section(bare[6:]...)+`,"state":`+section(bare[4], bare[0], bare[2], bare[5], bare[1], bare[3])+"}"),
		"a /sync and the pages before it": sync("leave", `"!picnic:example.org":{"timeline":`+section(bare[12:]...)+"}") + page(backwards[4:9]...) + page(backwards[9:]...),
		"a sliding sync":                  `{"pos":"1","rooms":{"!picnic:example.org":{"required_state":` + list(bare[15], bare[0], bare[2]) + `,"timeline":` + list(bare[1:]...) + "}}}",
		"a /context":                      `{"events_after":` + list(events[7:]...) + `,"event":` + events[6] + `,"events_before":` + list(backwards[10:]...) + `,"state":` + list(events[15], events[0]) + "}",
		"a /state and a page":             list(events[15], events[2], events[0], events[14], events[1]) + page(backwards[:13]...),
		"a byte-order mark":               byteOrderMark + text,
		"joined files with marks":         byteOrderMark + strings.Join(events, byteOrderMark),
		"UTF-16LE":                        asUTF16(le, text),
		"UTF-16BE":                        asUTF16(be, text),
		"UTF-16LE with a mark":            asUTF16(le, byteOrderMark+text),
		"UTF-16BE with a mark":            asUTF16(be, byteOrderMark+text),
		"UTF-32LE":                        asUTF32(le, text),
		"UTF-32LE with a mark":            asUTF32(le, byteOrderMark+text),
		"UTF-32BE with a mark":            asUTF32(be, byteOrderMark+text),
	} {
		trial{name: name + "/members", args: "members -", in: in, out: fixtureMembers}.run(t)
		trial{name: name + "/redact", args: redactPlan + " -", in: in, out: fixtureRedact}.run(t)
	}
	trial{name: "a surrogate pair", args: "members -", in: asUTF16(le, member("🌻", "a", "a", "join")), out: "$🌻 joined @a:x @a:x\n"}.run(t)
	trial{name: "an empty file", args: "members -", says: "holds no events"}.run(t)
}

func TestABrokenFileNamesThePlaceAndTheCause(t *testing.T) {
	good := member("1", "a", "a", "join")
	wide := asUTF16(binary.LittleEndian, byteOrderMark+good+`{"é`)
	for in, says := range map[string]string{
		good + `{"type":"é" "x"}`:       `line 2, column 13: expected a comma or '}', found '"'`,
		byteOrderMark + `{"type":NaN}`:  "line 1, column 9: expected a value, found 'N' (JSON has no NaN or Infinity)",
		"```json\n" + good + "```\n":    "line 1, column 1: expected a value, found a Markdown fence",
		"\r\n\r\n\r" + `{"type":"a",}`:  "line 4, column 13: expected a key in double quotes, found '}' after a trailing comma",
		"// export\n" + good:            "line 1, column 1: expected a value, found '/' (JSON has no comments)",
		`{"type":"a",` + "\n" + good:    "line 2, column 1: expected a key in double quotes, found '{', in the value that starts on line 1",
		good + `{"type":"a`:             "line 2, column 11: unexpected end of input",
		good + "\x00":                   `line 2, column 1: expected a value, found '\x00'`,
		good + "{\"type\":\"\xe9\"}":    "line 2, column 10: byte 0xe9 is not UTF-8",
		wide + "x":                      "line 2, column 4: the file ends inside a UTF-16 character",
		wide + "\x00\xd8x\x00":          "line 2, column 4: half of a UTF-16 surrogate pair",
		"{\x00\x00\x00\xff\xff\xff\xff": "line 1, column 2: not a UTF-32 character",
		"\x1f\x8b\x08":                  "line 1, column 1: the file is compressed",
		good + "42":                     "line 2, column 1: expected an event, an array",
		`{"rooms":[]}`:                  `line 1, column 10: "rooms" must be an object`,
		`{"rooms":{"join":{"!r":{"timeline":{"events":[1]}}}}}`: "line 1, column 47: expected an event: an object",
		`{"event":"$e"}`:                       "line 1, column 10: expected an event: an object",
		`{"joined":{}}`:                        "line 1, column 1: expected an event, an array",
		"[" + good + ", 7]":                    "line 2, column 3: expected an event: an object",
		`{"chunk": {}}`:                        `line 1, column 11: "chunk" must be an array`,
		`{"errcode":"M_FORBIDDEN","error":""}`: "line 1, column 1: this is a server's error response, M_FORBIDDEN",
	} {
		trial{name: says, args: "members -", in: in, says: "standard input: " + says, status: 1}.run(t)
	}
}
