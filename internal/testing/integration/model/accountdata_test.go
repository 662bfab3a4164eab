package model

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/syncdelta"
)

// A client is a user's one device. It syncs or forgets, but not both at once.
type client struct {
	replica syncdelta.Replica
	since   string
	busy    bool
	initial map[matrix.RoomID]syncSection // the rooms of the last initial sync
}

type syncResponse struct {
	NextBatch string `json:"next_batch"`
	syncSection
	Rooms map[string]map[matrix.RoomID]syncSection `json:"rooms"`
}

type syncSection struct {
	AccountData struct {
		Events []dataEvent `json:"events"`
	} `json:"account_data"`
}

type dataEvent struct {
	Type    string          `json:"type"`
	Content json.RawMessage `json:"content"`
}

func parseSync(body []byte) (r syncResponse) {
	if err := json.Unmarshal(body, &r); err != nil {
		panic(err)
	}
	return r
}

// A dataWrite is a request to set account data, or with no content to delete it.
type dataWrite struct {
	span
	content string
}

func (w *world) write(a action, u *user) {
	key := accountdata.Key{User: u.id, Room: choose([]matrix.RoomID{"", w.rooms[0], w.rooms[1]}, a.Pick), Type: choose([]string{"a", "b"}, a.Pick/3)}
	path := "/user/" + string(u.id)
	if key.Room != "" {
		path += "/rooms/" + string(key.Room)
	}
	d, method, body := new(dataWrite), http.MethodPut, "{ }"
	switch a.Kind % 5 {
	case 3:
		method, body = http.MethodDelete, ""
	case 4:
	default:
		body = fmt.Sprintf(`{"n":%d}`, w.tick())
		d.content = body
	}
	u.writes[key] = append(u.writes[key], d)
	w.request(a, u, &d.span, method, path+"/account_data/"+key.Type, body, func([]byte) {})
}

// judgeAccountData allows each value that no later answered write replaced.
func (w *world) judgeAccountData(u *user, f fate) {
	for key, writes := range u.writes {
		var allowed []string
		for _, d := range append([]*dataWrite{{}}, writes...) {
			replaced := slices.ContainsFunc(writes, func(later *dataWrite) bool { return later.ok() && later.began > d.ended })
			// A write that was under way when its token died may land after the erasure.
			if !d.refused() && !replaced && (!f.erased || d.ended > u.locked) {
				allowed = append(allowed, d.content)
			}
		}
		// An erasure that was called off may have deleted what was written before.
		halfErased := slices.ContainsFunc(u.closings, func(c *closing) bool {
			return c.erase && !c.refused() && !slices.ContainsFunc(writes, func(d *dataWrite) bool { return d.ok() && d.began > c.undone.ended })
		})
		if f.erased || w.purged[key.Room] || halfErased && u.reopened > 0 {
			allowed = append(allowed, "")
		}
		got, _ := w.processOf(u).AccountData.Get(context.Background(), key)
		w.require(slices.Contains(allowed, string(got)), "%+v holds %q, not one of %q", key, got, allowed)
	}
}

// poll syncs, from scratch if afresh is set or the client has no token.
func (w *world) poll(a action, u *user, afresh bool) {
	if u.busy {
		return
	}
	since := u.since
	if u.busy = true; afresh {
		since = ""
	}
	apply := func(response []byte, initial bool) {
		w.require(u.replica.Apply(response, syncdelta.Request{Initial: initial}) == nil, "the client cannot read %s", response)
		u.since = parseSync(response).NextBatch
	}
	if w.OwnLog {
		w.logf("%s syncs from the log since %q", u.id, since)
		w.start(a, func(ctx context.Context, t *task) {
			response, initial, err := w.syncFromLog(ctx, t.process, u, since)
			if w.await(t); err == nil {
				apply(response, initial)
			}
			u.busy = false
		})
		return
	}
	s := new(span)
	w.request(a, u, s, http.MethodGet, "/sync?since="+since, "", func(response []byte) {
		if u.busy = false; s.ok() {
			apply(response, since == "")
			w.judgeResponse(u, *s, response)
		}
	})
}

// syncFromLog is the sync of a host that keeps its account data in lethe's store.
func (w *world) syncFromLog(ctx context.Context, p *process, u *user, since string) (response []byte, initial bool, err error) {
	var changes accountdata.Changes
	if position, bad := strconv.ParseInt(since, 10, 64); bad == nil {
		changes, err = p.AccountData.Since(ctx, u.id, position)
	}
	if initial = since == "" || errors.Is(err, accountdata.ErrStaleToken); initial {
		changes, err = p.AccountData.Snapshot(ctx, u.id)
	}
	if err != nil {
		return nil, false, err
	}
	sections := map[matrix.RoomID]syncSection{}
	for _, e := range changes.Entries {
		section := sections[e.Room]
		section.AccountData.Events = append(section.AccountData.Events, dataEvent{e.Type, e.Content})
		sections[e.Room] = section
	}
	r := syncResponse{strconv.FormatInt(changes.Position, 10), sections[""], map[string]map[matrix.RoomID]syncSection{"join": sections}}
	delete(sections, "")
	response, err = json.Marshal(r)
	return response, initial, err
}

// judgeClient has the client catch up, and compares it with an initial sync.
func (w *world) judgeClient(u *user) {
	if u.locked != never {
		return
	}
	if u.since != "" {
		w.poll(action{}, u, false)
	}

	var body []byte
	if w.OwnLog {
		body, _, _ = w.syncFromLog(context.Background(), w.processOf(u), u, "")
	} else {
		body = serve(context.Background(), w.processOf(u), u, http.MethodGet, "/sync", "").Body.Bytes()
	}
	initial := parseSync(body)
	u.initial = map[matrix.RoomID]syncSection{"": initial.syncSection}
	for _, rooms := range initial.Rooms {
		maps.Copy(u.initial, rooms)
	}
	got, want := map[accountdata.Key]string{}, map[accountdata.Key]string{}
	for room, section := range u.initial {
		for _, e := range section.AccountData.Events {
			want[accountdata.Key{Room: room, Type: e.Type}] = string(e.Content)
			w.require(string(e.Content) != "{}", "%s's initial sync has a tombstone", u.id)
		}
	}
	for key := range u.writes {
		stored, _ := w.processOf(u).AccountData.Get(context.Background(), key)
		_, listed := u.initial[key.Room]
		shown := want[accountdata.Key{Room: key.Room, Type: key.Type}]
		w.require(shown == string(stored) || !listed && !w.OwnLog, "%+v holds %q, and an initial sync shows %q", key, stored, shown)
	}
	for _, e := range u.replica.Entries() {
		got[e.Key] = string(e.Content)
	}
	// No sync tells a device that a purge took a room's account data.
	maps.DeleteFunc(got, func(key accountdata.Key, _ string) bool { return w.purged[key.Room] })
	maps.DeleteFunc(want, func(key accountdata.Key, _ string) bool { return w.purged[key.Room] })
	w.require(u.since == "" || maps.Equal(got, want), "%s's client holds %v, and an initial sync gives %v", u.id, got, want)
	if u.since != "" && len(want) > 0 {
		w.seen["a client with data"]++
	}
}
