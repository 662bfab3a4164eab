package lethetest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// TestAccountDataStore checks that a host's own table keeps the contract of
// [accountdata.Store], and that the host's sync shows each write and deletion.
// It needs the fixture's NewUser, NewRoom and Sync.
func TestAccountDataStore(t testing.TB, store accountdata.Store, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Sync")
	run(t, "accountdata.Store", tableRules(store, f), syncRules(store, f))
}

// TestAccountDataLog checks that log keeps the contract of [accountdata.Log],
// and so of [accountdata.Store]. It prunes every tombstone in log.
func TestAccountDataLog(t testing.TB, log accountdata.Log) {
	t.Helper()
	invented := Fixture{
		NewUser: func() User { return User{ID: someUser()} },
		NewRoom: func(matrix.UserID) matrix.RoomID { return someRoom() },
	}
	run(t, "accountdata.Log", tableRules(log, invented), logRules(log))
}

const (
	tombstone = "{}"

	// ourTypes sets the suite's data apart from what a host gives each account.
	ourTypes = "org.example."
)

// A record is an entry whose content a failure shows as text.
type record struct {
	accountdata.Key
	Content string
}

func dataKey(user matrix.UserID, room matrix.RoomID, name string) accountdata.Key {
	return accountdata.Key{User: user, Room: room, Type: ourTypes + name}
}

func putData(ctx context.Context, s accountdata.Store, key accountdata.Key, content string) record {
	succeed(s.PutAccountData(ctx, accountdata.Entry{Key: key, Content: []byte(content)}))
	return record{key, content}
}

func records(entries []accountdata.Entry) (all []record) {
	for _, e := range entries {
		if strings.HasPrefix(e.Type, ourTypes) {
			all = append(all, record{e.Key, string(e.Content)})
		}
	}
	return all
}

func tableRules(s accountdata.Store, f Fixture) []rule {
	holds := func(ctx context.Context, want record) {
		equal(fmt.Sprintf("AccountData(%+v)", want.Key), string(result(s.AccountData(ctx, want.Key))), want.Content)
	}
	lists := func(ctx context.Context, user matrix.UserID, want ...record) {
		got := slices.DeleteFunc(records(collect(s.AllAccountData(ctx, user))), func(r record) bool { return r.Content == tombstone })
		sameSet("AllAccountData", got, want, func(r record) string { return printed(r.Key) })
	}
	return []rule{
		{"a key that was never put holds nil, without an error", func(ctx context.Context) {
			user := f.NewUser().ID
			holds(ctx, record{Key: dataKey(user, "", "none")})
			holds(ctx, record{Key: dataKey(user, f.NewRoom(user), "none")})
			lists(ctx, user)
		}},
		{`content comes back byte for byte, \u0000 included`, func(ctx context.Context) {
			user := f.NewUser().ID
			key := dataKey(user, "", "exact")
			for _, content := range []string{
				`{"nul":"a\u0000b"}`, `{"z":1, "a" : [ ],"z":2}`, `{"n":[1.0,1e2,-0,12345678901234567890123]}`,
				`{"s":"<é\u00e9\/😀\ud83d'\\>"}`, `{"long":"` + strings.Repeat("x", 1<<17) + `"}`,
			} {
				r := putData(ctx, s, key, content)
				holds(ctx, r)
				lists(ctx, user, r)
			}
		}},
		{"the last content put counts, and a tombstone is content like any other", func(ctx context.Context) {
			user := f.NewUser().ID
			for _, room := range []matrix.RoomID{"", f.NewRoom(user)} {
				for _, content := range []string{tombstone, `{"a":1}`, `{"b":null}`, tombstone, `{"a":1}`} {
					holds(ctx, putData(ctx, s, dataKey(user, room, "changing"), content))
				}
			}
		}},
		{"user, room and type each tell keys apart", func(ctx context.Context) {
			user, other := f.NewUser().ID, f.NewUser().ID
			var all []record
			for i, key := range []accountdata.Key{
				dataKey(other, "", "a"), dataKey(user, "", "a"), dataKey(user, "", "A"), dataKey(user, "", "a/"+awkward),
				dataKey(user, f.NewRoom(user), "a"), dataKey(user, f.NewRoom(user), "a"),
			} {
				all = append(all, putData(ctx, s, key, fmt.Sprintf(`{"n":%d}`, i)))
			}
			for _, r := range all {
				holds(ctx, r)
			}
			lists(ctx, user, all[1:]...)
		}},
		{"AllAccountData yields every entry, however many", func(ctx context.Context) {
			user := f.NewUser().ID
			all := make([]record, 120)
			for i := range all {
				all[i] = putData(ctx, s, dataKey(user, "", fmt.Sprint(i)), `{"a":1}`)
			}
			stopEarly(s.AllAccountData(ctx, user))
			lists(ctx, user, all...)
		}},
	}
}

func syncRules(s accountdata.Store, f Fixture) []rule {
	// shows puts each content in turn, and waits for sync to show it.
	shows := func(contents ...string) func(context.Context) {
		return func(ctx context.Context) {
			user := f.NewUser()
			for _, room := range []matrix.RoomID{"", f.NewRoom(user.ID)} {
				key := dataKey(user.ID, room, "synced")
				since := rawjson.Value(f.Sync(user, "")).Get("next_batch").Text()
				expect(since != "", "Fixture.Sync returned no next_batch")
				for _, content := range contents {
					putData(ctx, s, key, content)
					f.eventually(func() {
						response := rawjson.Value(f.Sync(user, since))
						got := syncedContent(response, key)
						expect(got == content, "%s was put at %+v, and the next incremental sync shows %q", content, key, got)
						since = response.Get("next_batch").Text()
					})
				}
			}
		}
	}
	return []rule{
		{"an incremental sync shows a write", shows(`{"a":1}`, `{"a":2}`)},
		{"an incremental sync shows a deletion, as the content {}", shows(`{"a":1}`, tombstone)},
		{"an incremental sync shows the deletion of a key that was never set", shows(tombstone)},
		{"an incremental sync shows a write that changes nothing", shows(`{"a":1}`, `{"a":1}`, tombstone, tombstone)},
	}
}

// syncedContent returns the last content that a sync response has for key.
func syncedContent(response rawjson.Value, key accountdata.Key) (content string) {
	if key.Room != "" {
		response = response.Get("rooms", "join", string(key.Room))
	}
	for e := range response.Get("account_data", "events").Elements() {
		if e.Get("type").Text() == key.Type {
			content = strings.Join(strings.Fields(string(e.Get("content"))), "")
		}
	}
	return content
}

func logRules(l accountdata.Log) []rule {
	since := func(ctx context.Context, user matrix.UserID, from, position, pruned int64, want ...record) {
		got := result(l.AccountDataSince(ctx, user, from))
		equal(fmt.Sprint("the entries since ", from), records(got.Entries), want)
		equal("Position", got.Position, position)
		equal("Pruned", got.Pruned, pruned)
	}
	return []rule{
		{"each user's writes get positions 1, 2, 3, even those that change nothing", func(ctx context.Context) {
			user := someUser()
			since(ctx, user, 0, 0, 0)
			for i, content := range []string{`{"a":1}`, `{"a":1}`, tombstone, tombstone} {
				putData(ctx, l, dataKey(twin(user), "", "a"), content)
				since(ctx, user, int64(i), int64(i+1), 0, putData(ctx, l, dataKey(user, "", "a"), content))
			}
		}},
		{"AccountDataSince has the last write of each key after the position, oldest first", func(ctx context.Context) {
			user := someUser()
			putData(ctx, l, dataKey(user, "", "b"), `{"n":1}`)
			c := putData(ctx, l, dataKey(user, someRoom(), "c"), `{"n":"\u0000"}`)
			a := putData(ctx, l, dataKey(user, "", "a"), `{"n":3}`)
			b := putData(ctx, l, dataKey(user, "", "b"), tombstone)
			since(ctx, user, 0, 4, 0, c, a, b)
			since(ctx, user, 2, 4, 0, a, b)
			since(ctx, user, 4, 4, 0)
			since(ctx, user, 9, 4, 0)
		}},
		{"pruning removes only tombstones from before its time, and notes the newest", func(ctx context.Context) {
			user, other := someUser(), someUser()
			putData(ctx, l, dataKey(other, "", "gone"), tombstone)
			putData(ctx, l, dataKey(user, "", "back"), tombstone)
			back := putData(ctx, l, dataKey(user, "", "back"), `{"a":{}}`)
			a, b := putData(ctx, l, dataKey(user, "", "a"), tombstone), putData(ctx, l, dataKey(user, someRoom(), "b"), tombstone)
			succeed(l.PruneTombstones(ctx, moment(-time.Hour)))
			since(ctx, user, 0, 4, 0, back, a, b)
			for range 2 {
				succeed(l.PruneTombstones(ctx, moment(time.Hour)))
				since(ctx, user, 0, 4, 4, back)
				since(ctx, other, 0, 1, 1)
			}
			since(ctx, other, 1, 2, 1, putData(ctx, l, dataKey(other, "", "next"), `{"a":1}`))
		}},
		{"a reader passes over no write of concurrent writers", func(ctx context.Context) { followWriters(ctx, l) }},
	}
}

// followWriters reads a log while it grows. Each write has its own key, so every
// read must hold as many entries as its position advanced.
func followWriters(ctx context.Context, l accountdata.Log) {
	const each = 10
	user := someUser()
	var finished atomic.Int32
	var position int64
	together(writers+1, func(i int) {
		if i < writers {
			defer finished.Add(1)
			for n := range each {
				putData(ctx, l, dataKey(user, "", fmt.Sprint(i, ".", n)), `{"a":1}`)
			}
			return
		}
		for last := false; !last; time.Sleep(time.Millisecond) {
			last = finished.Load() == writers
			got := result(l.AccountDataSince(ctx, user, position))
			expect(int64(len(got.Entries)) == got.Position-position,
				"the position went from %d to %d with %d entries", position, got.Position, len(got.Entries))
			position = got.Position
		}
	})
	equal("the last position", position, writers*each)
}
