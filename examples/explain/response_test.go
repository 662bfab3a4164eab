package main

import (
	"fmt"
	"testing"
)

func section(events ...string) string { return `{"events":` + list(events...) + "}" }

func sync(name, rooms string) string {
	return `{"next_batch":"s1","presence":` + section(`{"type":"m.presence"}`) + `,"rooms":{"` + name + `":{` + rooms + "}}}"
}

func related(id, sender, relType, parent string, more ...string) string {
	content := fmt.Sprintf(`{"m.new_content":{},"m.relates_to":{"rel_type":%q,"event_id":"$%s","key":"+"}}`, relType, parent)
	return ev(id, sender, "m.room.message", content, more...)
}

func TestResponses(t *testing.T) {
	const members, asA = "members -", "redact -event $t -as @a:x -with * -"
	const both, onlyTarget = "$t redact\n$r redact\n", "$t redact\n$r skip cannot-redact-others\n"
	invite, leave := member("1", "b", "a", "invite", at(10)), member("2", "a", "a", "leave", at(20))
	made, joined := create("z", `{"room_version":"11"}`), member("j", "a", "a", "join", at(2))
	moderator, demoted := levels("p", `{"users":{"@a:x":50}}`, at(3)), levels("q", "{}", at(9))
	target, like := ev("t", "a", "m.room.message", "{}", at(4)), reaction("r", "b", at(5))
	for _, tt := range []trial{
		{name: "the rooms of a sync are apart", args: members,
			in:  sync("join", `"!1":{"timeline":`+section(invite)+`},"!2":{"timeline":`+section(leave)+"}"),
			out: "$1 invited @a:x @b:x\n$2 left @a:x @a:x\n"},
		{name: "each has its own levels", args: asA,
			in:  sync("join", `"!1":{"state":`+section(made, joined, moderator)+`,"timeline":`+section(target, like)+`},"!2":{"state":`+section(demoted)+"}"),
			out: both},
		{name: "and its own version, and only room events are printed", args: "strip -",
			in: sync("join", `"!1":{"timeline":`+section(`{"type":"m.room.create","state_key":"","content":{"room_version":"11"}}`)+`,"ephemeral":`+section(`{"type":"m.typing"}`)+
				`},"!2":{"state":`+section(`{"type":"m.room.create","state_key":"","content":{"room_version":"10"}}`)+"}"),
			out: `{"content":{"room_version":"11"},"state_key":"","type":"m.room.create"}` + "\n" + `{"content":{},"state_key":"","type":"m.room.create"}` + "\n"},
		{name: "syncs follow each other", args: members,
			in:  sync("invite", `"!1":{"invite_state":`+section(invite)+"}") + `{"next_batch":"s2"}` + sync("leave", `"!1":{"timeline":`+section(leave)+"}"),
			out: "$1 invited @a:x @b:x\n$2 invite-rejected @a:x @a:x\n"},
		{name: "a room is left before it is offered again", args: members,
			in:  `{"rooms":{"invite":{"!1":{"invite_state":` + section(invite) + `}},"leave":{"!1":{"timeline":` + section(leave) + "}}}}",
			out: "$2 left @a:x @a:x\n$1 invited @a:x @b:x\n"},
		{name: "state_after overrules the timeline", args: asA,
			in:  sync("join", `"!1":{"state_after":`+section(made, joined, levels("q", "{}"))+`,"timeline":`+section(moderator, target, like)+"}"),
			out: onlyTarget},
		{name: "a sync may leave out members", args: "redact -event $t -as @c:x -with * -",
			in:  sync("join", `"!1":{"state":`+section(made, levels("p", `{"users":{"@c:x":50}}`))+`,"timeline":`+section(target, like)+"}"),
			out: both, says: "assuming that they are joined"},
		{name: "sliding sync has other names for the timeline and for an invite's state", args: members,
			in:  `{"rooms":{"!1":{"stripped_state":` + list(invite) + `}}}{"rooms":{"!1":{"timeline_events":` + list(leave) + "}}}",
			out: "$1 invited @a:x @b:x\n$2 invite-rejected @a:x @a:x\n"},
		{name: "a sync without news", args: members, in: `{"next_batch":"s1"}`, says: "holds no events"},

		{name: "the events before a context are newest first", args: members,
			in:  `{"events_before":` + list(member("2", "a", "a", "leave"), member("1", "b", "a", "invite")) + `,"event":` + target + "}",
			out: "$1 invited @a:x @b:x\n$2 invite-rejected @a:x @a:x\n"},
		{name: "strip keeps them as in the file", args: "strip -room-version 11 -",
			in:  `{"event":{"type":"c"},"events_before":[{"type":"b"},{"type":"a"}],"state":[{"type":"s"}]}`,
			out: `{"content":{},"type":"c"}` + "\n" + `{"content":{},"type":"b"}` + "\n" + `{"content":{},"type":"a"}` + "\n"},
		{name: "a context's state gives the levels", args: asA,
			in: `{"event":` + target + `,"events_after":` + list(like) + `,"state":` + list(moderator, made, joined) + "}", out: both},

		{name: "/state is in no order", args: members,
			in: list(member("3", "b", "b", "join", at(30)), leave, made), out: "$2 left @a:x @a:x\n$3 joined @b:x @b:x\n"},
		{name: "it may be wrapped", args: members, in: `{"state":` + list(leave) + "}", out: "$2 left @a:x @a:x\n"},
		{name: "it outlasts an older timeline that follows it in the file", args: asA,
			in: list(demoted, joined, made) + page(like, target, moderator), out: onlyTarget},

		{name: "/relations may bring the parent", args: asA,
			in: list(made, joined, moderator) + `{"chunk":` + list(like) + `,"original_event":` + ev("t", "b", "m", "{}") + "}", out: both},
		{name: "or the parent is assumed", args: asA,
			in:  list(made, joined, moderator) + `{"next_batch":"n","chunk":` + list(related("f", "b", "m.replace", "t", at(7)), related("e", "a", "m.replace", "t", at(6)), like) + "}",
			out: both + "$e redact\n$f skip edit-by-other-sender\n", says: "assuming that it is an m.room.message of @a:x"},
	} {
		tt.run(t)
	}
}

func TestDescendants(t *testing.T) {
	in := create("z", `{"room_version":"11"}`) + member("j", "a", "a", "join") + levels("p", "{}") +
		related("t", "a", "m.reference", "deep") + // a ring
		related("ref", "a", "m.reference", "t") + related("theirs", "b", "m.reference", "t") + related("edit", "a", "m.replace", "t") +
		related("like", "a", "m.annotation", "ref") + related("spared", "a", "m.annotation", "theirs") +
		related("nested", "a", "m.annotation", "like") + related("deep", "a", "m.reference", "like")
	const children = "$t redact\n$ref redact\n$theirs skip cannot-redact-others\n$edit skip type-not-requested\n"
	const all = children + "$like redact\n$nested skip parent-is-a-relation\n$deep redact\n"
	for n, out := range map[string]string{"0": children, "1": children + "$like redact\n", "2": all, "8": all} {
		trial{name: n, args: "redact -event $t -as @a:x -with m.reference - -descendants " + n, in: in, out: out}.run(t)
	}
}
