// Package keylock offers a readers-writer lock per key whose waits end with a
// context.
package keylock

import (
	"context"
	"sync"
)

// Locks is ready to use when zero. It keeps nothing for a key that is free.
type Locks[K comparable] struct {
	mu   sync.Mutex
	held map[K]*hold
}

type hold struct {
	holders int
	open    bool // further sharers may join
	free    chan struct{}
}

// Lock waits until nobody else holds key.
func (l *Locks[K]) Lock(ctx context.Context, key K) (unlock func(), err error) {
	return l.acquire(ctx, key, false)
}

// Share waits until only other sharers hold key. It does not overtake a Lock
// that is waiting for them.
func (l *Locks[K]) Share(ctx context.Context, key K) (unlock func(), err error) {
	return l.acquire(ctx, key, true)
}

func (l *Locks[K]) acquire(ctx context.Context, key K, share bool) (func(), error) {
	for {
		l.mu.Lock()
		h := l.held[key]
		if h == nil {
			if l.held == nil {
				l.held = map[K]*hold{}
			}
			h = &hold{free: make(chan struct{}), open: share}
			l.held[key] = h
		}
		h.open = h.open && share
		if h.holders == 0 || h.open {
			h.holders++
			l.mu.Unlock()
			return func() { l.release(key, h) }, nil
		}
		l.mu.Unlock()
		select {
		case <-h.free:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *Locks[K]) release(key K, h *hold) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if h.holders--; h.holders == 0 {
		delete(l.held, key)
		close(h.free)
	}
}
