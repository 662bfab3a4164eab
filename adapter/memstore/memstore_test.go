package memstore_test

import (
	"testing"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
)

func TestConformance(t *testing.T) {
	store := memstore.New()
	lethetest.TestAccountDataLog(t, store)
	lethetest.TestRedactionStore(t, store)
	lethetest.TestMembershipStore(t, store)
	lethetest.TestErasureStore(t, store)
	lethetest.TestDeactivationStore(t, store)
	lethetest.TestQueueStore(t, store)
}
