package lethetest_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A hoard is the in-memory host with every further route that the residue suite
// uses, and at most one mistake in what it deletes.
type hoard struct {
	*lethetest.Host
	mistake string
	lethe   *lethe.Lethe

	mu    sync.Mutex
	users []matrix.UserID
	rooms []matrix.RoomID
	rows  []row
	lost  map[matrix.UserID]bool // senders whose messages were deleted
}

// A row is something that the hoard keeps apart from the in-memory host.
type row struct {
	table      string
	user       matrix.UserID
	room       matrix.RoomID
	path, data string
}

const purgeAfter = time.Minute

// startHoard runs lethe on a hoard until the test ends. Each change edits lethe's
// configuration first.
func startHoard(t testing.TB, mistake string, changes ...func(*lethe.Config)) (*hoard, lethetest.Residue, lethetest.Fixture) {
	h := &hoard{Host: lethetest.NewHost("example.org"), mistake: mistake, lost: map[matrix.UserID]bool{}}
	cfg := lethe.Config{
		ServerName: "example.org", Store: memstore.New(), HTTP: clientapi.Config{Auth: h},
		AccountData: &accountdata.Config{Store: h},
		Redaction:   &redaction.Config{Host: h},
		Membership:  &membership.Config{Host: h, Purge: h.purge, PurgeAfter: purgeAfter},
		Erasure:     &erasure.Config{Host: h},
		Deactivation: &deactivation.Config{
			Host: h, Accounts: h, Auth: deactivation.PasswordAuth(h),
		},
	}
	for _, change := range changes {
		change(&cfg)
	}
	l, err := lethe.New(cfg)
	if err != nil {
		t.Fatalf("%v", err)
	}
	h.lethe = l
	h.Subscribe(func(ctx context.Context, e matrix.Event) error {
		h.onEvent(e)
		return l.OnEvent(ctx, e)
	})
	var running sync.WaitGroup
	running.Go(func() { l.Run(t.Context()) })
	t.Cleanup(running.Wait)

	f := fixtureOf(h.Host, "11")
	newUser, newRoom := f.NewUser, f.NewRoom
	f.NewUser = func() lethetest.User {
		user := newUser()
		h.locked(func() { h.users = append(h.users, user.ID) })
		return user
	}
	f.NewRoom = func(creator matrix.UserID) matrix.RoomID {
		room := newRoom(creator)
		h.locked(func() { h.rooms = append(h.rooms, room) })
		return room
	}
	f.Bind = func(user matrix.UserID, b deactivation.Binding) {
		h.add(row{table: "contacts", user: user, data: b.Address})
	}
	return h, lethetest.Residue{
		Handler: l.Middleware(h), Storage: []iter.Seq2[lethetest.Place, error]{seq.Load(h.places)},
		PurgeAfter: cfg.Membership.PurgeAfter, ErasesUploads: true, FreesContacts: true,
		Extra: map[string]func(lethetest.User, string) string{"the password's hash": func(user lethetest.User, word string) string {
			h.add(row{table: "passwords", user: user.ID, data: strings.ToUpper(word)})
			return strings.ToUpper(word)
		}},
	}, f
}

func (h *hoard) locked(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func (h *hoard) add(r row) { h.locked(func() { h.rows = append(h.rows, r) }) }

// remove deletes the rows that match, unless the mistake is to keep their table.
func (h *hoard) remove(match func(row) bool) {
	h.locked(func() {
		h.rows = slices.DeleteFunc(h.rows, func(r row) bool { return match(r) && h.mistake != "keeps "+r.table })
	})
}

func (h *hoard) places() (all []lethetest.Place, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	add := func(name, data string) { all = append(all, lethetest.Place{Name: name, Data: []byte(data)}) }
	for _, room := range h.rooms {
		for _, e := range h.Timeline(room) {
			if e.StateKey != nil {
				add("state keys", *e.StateKey)
			}
			if !h.lost[e.Sender] || e.StateKey != nil {
				add("events", string(e.Content))
			}
			if h.mistake == "keeps prev_content" {
				add("prev_content", string(e.PrevContent))
			}
		}
	}
	for _, user := range h.users {
		for entry, err := range h.AllAccountData(context.Background(), user) {
			if err != nil {
				return nil, err
			}
			add("account data", string(entry.Content))
		}
	}
	for _, r := range h.rows {
		if r.table != "cache" && h.mistake != "does not list "+r.table {
			add(r.table, r.path+" "+r.data)
		}
	}
	if h.mistake == "cannot be read" {
		err = errors.New("the disk is gone")
	}
	return all, err
}

// ServeHTTP stores what is sent to a route that the in-memory host lacks, in a
// table that is named after the route, and serves it back.
func (h *hoard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	caller, _ := h.Authenticate(r)
	body, _ := io.ReadAll(r.Body)
	segments := strings.Split(r.URL.Path, "/")[4:]
	kept := row{table: segments[0], user: caller.User, path: r.URL.Path, data: string(body)}
	id := fmt.Sprintf("%x", caller.User)
	switch {
	case kept.table == "rooms":
		h.Host.ServeHTTP(w, r)
		return
	case kept.table == "presence" && h.mistake == "stores no presence":
		kept.data = ""
	case kept.table == "presence" && h.mistake == "refuses presence":
		w.WriteHeader(http.StatusForbidden)
	case kept.table == "directory":
		kept.room = matrix.RoomID(gjson.GetBytes(body, "room_id").Str)
	case kept.table == "upload":
		id = fmt.Sprintf("%s%x", id, body)
		kept.path = "/_matrix/client/v1/media/download/example.org/" + id
		h.add(row{table: "upload names", user: caller.User, data: r.URL.RawQuery})
		if h.mistake == "serves deleted files from a cache" {
			h.add(row{table: "cache", path: kept.path, data: kept.data})
		}
	case r.Method == http.MethodPost:
		kept.path += "/" + id
	}
	if r.Method != http.MethodGet {
		h.add(kept)
		fmt.Fprintf(w, `{"filter_id":%q,"version":%[1]q,"content_uri":"mxc://example.org/%[1]s"}`, id)
		return
	}
	h.locked(func() {
		for _, stored := range h.rows {
			if stored.path == kept.path && (stored.user == caller.User || kept.table == "media") {
				fmt.Fprint(w, stored.data)
			}
		}
	})
	fmt.Fprint(w, `{"device_id":"DEVICE"}`)
}

func (h *hoard) onEvent(e matrix.Event) {
	switch {
	case strings.Contains(string(e.Content), "m.mentions"):
		h.add(row{table: "notifications", room: e.Room, path: string(e.ID), data: string(e.Content)})
	case e.Type == matrix.TypeRedaction && h.mistake == "redacts all of a sender's messages" && !strings.Contains(string(e.Content), "reason"):
		h.locked(func() { h.lost[e.Sender] = true })
	case e.Type == matrix.TypeRedaction:
		h.remove(func(r row) bool { return r.path == gjson.GetBytes(e.Content, "redacts").Str })
	case e.Membership() == matrix.Leave && h.mistake == "purges once nobody is joined":
		members := map[string]bool{}
		for _, m := range h.Timeline(e.Room) {
			if m.Membership() != "" {
				if members[*m.StateKey] = true; m.Membership() != matrix.Join {
					delete(members, *m.StateKey)
				}
			}
		}
		if len(members) == 0 {
			h.drop(e.Room)
		}
	}
}

// drop loses a room's events without any check.
func (h *hoard) drop(room matrix.RoomID) {
	h.locked(func() { h.rooms = slices.DeleteFunc(h.rooms, func(id matrix.RoomID) bool { return id == room }) })
}

func (h *hoard) purge(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
	if h.mistake == "purges nothing" {
		return nil
	}
	h.remove(func(r row) bool { return r.room == room })
	if h.mistake == "loses tags much later" {
		h.remove(func(r row) bool { return r.table == "user" })
	}
	return h.PurgeRoom(ctx, room, seen)
}

func (h *hoard) PutAccountData(ctx context.Context, e accountdata.Entry) error {
	switch {
	case h.mistake == "logs account data":
		h.add(row{table: "log", data: string(e.Content)})
	case h.mistake == "deletes account data in both scopes" && string(e.Content) == "{}":
		_ = h.Host.PutAccountData(ctx, accountdata.Entry{Key: accountdata.Key{User: e.User, Type: e.Type}, Content: e.Content})
	}
	return h.Host.PutAccountData(ctx, e)
}

func (h *hoard) Lock(ctx context.Context, user matrix.UserID) error {
	h.remove(func(r row) bool {
		return r.user == user && (r.table == "devices" || r.table == "contacts" || r.table == "upload" && h.mistake == "deletes uploads without erase")
	})
	return h.Host.Lock(ctx, user)
}

func (h *hoard) EraseData(ctx context.Context, user matrix.UserID) error {
	files := map[string]bool{}
	h.locked(func() {
		h.lost[user] = h.mistake == "deletes an erased user's messages"
		for _, r := range h.rows {
			files[r.data] = files[r.data] || r.table == "upload" && r.user == user
		}
	})
	h.remove(func(r row) bool {
		return r.user == user && r.table != "directory" || h.mistake == "empties "+r.table || h.mistake == "deletes a shared file" && files[r.data]
	})
	return h.Host.EraseData(ctx, user)
}
