// Package cache remembers answers that cannot change, in bounded memory.
package cache

import (
	"strings"
	"sync"
)

// Overhead is about the bytes that an entry takes besides its text.
const Overhead = 192

// Clone copies a string that is to be cached. The original may be a part of
// something larger, which the cache would otherwise keep alive.
func Clone[S ~string](s S) S { return S(strings.Clone(string(s))) }

// A Cache keeps the values that were used last, up to a total weight. It is
// safe for concurrent use.
type Cache[K comparable, V any] struct {
	limit int // for each generation

	mu         sync.Mutex
	young, old map[K]weighed[V]
	weight     int // of young
}

type weighed[V any] struct {
	value  V
	weight int
}

// New returns a cache whose values never weigh more than limit together.
func New[K comparable, V any](limit int) *Cache[K, V] { return &Cache[K, V]{limit: limit / 2} }

// Get returns the value at key, if the cache still has it.
func (c *Cache[K, V]) Get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	w, ok := c.young[key]
	if !ok {
		if w, ok = c.old[key]; ok {
			c.put(key, w)
		}
	}
	return w.value, ok
}

// Put stores a value, unless it would take up more than half of the cache.
func (c *Cache[K, V]) Put(key K, value V, weight int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.put(key, weighed[V]{value, weight})
}

func (c *Cache[K, V]) put(key K, w weighed[V]) {
	c.weight -= c.young[key].weight
	delete(c.young, key)
	delete(c.old, key)
	if w.weight > c.limit {
		return
	}
	if c.young == nil || c.weight+w.weight > c.limit {
		c.young, c.old, c.weight = map[K]weighed[V]{}, c.young, 0
	}
	c.young[key], c.weight = w, c.weight+w.weight
}
