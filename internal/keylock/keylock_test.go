package keylock

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestLocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var l Locks[string]
		try := func(acquire func(context.Context, string) (func(), error), key string) func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			unlock, _ := acquire(ctx, key)
			return unlock
		}
		a, b, other := try(l.Share, "k"), try(l.Share, "k"), try(l.Lock, "other")
		if a == nil || b == nil || other == nil {
			t.Fatal("sharers, or different keys, exclude each other")
		}
		if try(l.Share, "other") != nil || try(l.Lock, "other") != nil {
			t.Error("a locked key was had again")
		}
		other()

		got := make(chan func(), 1)
		go func() {
			unlock, _ := l.Lock(t.Context(), "k")
			got <- unlock
		}()
		synctest.Wait()
		a()
		if try(l.Share, "k") != nil || len(got) != 0 {
			t.Error("a sharer overtook a waiting lock, or the lock did not wait")
		}
		b()
		(<-got)()
		if len(l.held) != 0 {
			t.Errorf("free keys are kept: %v", l.held)
		}
	})
}
