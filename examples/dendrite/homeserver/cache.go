package homeserver

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/expirable"
)

const cacheEntries, cacheMaxAge = 20_000, 30 * time.Minute

// bound fills one of Dendrite's caches, whose own constructor is internal.
func bound[Cache interface{ Get(K) (V, bool) }, K comparable, V any](field *Cache) {
	*field = any(newCache[K, V]()).(Cache)
}

type cache[K comparable, V any] struct{ *expirable.LRU[K, V] }

func newCache[K comparable, V any]() cache[K, V] {
	return cache[K, V]{expirable.NewLRU[K, V](cacheEntries, nil, cacheMaxAge)}
}

func (c cache[K, V]) Set(key K, value V) { c.Add(key, value) }
func (c cache[K, V]) Unset(key K)        { c.Remove(key) }

// boundEvents is bound for the cache of events. Dendrite removes a redacted event
// from that cache before it commits the redaction, so a read in between would put
// the whole event back, to be served until it expires.
func boundEvents[Cache interface{ Get(K) (V, bool) }, K comparable, V any](field *Cache) {
	*field = any(&eventCache[K, V]{cache: newCache[K, V](), changed: newCache[K, struct{}]()}).(Cache)
}

// An eventCache does not take back an event that has lately been removed.
type eventCache[K comparable, V any] struct {
	cache[K, V]
	mu      sync.Mutex
	changed cache[K, struct{}]
}

func (c *eventCache[K, V]) Set(key K, value V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.changed.Contains(key) {
		c.cache.Set(key, value)
	}
}

func (c *eventCache[K, V]) Unset(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed.Set(key, struct{}{})
	c.cache.Unset(key)
}
