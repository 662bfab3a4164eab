package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const (
	fixture    = "testdata/room.jsonl"
	redactPlan = "redact -event $plan -as @bo:example.org -with *"

	fixtureMembers = `$ann-joins joined @ann:example.org @ann:example.org
$bo-invited invited @bo:example.org @ann:example.org
$bo-joins joined @bo:example.org @bo:example.org
$cy-joins joined @cy:example.net @cy:example.net
$bo-renames profile-changed @bo:example.org @bo:example.org
$cy-goes deactivated @cy:example.net @cy:example.net
`
	fixtureRedact = `$plan redact
$edit redact
$forged-edit skip edit-by-other-sender
$like skip cannot-redact-others
$frown skip already-redacted
$thread skip cannot-redact-others
`
)

// A trial is one run. In out, a space stands for a tab. Standard error must
// hold says, or be empty if that is.
type trial struct {
	name, args, in string
	out, says      string
	status         int
}

func (tt trial) run(t *testing.T) {
	t.Helper()
	t.Run(tt.name, func(t *testing.T) {
		var stdout, stderr strings.Builder
		if status := run(strings.Fields(tt.args), strings.NewReader(tt.in), &stdout, &stderr); status != tt.status {
			t.Errorf("exit status %d, want %d", status, tt.status)
		}
		if !strings.HasPrefix(tt.args, "strip") {
			tt.out = strings.ReplaceAll(tt.out, " ", "\t")
		}
		if diff := cmp.Diff(tt.out, stdout.String()); diff != "" {
			t.Errorf("output (-want +got):\n%s", diff)
		}
		if got := stderr.String(); !strings.Contains(got, tt.says) || tt.says == "" && got != "" {
			t.Errorf("standard error = %q, want %q", got, tt.says)
		}
	})
}

// ev writes an event. Users are @NAME:x, and more holds further members.
func ev(id, sender, eventType, content string, more ...string) string {
	return fmt.Sprintf(`{"event_id":"$%s","sender":"@%s:x","type":%q,"content":%s%s}`+"\n",
		id, sender, eventType, content, strings.Join(append([]string{""}, more...), ","))
}

func member(id, sender, user, membership string, more ...string) string {
	return ev(id, sender, "m.room.member", `{"membership":"`+membership+`"}`, append(more, `"state_key":"@`+user+`:x"`)...)
}

func reaction(id, sender string, more ...string) string {
	return ev(id, sender, "m.reaction", `{"m.relates_to":{"rel_type":"m.annotation","event_id":"$t","key":"+"}}`, more...)
}

func create(sender, content string) string {
	return ev("create", sender, "m.room.create", content, `"state_key":""`)
}

func levels(id, content string, more ...string) string {
	return ev(id, "z", "m.room.power_levels", content, append(more, `"state_key":""`)...)
}

func at(time int) string { return fmt.Sprintf(`"origin_server_ts":%d`, time) }

func list(events ...string) string { return "[" + strings.Join(events, ",") + "]" }

func page(events ...string) string { return `{"chunk":` + list(events...) + "}" }

func TestMembers(t *testing.T) {
	invite, leave := member("1", "b", "a", "invite", at(10)), member("2", "a", "a", "leave", at(20))
	const rejected = "$1 invited @a:x @b:x\n$2 invite-rejected @a:x @a:x\n"
	for _, tt := range []trial{
		{name: "the previous membership comes from earlier in the file", in: invite + leave, out: rejected},
		{name: "prev_content comes first",
			in:  invite + member("2", "a", "a", "leave", `"unsigned":{"prev_content":{"membership":"knock"}}`),
			out: "$1 invited @a:x @b:x\n$2 knock-retracted @a:x @a:x\n"},
		{name: "with neither, a leave is told by its sender",
			in: leave + member("3", "a", "b", "leave"), out: "$2 left @a:x @a:x\n$3 kicked @b:x @a:x\n"},
		{name: "rooms are apart",
			in:  member("1", "b", "a", "invite", `"room_id":"!1"`) + member("2", "a", "a", "leave", `"room_id":"!2"`),
			out: "$1 invited @a:x @b:x\n$2 left @a:x @a:x\n"},
		{name: "an event without room_id is in the file's only room",
			in: member("1", "b", "a", "invite", `"room_id":"!1"`) + leave, out: rejected},
		{name: "among several rooms it is in none of them",
			in:  member("1", "b", "a", "invite", `"room_id":"!1"`) + reaction("r", "a", `"room_id":"!2"`) + leave,
			out: "$1 invited @a:x @b:x\n$2 left @a:x @a:x\n", says: "without room_id (1)"},
		{name: "events that share an ID each count",
			in: member("1", "b", "a", "invite") + member("1", "a", "a", "leave"), out: strings.ReplaceAll(rejected, "$2", "$1")},
		{name: "an event that comes twice keeps its kind", in: invite + leave + invite + leave, out: rejected + rejected},
		{name: "a missing ID is a dash",
			in: `{"type":"m.room.member","sender":"@a:x","state_key":"@a:x","content":{"membership":"join"}}`, out: "- joined @a:x @a:x\n"},
		{name: "an unknown membership is named", in: member("1", "a", "a", "JOIN"), out: "$1 invalid @a:x @a:x\n", says: `unknown membership "JOIN"`},
		{name: "control characters forge no line or field",
			in:  member(`1\n$2\tbanned`, `a\u2028`, `a\u2028`, "join") + member(`\u001b[2J\u0085`, "b", "b", "join"),
			out: `"$1\n$2\tbanned" joined "@a\u2028:x" "@a\u2028:x"` + "\n" + `"$\x1b[2J\u0085" joined @b:x @b:x` + "\n"},

		{name: "a page may be newest first", in: page(leave, invite), out: rejected},
		{name: "or oldest first", in: page(invite, leave), out: rejected},
		{name: "pages may follow each other backwards", in: page(leave) + page(invite) + page(), out: rejected},
		{name: "replaces_state outweighs a wrong clock",
			in: page(member("2", "a", "a", "leave", at(5), `"unsigned":{"replaces_state":"$1"}`), invite), out: rejected},
		{name: "the create event marks the old end",
			in: page(member("2", "a", "a", "leave"), member("1", "b", "a", "invite"), create("b", "{}")), out: rejected},
		{name: "only a page is turned round",
			in: leave + invite, out: "$2 left @a:x @a:x\n$1 invited @a:x @b:x\n", says: "look newest first"},
		{name: "a page's older state gives the previous membership",
			in: `{"state":` + list(invite) + `,"chunk":` + list(leave) + "}", out: "$2 invite-rejected @a:x @a:x\n"},
		{name: "its newer or repeated state does not",
			in: `{"chunk":` + list(leave) + `,"state":` + list(leave, member("3", "b", "a", "ban", at(30))) + "}", out: "$2 left @a:x @a:x\n"},
	} {
		tt.args = "members -"
		tt.run(t)
	}
}

func TestRedact(t *testing.T) {
	const asA = "redact -event $t -as @a:x -with m.annotation -"
	const both, onlyTarget = "$t redact\n$r redact\n", "$t redact\n$r skip cannot-redact-others\n"
	const gone = "$t redact\n$r skip already-redacted\n"
	joined, moderator := member("j", "a", "a", "join"), levels("p", `{"users":{"@a:x":50}}`)
	talk := ev("t", "a", "m.room.message", "{}") + reaction("r", "b")
	room := func(version string) string { return create("z", `{"room_version":"`+version+`"}`) + joined + moderator }
	for _, tt := range []trial{
		{name: "each child has its reason", args: redactPlan + " " + fixture, out: fixtureRedact},
		{name: "flags may follow the file, and -with may be repeated",
			args: "redact -as @ann:example.org " + fixture + " -with m.thread, -event $plan -with x,m.annotation",
			out:  "$plan redact\n$edit skip type-not-requested\n$forged-edit skip type-not-requested\n$like redact\n$frown skip already-redacted\n$thread redact\n"},
		{name: "without -with only the target goes", args: "redact -event $t -as @a:x -", in: room("11") + talk, out: "$t redact\n$r skip type-not-requested\n"},
		{name: "a refused target takes nothing with it",
			args: "redact -event $t -as @b:x -with * -", in: room("11") + member("k", "b", "b", "join") + talk,
			out: "$t skip cannot-redact-others\n$r skip target-not-permitted\n"},
		{name: "the latest levels count", in: room("11") + talk + levels("q", "{}"), out: onlyTarget},
		{name: "the latest membership counts", in: room("11") + talk + member("l", "a", "a", "leave"), out: "$t skip not-joined\n$r skip target-not-permitted\n"},
		{name: "a child in another room is left",
			in:  strings.ReplaceAll(room("11")+ev("t", "a", "m", "{}"), `"sender"`, `"room_id":"!1","sender"`) + reaction("r", "a", `"room_id":"!2"`),
			out: "$t redact\n$r skip other-room\n"},
		{name: "a version 12 create event belongs to the room named after it",
			in:  create("a", `{"room_version":"12"}`) + strings.ReplaceAll(joined+levels("p", "{}")+talk, `"sender"`, `"room_id":"!create","sender"`) + ev("o", "a", "m", "{}", `"room_id":"!2"`),
			out: both},
		{name: "a child that comes twice is listed once", in: room("11") + talk + talk, out: both},

		{name: "up to version 10 a redaction names its target at the top", in: room("10") + talk + ev("x", "b", "m.room.redaction", "{}", `"redacts":"$r"`), out: gone},
		{name: "and not in its content", in: room("10") + talk + ev("x", "b", "m.room.redaction", `{"redacts":"$r"}`), out: both},
		{name: "from version 11 it does", in: room("11") + talk + ev("x", "b", "m.room.redaction", `{"redacts":"$r"}`), out: gone},
		{name: "a later, redacted copy counts", in: room("11") + talk + ev("r", "b", "m.reaction", "{}", `"unsigned":{"redacted_because":{}}`), out: gone},

		{name: "without a create event any level is read",
			in: joined + levels("p", `{"users":{"@a:x":"50"}}`) + talk, out: both, says: "no create event gives the room's version"},
		{name: "-room-version settles it", args: asA + " -room-version 10", in: joined + levels("p", `{"users":{"@a:x":"50"}}`) + talk, out: onlyTarget},
		{name: "without levels the creator has 100", in: create("a", `{"room_version":"11"}`) + joined + talk, out: both, says: "no power levels"},
		{name: "without either, nobody has", in: joined + talk, out: onlyTarget, says: "@a:x did not create it"},
		{name: "a requester without a member event is taken as joined", in: moderator + talk, out: both, says: "assuming that they are joined"},
		{name: "unless the whole history has no trace of them",
			args: "redact -event $t -as @c:x -", in: room("11") + talk, out: "$t skip not-joined\n$r skip target-not-permitted\n", says: "never joined"},
		{name: "a page's state gives the requester's membership", args: asA + " -room-version 11",
			in:  `{"chunk":` + list(reaction("r", "b"), ev("t", "a", "m", "{}"), moderator) + `,"state":` + list(member("l", "z", "a", "ban")) + "}",
			out: "$t skip not-joined\n$r skip target-not-permitted\n"},
		{name: "of events that share the ID, the oldest is the target", in: room("11") + talk + reaction("t", "b"), out: both, says: "different events have the ID $t"},

		{name: "an unknown target is an error", in: room("11"), says: "no event in the file has the event_id $t", status: 1},
		{name: "so is an unknown version", in: room("org.example") + talk, says: `unknown room version "org.example"`, status: 1},
	} {
		if tt.args == "" {
			tt.args = asA
		}
		tt.run(t)
	}
}

func TestStrip(t *testing.T) {
	const aliases = `{"type":"m.room.aliases","content":{"aliases":["#a b:x"],"n":1},"unsigned":{}}`
	const kept, dropped = `{"content":{"aliases":["#a b:x"]},"type":"m.room.aliases"}` + "\n", `{"content":{},"type":"m.room.aliases"}` + "\n"
	deep := strings.Repeat("[", 100_000) + strings.Repeat("]", 100_000)
	for _, tt := range []trial{
		{name: "version 5 keeps aliases", args: "strip -room-version 5 -", in: aliases, out: kept},
		{name: "version 6 does not", args: "strip - -room-version 6", in: aliases, out: dropped},
		{name: "a create event without a version means 1", args: "strip -",
			in:  `{"type":"m.room.create","state_key":""}` + aliases,
			out: `{"content":{},"state_key":"","type":"m.room.create"}` + "\n" + kept},
		{name: "unless it was redacted", args: "strip -",
			in: `{"type":"m.room.create","state_key":"","unsigned":{"redacted_because":{}}}`, says: "give it with -room-version", status: 1},
		{name: "the version is never guessed", args: "strip -", in: aliases, says: "give it with -room-version", status: 1},
		{name: "a page keeps its order, and its state is not printed", args: "strip -room-version 11 -",
			in:  `{"chunk":[{"type":"b",` + at(2) + `},{"type":"a",` + at(1) + `}],"state":[{"type":"c"}]}`,
			out: `{"content":{},` + at(2) + `,"type":"b"}` + "\n" + `{"content":{},` + at(1) + `,"type":"a"}` + "\n"},
		{name: "an event takes one line, for any reader", args: "strip -room-version 11 -",
			in:  "{\"type\":\"a\u2028\u0085\",\"hashes\": {\r\n\t\"\\\\\": \"\\\" é\" ,\n \"n\": 1e400 }}",
			out: `{"content":{},"hashes":{"\\":"\" é","n":1e400},"type":"a\u2028\u0085"}` + "\n"},
		{name: "no depth is too much", args: "strip -room-version 11 -",
			in: page(`{"type":"a","content":{"x":` + deep + `},"hashes":` + deep + "}"), out: `{"content":{},"hashes":` + deep + `,"type":"a"}` + "\n"},
	} {
		tt.run(t)
	}
}

func TestUsage(t *testing.T) {
	for args, says := range map[string]string{
		"":                           "no command",
		"erase -":                    `unknown command "erase"`,
		"members":                    "takes one FILE, not 0",
		"members a b":                "takes one FILE, not 2",
		"members -as @a:x -":         "not defined: -as",
		"redact -event $t -":         "needs -event and -as",
		"redact -event t -as @a:x -": "the event ID must be '$'",
		"redact -event $t -as ann -": "the user ID must be '@'",
		"redact -descendants 9 -":    "a whole number from 0 to 8",
		"redact -descendants -1 -":   "a whole number from 0 to 8",
		"strip -room-version 13 -":   `unknown room version "13"`,
	} {
		trial{name: says, args: args, says: says, status: 2}.run(t)
	}
	trial{name: "a missing file is named", args: "members testdata/absent", says: "testdata/absent", status: 1}.run(t)

	var help strings.Builder
	if status := run([]string{"redact", "-h"}, nil, &help, io.Discard); status != 0 || help.String() != usage {
		t.Errorf("-h gave status %d and %q", status, help.String())
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("disk full") }

func TestAFailedWriteIsAnError(t *testing.T) {
	var stderr strings.Builder
	if status := run([]string{"members", fixture}, nil, fullDisk{}, &stderr); status != 1 || !strings.Contains(stderr.String(), "disk full") {
		t.Errorf("status %d, standard error %q", status, stderr.String())
	}
}
