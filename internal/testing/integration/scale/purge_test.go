package scale

import (
	"context"
	"iter"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// BenchmarkPurge sets 10,000 abandoned rooms against 1,000.
func BenchmarkPurge(b *testing.B) { tenfold(b, newRuins, 1_000) }

func TestEachAbandonedRoomIsPurgedOnce(t *testing.T) {
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) { run(t, d, newRuins(20)) })
}

// Ruins are rooms that Alice, their only local member, has left and now forgets.
// One is gone once the host has deleted it and lethe has deleted its own rows.
type ruins struct {
	*lethetest.Host
	tally
	deleted []atomic.Bool
	version matrix.RoomVersion
}

func newRuins(rooms int) task {
	version, _ := matrix.LookupRoomVersion("12")
	return &ruins{
		Host: lethetest.NewHost(sqlrig.ServerName), tally: tally{gone: make([]atomic.Bool, rooms)},
		deleted: make([]atomic.Bool, rooms), version: version,
	}
}

func (h *ruins) configure(cfg *lethe.Config) {
	cfg.Membership.PurgeAfter = time.Millisecond
	cfg.Membership.Purge = func(_ context.Context, room matrix.RoomID, _ []matrix.EventID) error {
		i, _ := number(room)
		h.deleted[i].Store(true)
		return nil
	}
	cfg.Queue.Observe = func(r queue.Report) {
		if r.Kind == "membership.purged" && r.State == queue.Done {
			if i, _ := number(r.Room); h.deleted[i].Load() {
				h.send(i)
			}
		}
	}
}

func (h *ruins) request(ctx context.Context, l *lethe.Lethe) error {
	for i := range h.gone {
		if err := l.Membership.Forget(ctx, sqlrig.Alice, roomID(i)); err != nil {
			return err
		}
	}
	return nil
}

func (h *ruins) State(_ context.Context, room matrix.RoomID, _ []matrix.StateKey) (matrix.State, error) {
	if i, _ := number(room); h.deleted[i].Load() {
		return matrix.State{}, nil
	}
	return matrix.State{Version: h.version, Events: members(room, true)[1:]}, nil
}

func (h *ruins) History(_ context.Context, room matrix.RoomID, _ matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) {
		if i, _ := number(room); h.deleted[i].Load() {
			return nil, nil
		}
		return members(room, true), nil
	})
}
