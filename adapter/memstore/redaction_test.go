package memstore

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestExpiredTransactionsDoNotPileUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const alive = 10
		store := New()
		for i := range 100 * alive {
			if err := store.SaveTransaction(t.Context(), fmt.Sprint(i), "$event", time.Now().Add(alive*time.Second)); err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Second)
		}
		if kept := len(store.transactions.byKey); kept < alive || kept > 2*alive {
			t.Errorf("the store keeps %d transactions, of which %d were alive at a time", kept, alive)
		}
	})
}
