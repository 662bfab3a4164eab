package redaction_test

import (
	"slices"
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func TestParseRequestUnitesBothSpellings(t *testing.T) {
	for body, want := range map[string][]string{
		``:                                 nil,
		`{"with_rel_types":null}`:          nil,
		`{"with_rel_types":[]}`:            nil,
		`{"With_Rel_Types":["a"]}`:         nil,
		`{"with_rel_types":["b","a","b"]}`: {"a", "b"},
		`{"org.matrix.msc3912.with_relations":["a"]}`:                        {"a"},
		`{"with_rel_types":["b"],"org.matrix.msc3912.with_relations":["a"]}`: {"a", "b"},
		`{"with_rel_types":["a"],"with_rel_typ\u0065s":["b"]}`:               {"b"},
	} {
		if req, err := redaction.ParseRequest([]byte(body), matrix.Limits{}); err != nil || !slices.Equal(req.RelTypes, want) {
			t.Errorf("%s: got %q, %v", body, req.RelTypes, err)
		}
	}
}

func TestWhichChildrenCount(t *testing.T) {
	relation := func(relType, parent, more string) []byte {
		return []byte(`{"m.relates_to":{"rel_type":"` + relType + `","event_id":"` + parent + `"` + more + `}`)
	}
	edit, reaction, thread := relation("m.replace", "$p", `},"m.new_content":{}`), relation("m.annotation", "$p", `,"key":""}`), relation("m.thread", "$p", "}")
	reference, reply := relation("m.reference", "$p", "}"), []byte(`{"m.relates_to":{"m.in_reply_to":{"event_id":"$p"}}}`)
	type event = matrix.Event
	for _, tc := range []struct {
		name          string
		parent, child event
		want          redaction.Skip
	}{
		{"an edit", event{}, event{Content: edit}, ""},
		{"an edit of a thread reply", event{Content: thread}, event{Content: edit}, ""},
		{"an edit by someone else", event{}, event{Content: edit, Sender: memrig.Bob}, redaction.SkipEditSender},
		{"an edit of another type", event{}, event{Content: edit, Type: "m.sticker"}, redaction.SkipEditType},
		{"an edit with a state key", event{}, event{Content: edit, StateKey: new("")}, redaction.SkipEditState},
		{"an edit of a state event", event{StateKey: new("")}, event{Content: edit}, redaction.SkipEditState},
		{"an edit of an edit", event{Content: edit}, event{Content: edit}, redaction.SkipNested},
		{"an edit without new content", event{}, event{Content: relation("m.replace", "$p", `},"m.new_content":"x"`)}, redaction.SkipEditContent},
		{"an encrypted edit", event{Type: "m.room.encrypted"}, event{Type: "m.room.encrypted", Content: relation("m.replace", "$p", "}")}, ""},
		{"a reaction", event{Content: thread}, event{Content: reaction, Sender: memrig.Bob}, ""},
		{"a reaction without a key", event{}, event{Content: relation("m.annotation", "$p", `,"key":1}`)}, redaction.SkipNoKey},
		{"a reaction to a reaction", event{Content: reaction}, event{Content: reaction}, redaction.SkipNested},
		{"a reaction to an edit", event{Content: edit}, event{Content: reaction}, redaction.SkipNested},
		{"a thread on a plain reply", event{Content: reply}, event{Content: thread}, ""},
		{"a thread on a relation", event{Content: reference}, event{Content: thread}, redaction.SkipNested},
		{"any other type", event{Content: edit}, event{Content: relation("org.example", "$p", "}")}, ""},
		{"a state event", event{}, event{Content: reference, Type: "m.room.topic", StateKey: new("")}, ""},
		{"a create event", event{}, event{Content: reference, Type: "m.room.create", StateKey: new("")}, redaction.SkipProtected},
		{"a server ACL", event{}, event{Content: reference, Type: "m.room.server_acl", StateKey: new("")}, redaction.SkipProtected},
		{"a reply", event{}, event{Content: reply}, redaction.SkipUnrelated},
		{"another parent's child", event{}, event{Content: relation("m.thread", "$q", "}")}, redaction.SkipUnrelated},
		{"a child in another room", event{}, event{Content: thread, Room: "!other"}, redaction.SkipOtherRoom},
		{"a redacted child", event{}, event{Content: thread, Redacted: true}, redaction.SkipRedacted},
	} {
		tc.parent.ID, tc.child.ID = "$p", "$c"
		if got := redaction.NewOrder(redaction.Request{RelTypes: []string{"x", "*"}}, tc.parent).Check(tc.child); got != tc.want {
			t.Errorf("%s: got %q, want %q", tc.name, got, tc.want)
		}
	}
	edits := redaction.NewOrder(redaction.Request{RelTypes: []string{"m.replace", "m.*"}}, event{ID: "$p"})
	if got := edits.Check(event{Content: thread}); got != redaction.SkipType {
		t.Errorf("a type that is not listed: got %q", got)
	}
}

func TestPermission(t *testing.T) {
	const notJoined, mute, weak = redaction.SkipNotJoined, redaction.SkipSendLevel, redaction.SkipRedactLevel
	for _, tc := range []struct {
		name, membership, levels string
		own, neighbours          redaction.Skip
	}{
		{"sharing a server gives nothing", "join", `{}`, "", weak},
		{"a level equal to redact is enough", "join", `{"users":{"@bob:example.org":50}}`, "", ""},
		{"one below is not", "join", `{"users":{"@bob:example.org":49}}`, "", weak},
		{"the level may come from users_default", "join", `{"users_default":20,"redact":20}`, "", ""},
		{"the redaction event has a level too", "join", `{"users_default":50,"events":{"m.room.redaction":51}}`, mute, mute},
		{"which falls back on events_default", "join", `{"events_default":1}`, mute, mute},
		{"only if events lacks it", "join", `{"events_default":1,"events":{"m.room.redaction":0}}`, "", weak},
		{"a moderator who left may do nothing", "leave", `{"users_default":100}`, notJoined, notJoined},
		{"nor may one who is invited", "invite", `{"users_default":100}`, notJoined, notJoined},
	} {
		p, err := redaction.NewPermission(matrix.State{Version: version(t, 11), Events: []matrix.Event{
			{Type: matrix.TypePowerLevels, StateKey: new(""), Content: []byte(tc.levels)},
			{Type: matrix.TypeMember, StateKey: new(string(memrig.Bob)), Content: []byte(`{"membership":"` + tc.membership + `"}`)},
		}}, memrig.Bob)
		own, neighbours := p.Check(matrix.Event{Sender: memrig.Bob}), p.Check(matrix.Event{Sender: memrig.Carol})
		if err != nil || own != tc.own || neighbours != tc.neighbours {
			t.Errorf("%s: got %q and %q, %v", tc.name, own, neighbours, err)
		}
	}
}
