package syncdelta_test

import (
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/syncdelta"
)

func Example() {
	response := []byte(`{"account_data":{"events":[{"type":"a","content":{}},{"type":"b","content":{"n":1}}]}}`)
	initial, err := syncdelta.Filter(response, syncdelta.Request{Initial: true})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(initial))
	// Output: {"account_data":{"events":[{"type":"b","content":{"n":1}}]}}
}

// expand keeps the tables short.
var expand = strings.NewReplacer(
	"GONE", `{"type":"t","content":{ }}`,
	"SET", `{"type":"t","content":{"a":null}}`,
	"OTHER", `{"content":{"b":{}},"type":"u"}`,
	"LEAVE", `{"type":"m.room.member","state_key":"@me:hs","content":{"membership":"leave"}}`,
	"THEIRS", `{"type":"m.room.member","state_key":"@you:hs","content":{"membership":"join"}}`,
	"MESSAGE", `{"type":"m.room.message","content":{}}`,
).Replace

func TestFilter(t *testing.T) {
	data := func(events string) string { return `"account_data":{"events":[` + events + `]}` }
	rooms := func(section, body string) string { return `{"rooms":{"` + section + `":{` + body + `}}}` }
	extension := func(body string) string { return `"extensions":{"account_data":{` + body + `}}` }
	initial, incremental := syncdelta.Request{Initial: true}, syncdelta.Request{}
	slidingInitial, sliding := syncdelta.Request{Initial: true, Sliding: true}, syncdelta.Request{Sliding: true}
	const same = ""
	for _, tc := range []struct {
		name     string
		req      syncdelta.Request
		in, want string
	}{
		{"an initial sync has no global tombstone", initial, `{` + data("GONE, OTHER") + `}`, `{` + data(" OTHER") + `}`},
		{"nor one in a joined room", initial, rooms("join", `"!r":{`+data("GONE")+`}`), rooms("join", `"!r":{`+data("")+`}`)},
		{"nor one in a left room", initial, rooms("leave", `"!r":{`+data("OTHER,GONE")+`}`), rooms("leave", `"!r":{`+data("OTHER")+`}`)},
		{"a null value is data", initial, `{` + data("SET") + `}`, same},
		{"empty content elsewhere is no tombstone", initial, rooms("join", `"!r":{"timeline":{"events":[MESSAGE]},"state":{"events":[GONE]}}`), same},
		{"escaped keys are the same keys", initial, `{"account\u005fdata":{"events":[{"c\u006fntent":{}}]}}`, `{"account\u005fdata":{"events":[]}}`},
		{"an incremental sync keeps tombstones", incremental, `{` + data("GONE") + `,` + rooms("join", `"!r":{`+data("GONE")+`}`)[1:], same},
		{"changes collapse to the last", incremental, `{` + data("SET,OTHER,GONE") + `}`, `{` + data("OTHER,GONE") + `}`},
		{"so a deleted value cannot resurface", initial, `{` + data("SET,GONE") + `}`, `{` + data("") + `}`},
		{"and one that was set again stays", initial, `{` + data("GONE,SET") + `}`, `{` + data("SET") + `}`},
		{"odd shapes pass", initial, `{"account_data":[],"rooms":{"join":{"!r":7},"leave":null}}`, same},

		{"an initial sync has no forgotten room", initial, rooms("leave", `"!forgotten":{},"!r":{}`), rooms("leave", `"!r":{}`)},
		{"not even from a lagging host", initial, rooms("join", `"!forgotten":{"timeline":{"events":[MESSAGE]}}`), rooms("join", "")},
		{"an incremental sync has its leave and no history", incremental,
			rooms("leave", `"!forgotten":{"state":{"events":[THEIRS]},"timeline":{"events":[MESSAGE,LEAVE],"limited":true},`+data("SET,GONE")+`}`),
			rooms("leave", `"!forgotten":{"state":{"events":[]},"timeline":{"events":[LEAVE],"limited":true},`+data("")+`}`)},
		{"a room that is only left keeps its history", incremental, rooms("leave", `"!r":{"timeline":{"events":[MESSAGE,LEAVE]}}`), same},
		{"account data does not bring a forgotten room back", incremental, rooms("join", `"!forgotten":{`+data("SET")+`}`), rooms("join", "")},

		{"a first sliding sync has no tombstone", slidingInitial,
			`{` + extension(`"global":[GONE],"rooms":{"!r":[GONE,OTHER]}`) + `}`, `{` + extension(`"global":[],"rooms":{"!r":[OTHER]}`) + `}`},
		{"later only a room sent for the first time has none", sliding,
			`{` + extension(`"global":[GONE],"rooms":{"!new":[GONE],"!old":[GONE]}`) + `,"rooms":{"!new":{"initial":true},"!old":{"initial":"true"}}}`,
			`{` + extension(`"global":[GONE],"rooms":{"!new":[],"!old":[GONE]}`) + `,"rooms":{"!new":{"initial":true},"!old":{"initial":"true"}}}`},
		{"a first sliding sync has no forgotten room", slidingInitial,
			`{"rooms":{"!forgotten":{}},` + extension(`"rooms":{"!forgotten":[SET]}`) + `}`, `{"rooms":{},` + extension(`"rooms":{}`) + `}`},
		{"nor is one sent for the first time later", sliding, `{"rooms":{"!forgotten":{"initial":true,"name":"n"}}}`, `{"rooms":{}}`},
		{"nor are its receipts and typing", sliding,
			`{"extensions":{"receipts":{"rooms":{"!forgotten":{"type":"m.receipt"},"!r":{"type":"m.receipt"}}},"typing":{"rooms":{"!forgotten":{"type":"m.typing"}}}}}`,
			`{"extensions":{"receipts":{"rooms":{"!r":{"type":"m.receipt"}}},"typing":{"rooms":{}}}}`},
		{"a later one has its leave", sliding,
			`{"rooms":{"!forgotten":{"timeline":[MESSAGE,LEAVE],"required_state":[THEIRS]}}}`, `{"rooms":{"!forgotten":{"timeline":[LEAVE],"required_state":[]}}}`},
	} {
		t.Run(tc.name, func(t *testing.T) {
			tc.req.User = "@me:hs"
			tc.req.Forgotten = func(rooms []matrix.RoomID) ([]matrix.RoomID, error) {
				return slices.DeleteFunc(rooms, func(id matrix.RoomID) bool { return id != "!forgotten" }), nil
			}
			in := []byte(expand(tc.in))
			got, err := syncdelta.Filter(in, tc.req)
			if err != nil {
				t.Fatal(err)
			}
			if tc.want == same && &got[0] != &in[0] || tc.want != same && string(got) != expand(tc.want) {
				t.Errorf("got  %s\nwant %s", got, expand(tc.want))
			}
		})
	}
}

func TestFilterFailsRatherThanGuess(t *testing.T) {
	for _, response := range []string{``, `[]`, `{"rooms":{"join":{}}`, `{"x":tru}`} {
		if got, err := syncdelta.Filter([]byte(response), syncdelta.Request{}); err == nil {
			t.Errorf("%q gave %s", response, got)
		}
	}
	down := errors.New("down")
	req := syncdelta.Request{Initial: true, Forgotten: func([]matrix.RoomID) ([]matrix.RoomID, error) { return nil, down }}
	if _, err := syncdelta.Filter([]byte(`{"rooms":{"leave":{"!r":{}}}}`), req); !errors.Is(err, down) {
		t.Errorf("got %v", err)
	}
}

func entry(room matrix.RoomID, dataType, content string) accountdata.Entry {
	return accountdata.Entry{Key: accountdata.Key{Room: room, Type: dataType}, Content: []byte(content)}
}

func TestEntries(t *testing.T) {
	changes := []accountdata.Entry{entry("", "a", `{"n":1}`), entry("!r", "a", `{}`), entry("", "a", `{ }`), entry("!r", "a", `{"n":2}`)}
	if diff := cmp.Diff(changes[2:], syncdelta.Entries(changes, false)); diff != "" {
		t.Errorf("incremental: %s", diff)
	}
	if diff := cmp.Diff(changes[3:], syncdelta.Entries(changes, true)); diff != "" {
		t.Errorf("initial: %s", diff)
	}
}

func TestReplicaAppliesSlidingSync(t *testing.T) {
	var replica syncdelta.Replica
	for _, response := range []string{
		`{"extensions":{"account_data":{"global":[SET,OTHER],"rooms":{"!a":[SET],"!b":[SET]}}}}`,
		`{"extensions":{"account_data":{"global":[GONE],"rooms":{"!a":[OTHER]}}},"rooms":{"!a":{"initial":true}}}`,
	} {
		if err := replica.Apply([]byte(expand(response)), syncdelta.Request{Sliding: true}); err != nil {
			t.Fatal(err)
		}
	}
	if err := replica.Apply([]byte(`{"broken`), syncdelta.Request{Initial: true}); err == nil {
		t.Error("a broken response was applied")
	}
	want := []accountdata.Entry{entry("", "u", `{"b":{}}`), entry("!a", "u", `{"b":{}}`), entry("!b", "t", `{"a":null}`)}
	if diff := cmp.Diff(want, replica.Entries()); diff != "" {
		t.Error(diff)
	}
}

func TestDeltasFromAnyTokenEqualAnInitialSync(t *testing.T) {
	type device struct {
		syncdelta.Replica
		since string
	}
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Membership.AutoForget = true
		r.Restart()
		random := rand.New(rand.NewPCG(3391, 4267))
		rooms := []matrix.RoomID{r.Room(memrig.Bob, memrig.Alice), r.Room(memrig.Bob, memrig.Alice)}
		sync := func(d *device) *device {
			response := r.Do(memrig.Alice, "GET", memrig.Path("sync")+"?since="+d.since, "").OK()
			r.Must(d.Apply(response.Body.Bytes(), syncdelta.Request{Initial: d.since == ""}))
			d.since = response.Get("next_batch").Str
			return d
		}
		var devices []*device
		for step := range 300 {
			room, dataType := rooms[random.IntN(2)], fmt.Sprint("t", random.IntN(3))
			path := []string{memrig.Path("user", memrig.Alice, "account_data", dataType), memrig.Path("user", memrig.Alice, "rooms", room, "account_data", dataType)}[random.IntN(2)]
			switch n := random.IntN(10); {
			case n < 5:
				r.Do(memrig.Alice, "PUT", path, fmt.Sprintf(`{"n":%d}`, step)).OK()
			case n < 9:
				r.Do(memrig.Alice, "DELETE", path, "").OK()
			case r.Member(room, memrig.Alice).Membership() == matrix.Join:
				r.Leave(room, memrig.Alice)
			default:
				r.Join(room, memrig.Alice)
			}
			fresh := sync(&device{Replica: syncdelta.Replica{AutoForget: true}})
			devices = append(devices, fresh)
			if diff := cmp.Diff(fresh.Entries(), sync(devices[random.IntN(len(devices))]).Entries()); diff != "" {
				t.Fatalf("step %d: %s", step, diff)
			}
		}
	})
}
