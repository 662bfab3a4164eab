package memstore_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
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

func TestSharesNoMemoryWithItsCallers(t *testing.T) {
	ctx, store := t.Context(), memstore.New()
	key, id := accountdata.Key{User: "@a:x", Type: "t"}, queue.ID{Kind: "k"}
	content, data, types := []byte(`{"a":1}`), []byte("data"), []string{"m.thread"}
	err := errors.Join(
		store.PutAccountData(ctx, accountdata.Entry{Key: key, Content: content}),
		store.PutJobs(ctx, []queue.Job{{ID: id, State: queue.Pending, Data: data}}),
		store.SaveOrders(ctx, []redaction.Order{{RelTypes: types}}))
	if err != nil {
		t.Fatal(err)
	}
	clear(content)
	clear(data)
	clear(types)

	for range 2 { // the second round sees what the first did to its results
		content, _ := store.AccountData(ctx, key)
		changes, _ := store.AccountDataSince(ctx, key.User, 0)
		claimed, _, _ := store.ClaimJob(ctx, queue.Claim{Kinds: []string{id.Kind}, Lease: "lease"})
		listed, _ := seq.Collect(store.Jobs(ctx, queue.Filter{}))
		orders, _ := store.Orders(ctx, "", "")
		results := [][]byte{content, changes.Entries[0].Content, claimed.Data, listed[0].Data}
		if got, want := fmt.Sprintf("%s %s", results, orders[0].RelTypes), `[{"a":1} {"a":1} data data] [m.thread]`; got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
		for _, result := range results {
			clear(result)
		}
		clear(orders[0].RelTypes)
	}
}

func TestAnEndedContextFailsTheCallAndChangesNothing(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	store, key := memstore.New(), accountdata.Key{User: "@a:x", Type: "t"}
	_, listing := seq.Collect(store.Jobs(ended, queue.Filter{}))
	for name, err := range map[string]error{
		"a write":                store.PutAccountData(ended, accountdata.Entry{Key: key, Content: []byte(`{"a":1}`)}),
		"a save without a lease": store.SaveJob(ended, queue.Job{}),
		"a listing":              listing,
	} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%s returned %v", name, err)
		}
	}
	if content, _ := store.AccountData(t.Context(), key); content != nil {
		t.Errorf("the store holds %s", content)
	}
}

func TestExpiryAndPruningFollowTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, store, start := t.Context(), memstore.New(), time.Now()
		key := accountdata.Key{User: "@a:x", Type: "t"}
		err := errors.Join(
			store.SaveTransaction(ctx, "key", "$event", start.Add(time.Second)),
			store.PutAccountData(ctx, accountdata.Entry{Key: key, Content: []byte("{}")}))
		if err != nil {
			t.Fatal(err)
		}
		for _, want := range []string{"$event {}", " "} {
			if err := store.PruneTombstones(ctx, time.Now()); err != nil {
				t.Fatal(err)
			}
			event, _ := store.Transaction(ctx, "key")
			content, _ := store.AccountData(ctx, key)
			if got := fmt.Sprintf("%s %s", event, content); got != want {
				t.Errorf("after %v: got %q, want %q", time.Since(start), got, want)
			}
			time.Sleep(time.Second)
		}
	})
}
