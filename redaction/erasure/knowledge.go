package erasure

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/lethe/lethe/internal/cache"
	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/matrix"
)

// knowledge asks the host, and remembers those answers that cannot change. None
// of them depends on who is erased, so an erasure in another process leaves them
// true. It keeps no content, and at most about 32 MiB.
type knowledge struct {
	host     Host
	versions *cache.Cache[matrix.RoomID, matrix.RoomVersion]
	events   *history.Memo[facts]
	replaced *cache.Cache[eventKey, facts] // by the state event that came next
	sights   *cache.Cache[sightKey, sightUpTo]
}

type eventKey struct {
	room matrix.RoomID
	id   matrix.EventID
}

// facts is the host's own record of an event.
type facts struct {
	id       matrix.EventID
	sender   matrix.UserID
	position int64
}

type sightKey struct {
	viewer Viewer
	room   matrix.RoomID
}

// A sightUpTo was read when the host's position was upTo or higher.
type sightUpTo struct {
	*sight
	upTo int64
}

// factsOf takes them as lasting once the event has its position.
func factsOf(e matrix.Event) (f facts, lasting bool) {
	return facts{e.ID, e.Sender, e.Position}, e.Position > 0
}

// eventsPerCall bounds one call of Host.Events.
const eventsPerCall = 500

func newKnowledge(host Host) *knowledge {
	return &knowledge{
		host:     host,
		versions: cache.New[matrix.RoomID, matrix.RoomVersion](2 << 20),
		events:   history.NewMemo(host, eventsPerCall, 12<<20, factsOf),
		replaced: cache.New[eventKey, facts](6 << 20),
		sights:   cache.New[sightKey, sightUpTo](12 << 20),
	}
}

// state always asks the host. It adds the create event's key, so that the host is
// never given an empty list.
func (k *knowledge) state(ctx context.Context, room matrix.RoomID, keys ...matrix.StateKey) (matrix.State, error) {
	state, err := k.host.State(ctx, room, append(keys, matrix.StateKey{Type: matrix.TypeCreate}))
	if err != nil {
		return state, fmt.Errorf("reading room state: %w", err)
	}
	if state.Version.ID != "" {
		k.versions.Put(cache.Clone(room), state.Version, cache.Overhead+len(room))
	}
	return state, nil
}

// version returns the zero version for a room that the host does not have.
func (k *knowledge) version(ctx context.Context, room matrix.RoomID) (matrix.RoomVersion, error) {
	if version, ok := k.versions.Get(room); ok {
		return version, nil
	}
	state, err := k.state(ctx, room)
	return state.Version, err
}

// facts returns the record of each subject that the host has. All are of one room.
func (k *knowledge) facts(ctx context.Context, cases []*subject) (map[matrix.EventID]facts, error) {
	return k.events.Facts(ctx, cases[0].Room, idsOf(cases))
}

func idsOf(cases []*subject) []matrix.EventID {
	ids := make([]matrix.EventID, len(cases))
	for i, c := range cases {
		ids[i] = c.ID
	}
	return ids
}

// An entry is one piece of one room's state.
type entry struct {
	room matrix.RoomID
	key  matrix.StateKey
}

// histories holds, for each entry that one response has needed, the event that
// each of its events replaced.
type histories map[entry]map[matrix.EventID]*matrix.Event

// predecessor returns the state event that e replaced, or zero facts.
func (k *knowledge) predecessor(ctx context.Context, e matrix.Event, read histories) (facts, error) {
	if f, ok := k.replaced.Get(eventKey{e.Room, e.ID}); ok {
		return f, nil
	}
	key, ok := stateKey(e)
	if askable := ok && e.ID != "" && e.Room.Validate() == nil; !askable {
		return facts{}, nil
	}
	before, ok := read[entry{e.Room, key}]
	if !ok {
		byKey, err := history.Read(ctx, k.host, e.Room, matrix.HistoryQuery{Type: key.Type, Key: key.Key})
		if err != nil {
			return facts{}, err
		}
		before = map[matrix.EventID]*matrix.Event{}
		for events := inOrder(byKey[key.Key]); len(events) > 1; events = events[1:] {
			before[events[1].ID] = events[0]
		}
		read[entry{e.Room, key}] = before
	}
	if before[e.ID] == nil {
		return facts{}, nil
	}
	f, lasting := factsOf(*before[e.ID])
	if lasting {
		f.id, f.sender = cache.Clone(f.id), cache.Clone(f.sender)
		k.replaced.Put(eventKey{cache.Clone(e.Room), cache.Clone(e.ID)}, f, cache.Overhead+len(e.Room)+len(e.ID)+len(f.id)+len(f.sender))
	}
	return f, nil
}

// sight returns what the viewer could see of a room, at any position up to one
// that the host has already reached.
func (k *knowledge) sight(ctx context.Context, viewer Viewer, room matrix.RoomID, upTo int64) (*sight, error) {
	if viewer == (Viewer{}) {
		return new(sight), nil
	}
	if known, ok := k.sights.Get(sightKey{viewer, room}); ok && known.upTo >= upTo {
		return known.sight, nil
	}
	q := matrix.HistoryQuery{Type: matrix.TypeMember, Key: string(viewer.User)}
	if viewer.User == "" {
		q.Server = viewer.Server
	}
	var members roll
	if err := history.Each(ctx, k.host, room, q, members.add); err != nil {
		return nil, err
	}
	settings, err := history.Read(ctx, k.host, room, matrix.HistoryQuery{Type: matrix.TypeHistoryVisibility})
	if err != nil {
		return nil, err
	}
	s := newSight(members, settings[""])
	weight := 2*cache.Overhead + len(room) + len(cmp.Or(string(viewer.User), string(viewer.Server)))
	for _, t := range s.tallies() {
		weight += 16 * cap(t)
	}
	k.sights.Put(sightKey{Viewer{cache.Clone(viewer.User), cache.Clone(viewer.Server)}, cache.Clone(room)}, sightUpTo{s, upTo}, weight)
	return s, nil
}

// stateKey returns a state event's key, unless the host's database might refuse
// it: a sender can make one up inside unsigned.
func stateKey(e matrix.Event) (matrix.StateKey, bool) {
	if e.StateKey == nil || strings.Contains(e.Type, "\x00") || strings.Contains(*e.StateKey, "\x00") {
		return matrix.StateKey{}, false
	}
	return matrix.StateKey{Type: e.Type, Key: *e.StateKey}, true
}
