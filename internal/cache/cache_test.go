package cache_test

import (
	"testing"

	"github.com/lethe/lethe/internal/cache"
)

func TestWhatIsInUseStaysAndTheRestIsBounded(t *testing.T) {
	c := cache.New[int, int](100)
	c.Put(-1, 7, 10)
	for i := range 1000 {
		c.Put(i, i, 10)
		if v, ok := c.Get(-1); v != 7 || !ok {
			t.Fatalf("after %d others, the value in use is %d, %t", i+1, v, ok)
		}
	}
	kept := 0
	for i := 999; i >= 0; i-- {
		if _, ok := c.Get(i); ok {
			kept++
		}
	}
	if kept == 0 || kept > 9 {
		t.Errorf("%d others are kept, want 1 to 9", kept)
	}
}

func TestAValueThatIsTooHeavyLeavesNoOlderOneBehind(t *testing.T) {
	c := cache.New[string, int](100)
	c.Put("k", 1, 1)
	c.Put("k", 2, 51)
	if v, ok := c.Get("k"); ok {
		t.Errorf("got %d, want nothing", v)
	}
}
