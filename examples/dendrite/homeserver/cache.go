package homeserver

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/expirable"
)

// bound fills one of Dendrite's caches, whose own constructor is internal.
func bound[Cache interface{ Get(K) (V, bool) }, K comparable, V any](field *Cache) {
	const entries, maxAge = 20_000, 30 * time.Minute
	*field = any(cache[K, V]{expirable.NewLRU[K, V](entries, nil, maxAge)}).(Cache)
}

type cache[K comparable, V any] struct{ *expirable.LRU[K, V] }

func (c cache[K, V]) Set(key K, value V) { c.Add(key, value) }
func (c cache[K, V]) Unset(key K)        { c.Remove(key) }
