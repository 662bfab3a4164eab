package lethetest

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"sync"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/matrix"
)

// A Host is a homeserver in memory, for unit tests. It implements every
// interface that a host can, and is safe for concurrent use.
//
// It is as naive as a server without lethe: it serves tombstones, forgotten
// rooms and erased events, and leaves all that to the middleware. To make it
// fail or lag, embed it in a type that overrides a method.
type Host struct {
	name matrix.ServerName
	mux  *http.ServeMux

	mu          sync.Mutex
	position    int64         // of the last event or account data write
	changed     chan struct{} // closed when position moves
	rooms       map[matrix.RoomID]*room
	events      map[matrix.EventID]*matrix.Event
	memberOf    map[matrix.UserID][]matrix.RoomID
	sent        map[string]matrix.EventID // by idempotency key
	accounts    map[matrix.UserID]*Account
	tokens      map[string]matrix.Caller
	accountData map[accountdata.Key]datum

	hook        func(context.Context, matrix.Event) error
	undelivered []matrix.Event
}

// NewHost returns a host with no users and no rooms.
func NewHost(name matrix.ServerName) *Host {
	h := &Host{
		name:        name,
		changed:     make(chan struct{}),
		rooms:       map[matrix.RoomID]*room{},
		events:      map[matrix.EventID]*matrix.Event{},
		memberOf:    map[matrix.UserID][]matrix.RoomID{},
		sent:        map[string]matrix.EventID{},
		accounts:    map[matrix.UserID]*Account{},
		tokens:      map[string]matrix.Caller{},
		accountData: map[accountdata.Key]datum{},
	}
	h.mux = h.routes()
	return h
}

// Subscribe has each event from now on passed to hook, before the call that
// stored it returns. A delivery that fails is repeated with the next event. A
// nil hook ends the deliveries.
func (h *Host) Subscribe(hook func(context.Context, matrix.Event) error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.hook = hook
}

func (h *Host) deliver() {
	h.mu.Lock()
	hook, events := h.hook, h.undelivered
	h.undelivered = nil
	h.mu.Unlock()
	if hook == nil {
		return
	}
	failed := slices.DeleteFunc(events, func(e matrix.Event) bool { return hook(context.Background(), e) == nil })
	h.mu.Lock()
	defer h.mu.Unlock()
	h.undelivered = append(failed, h.undelivered...)
}

// advance returns the next position, and wakes the syncs that wait for one.
func (h *Host) advance() int64 {
	close(h.changed)
	h.changed = make(chan struct{})
	h.position++
	return h.position
}

// Position implements erasure.Host.
func (h *Host) Position(ctx context.Context) (int64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.position, ctx.Err()
}

// must is for mistakes in a test's own set-up.
func must(err error) {
	if err != nil {
		panic(fmt.Sprint("lethetest: ", err))
	}
}
