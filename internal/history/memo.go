package history

import (
	"context"
	"fmt"
	"slices"

	"github.com/lethe/lethe/internal/cache"
	"github.com/lethe/lethe/matrix"
)

// A Loader returns those of the named events that the host has stored.
type Loader interface {
	Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error)
}

// Load asks the host for events, at most perCall at a time, each once, and none
// whose ID is malformed. It reorders ids. An event may turn out to be in another room.
func Load(ctx context.Context, host Loader, room matrix.RoomID, ids []matrix.EventID, perCall int) ([]matrix.Event, error) {
	ids = slices.DeleteFunc(ids, func(id matrix.EventID) bool { return id.Validate() != nil })
	slices.Sort(ids)
	all := make([]matrix.Event, 0, len(ids))
	for chunk := range slices.Chunk(slices.Compact(ids), perCall) {
		events, err := host.Events(ctx, room, chunk)
		if err != nil {
			return nil, fmt.Errorf("loading events: %w", err)
		}
		all = append(all, events...)
	}
	return all, nil
}

// A Memo learns one fact about each event that it is asked for, and remembers the
// facts that cannot change. It is safe for concurrent use.
type Memo[Fact any] struct {
	host    Loader
	perCall int
	learn   func(matrix.Event) (fact Fact, lasting bool)
	known   *cache.Cache[eventKey, memory[Fact]]
}

type eventKey struct {
	room matrix.RoomID
	id   matrix.EventID
}

type memory[Fact any] struct {
	fact   Fact
	inRoom bool
}

// NewMemo returns a memo that takes about limit bytes at most. A lasting fact
// may hold the event's ID and sender, but no other text.
func NewMemo[Fact any](host Loader, perCall, limit int, learn func(matrix.Event) (fact Fact, lasting bool)) *Memo[Fact] {
	return &Memo[Fact]{host, perCall, learn, cache.New[eventKey, memory[Fact]](limit)}
}

// Facts returns the fact about each of the events that the host has in the room.
// An event that the host lacks is asked for again next time, since it may yet arrive.
func (m *Memo[Fact]) Facts(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) (map[matrix.EventID]Fact, error) {
	facts := make(map[matrix.EventID]Fact, len(ids))
	var missing []matrix.EventID
	for _, id := range ids {
		if known, ok := m.known.Get(eventKey{room, id}); !ok {
			missing = append(missing, id)
		} else if known.inRoom {
			facts[id] = known.fact
		}
	}
	events, err := Load(ctx, m.host, room, missing, m.perCall)
	for _, e := range events {
		e.ID, e.Sender = cache.Clone(e.ID), cache.Clone(e.Sender)
		known, lasting := memory[Fact]{inRoom: e.Room == room}, true
		if known.inRoom {
			known.fact, lasting = m.learn(e)
			facts[e.ID] = known.fact
		}
		if lasting {
			m.known.Put(eventKey{cache.Clone(room), e.ID}, known, cache.Overhead+len(room)+len(e.ID)+len(e.Sender))
		}
	}
	return facts, err
}
