package peers

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// A corpus makes the same made-up events on every run.
type corpus struct{ random *rand.ChaCha8 }

func newCorpus() corpus { return corpus{rand.NewChaCha8([32]byte{})} }

func (c corpus) base64(encoding *base64.Encoding, size int) string {
	b := make([]byte, size)
	_, _ = c.random.Read(b)
	return encoding.EncodeToString(b)
}

func (c corpus) opaque(size int) string { return c.base64(base64.RawStdEncoding, size) }
func (c corpus) eventID() string        { return "$" + c.base64(base64.RawURLEncoding, 32) }
func (c corpus) roomID() string         { return "!" + c.base64(base64.RawURLEncoding, 13) + ":example.org" }

func (c corpus) user() string {
	n := c.random.Uint64() % 200
	return fmt.Sprintf("@gardener%d:%s", n, []string{"example.org", "chat.example.net"}[n%2])
}

// A draft is what differs between kinds of event.
type draft struct {
	eventType, content, sender string
	stateKey                   *string
}

func (c corpus) text() draft {
	return draft{eventType: "m.room.message", sender: c.user(), content: `{"body":"The \"early\" tomatoes are in; who has canes to spare for Saturday?",` +
		`"format":"org.matrix.custom.html","formatted_body":"The \"early\" tomatoes are in; who has <b>canes</b> to spare for Saturday?","m.mentions":{},"msgtype":"m.text"}`}
}

func (c corpus) edit() draft {
	return draft{eventType: "m.room.message", sender: c.user(), content: `{"body":"* Sunday, I mean, by the café gate","m.mentions":{},` +
		`"m.new_content":{"body":"Sunday, I mean, by the café gate","m.mentions":{},"msgtype":"m.text"},` +
		`"m.relates_to":{"event_id":"` + c.eventID() + `","rel_type":"m.replace"},"msgtype":"m.text"}`}
}

func (c corpus) reaction() draft {
	return draft{eventType: "m.reaction", sender: c.user(), content: `{"m.relates_to":{"event_id":"` + c.eventID() + `","key":"👍","rel_type":"m.annotation"}}`}
}

func (c corpus) encrypted() draft {
	return draft{eventType: "m.room.encrypted", sender: c.user(), content: fmt.Sprintf(
		`{"algorithm":"m.megolm.v1.aes-sha2","ciphertext":%q,"device_id":"QHZKDWMVRT","m.relates_to":{"event_id":%q,"is_falling_back":true,`+
			`"m.in_reply_to":{"event_id":%q},"rel_type":"m.thread"},"sender_key":%q,"session_id":%q}`,
		c.opaque(320), c.eventID(), c.eventID(), c.opaque(32), c.opaque(32))}
}

func (c corpus) member() draft {
	user := c.user()
	return draft{eventType: "m.room.member", sender: user, stateKey: &user,
		content: `{"avatar_url":"mxc://example.org/` + c.base64(base64.RawURLEncoding, 18) + `","displayname":"A Gardener","membership":"join"}`}
}

func (c corpus) powerLevels() draft {
	users := make([]string, 100)
	for i := range users {
		users[i] = fmt.Sprintf(`"@moderator%02d:example.org":%d`, i, 50+i%2*50)
	}
	return draft{eventType: "m.room.power_levels", sender: c.user(), stateKey: new(""), content: `{"ban":50,"events":{"m.room.avatar":50,` +
		`"m.room.encryption":100,"m.room.history_visibility":100,"m.room.name":50,"m.room.power_levels":100,"m.room.tombstone":100},` +
		`"events_default":0,"invite":0,"kick":50,"notifications":{"room":50},"redact":50,"state_default":50,` +
		`"users":{` + strings.Join(users, ",") + `},"users_default":0}`}
}

func (d draft) stateMember() string {
	if d.stateKey == nil {
		return ""
	}
	return fmt.Sprintf(`"state_key":%q,`, *d.stateKey)
}

// stored writes an event as a server keeps it in room version 10.
func (c corpus) stored(d draft) []byte {
	return fmt.Appendf(nil, `{"auth_events":[%q,%q,%q],"content":%s,"depth":48213,"hashes":{"sha256":%q},"origin":"example.org",`+
		`"origin_server_ts":1767225600123,"prev_events":[%q],"room_id":%q,"sender":%q,"signatures":{"example.org":{"ed25519:a_Kfqe":%q}},`+
		`%s"type":%q,"unsigned":{"age_ts":1767225600123}}`,
		c.eventID(), c.eventID(), c.eventID(), d.content, c.opaque(32), c.eventID(), c.roomID(), d.sender, c.opaque(64), d.stateMember(), d.eventType)
}

// served writes an event as /sync shows it.
func (c corpus) served(drafts ...draft) string {
	events := make([]string, len(drafts))
	for i, d := range drafts {
		events[i] = fmt.Sprintf(`{"content":%s,"event_id":%q,"origin_server_ts":1767225600123,"sender":%q,%s"type":%q,"unsigned":{"age":73512,"membership":"join"}}`,
			d.content, c.eventID(), d.sender, d.stateMember(), d.eventType)
	}
	return strings.Join(events, ",")
}

// storedMix returns one event of each kind, and their total size. One operation
// of a benchmark handles them all.
func storedMix() (events [][]byte, size int64) {
	c := newCorpus()
	for _, d := range []draft{c.text(), c.edit(), c.reaction(), c.encrypted(), c.member(), c.powerLevels()} {
		event := c.stored(d)
		events, size = append(events, event), size+int64(len(event))
	}
	return events, size
}

// initialSync returns a /sync response of at least size bytes. With tombstones,
// its global account data and every tenth room's hold one.
func initialSync(size int, tombstones bool) []byte {
	c := newCorpus()
	tombstone := func(n int) string {
		if tombstones && n%10 == 0 {
			return `{"content":{},"type":"org.example.draft"},`
		}
		return ""
	}
	out := fmt.Appendf(nil, `{"account_data":{"events":[%s{"content":{"ignored_users":{%q:{}}},"type":"m.ignored_user_list"}]},`+
		`"next_batch":"s72595_4483_1934","rooms":{"join":{`, tombstone(0), c.user())
	for n := 0; len(out) < size; n++ {
		if n > 0 {
			out = append(out, ',')
		}
		state := c.served(c.powerLevels(), c.member(), c.member(), c.member(), c.member(), c.member())
		timeline := c.served(c.text(), c.text(), c.edit(), c.reaction(), c.encrypted(), c.encrypted(), c.member(), c.text(), c.reaction(), c.encrypted())
		out = fmt.Appendf(out, `%q:{"account_data":{"events":[{"content":{"event_id":%q},"type":"m.fully_read"},%s`+
			`{"content":{"tags":{"m.favourite":{"order":0.5}}},"type":"m.tag"}]},"ephemeral":{"events":[]},"state":{"events":[%s]},`+
			`"timeline":{"events":[%s],"limited":true,"prev_batch":"t4821-72595"},"unread_notifications":{"highlight_count":0,"notification_count":3}}`,
			c.roomID(), c.eventID(), tombstone(n), state, timeline)
	}
	return append(out, "}}}"...)
}

// A tree is a JSON object as encoding/json decodes it without a type.
type tree = map[string]any

func decode(tb testing.TB, doc []byte) (t tree) {
	tb.Helper()
	if err := json.Unmarshal(doc, &t); err != nil {
		tb.Fatal(err)
	}
	return t
}

// child returns the object at key, or nil.
func child(t tree, key string) tree {
	object, _ := t[key].(tree)
	return object
}
