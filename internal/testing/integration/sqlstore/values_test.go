package sqlstore_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

func TestValuesOfAnyBytesComeBack(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		store := d.Store(t)
		for i, odd := range []string{"\x00\xff\xc3", `\x41 \u0000 \\`, "007", "1e3", "2:ab", "'; -- $1 ?1 {rows} lethe_"} {
			order := redaction.Order{
				Room: busyRoom, Requester: sqlrig.Alice, RelTypes: []string{odd, "", odd}, Reason: odd, Depth: i,
				Parent: redaction.Parent{ID: matrix.EventID(fmt.Sprint("$", i)), Sender: matrix.UserID(odd), Type: odd, RelType: odd},
			}
			sqlrig.Check(t, store.SaveOrders(t.Context(), []redaction.Order{order}))
			orders, err := store.Orders(t.Context(), order.Room, order.Parent.ID)
			if diff := cmp.Diff([]redaction.Order{order}, orders); diff != "" {
				t.Errorf("the order (-want +got), with the error %v:\n%s", err, diff)
			}

			job := queue.Job{ID: queue.ID{Kind: "007"}, State: queue.GivenUp, Due: time.Date(9999, 1, 1, 0, 0, 0, 1000, time.UTC), Reason: odd, Data: []byte(odd)}
			sqlrig.Check(t, store.PutJobs(t.Context(), []queue.Job{job}))
			if diff := cmp.Diff([]queue.Job{job}, sqlrig.Jobs(t, store, queue.Filter{})); diff != "" {
				t.Errorf("the job (-want +got):\n%s", diff)
			}

			var phone device
			sqlrig.Check(t, put(t.Context(), store, "type", odd))
			if sqlrig.Check(t, phone.sync(t.Context(), store)); phone.data["type"] != odd {
				t.Errorf("the content is %q, want %q", phone.data["type"], odd)
			}
		}
	})
}

func TestAnIdentifierThatIsNotTextIsRefusedAndMatchesNothing(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		ctx, store := t.Context(), d.Store(t)
		const lookalike = "@\uFFFD:example.org"
		sqlrig.Check(t, store.SaveErasure(ctx, erasure.Erasure{User: lookalike}))
		for _, bad := range []matrix.UserID{"@\xff:example.org", lookalike + "\x00"} {
			err := store.PutJobs(ctx, []queue.Job{{ID: queue.ID{User: "@"}, State: queue.Pending}, {ID: queue.ID{User: bad}, State: queue.Pending}})
			if err == nil || !strings.Contains(err.Error(), "identifier") || !sqlrig.Idle(ctx, store) {
				t.Errorf("writing %q: got %v, want an error that names the cause, and no job stored", bad, err)
			}
			if got, err := store.Erasures(ctx, []matrix.UserID{bad}); len(got) > 0 || err != nil {
				t.Errorf("reading %q in a list: got %v and %v, want nothing", bad, got, err)
			}
			if _, ok, err := store.Deactivation(ctx, bad); ok || err != nil {
				t.Errorf("reading %q: got %v and %v, want nothing", bad, ok, err)
			}
		}
	})
}

func TestADamagedOrderIsAnErrorAndNotAShorterList(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		store := d.StoreOn(t, db)
		sqlrig.Check(t, store.SaveOrders(t.Context(), []redaction.Order{{Room: busyRoom, Parent: redaction.Parent{ID: "$parent"}}}))
		for _, damaged := range []string{"1:a9:b", "-1:", "1", "x:a"} {
			sqlrig.Exec(t, db, `UPDATE lethe_orders SET rel_types = `+literal(d.Dialect, []byte(damaged)))
			if orders, err := store.Orders(t.Context(), busyRoom, "$parent"); err == nil {
				t.Errorf("%q was read as %v", damaged, orders)
			}
		}
	})
}

func TestPruningReachesEveryTombstoneOfEveryUser(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		const users = 300 // several of the store's transactions
		db := d.Pool(t)
		store := d.StoreOn(t, db)
		sqlrig.Exec(t, db, fmt.Sprintf(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
			INSERT INTO lethe_account_positions SELECT '@' || i, 7, 0 FROM n`, users))
		sqlrig.Exec(t, db, `INSERT INTO lethe_account_data SELECT user_id, '', 'type', 7, 1, `+literal(d.Dialect, []byte("{}"))+` FROM lethe_account_positions`)
		sqlrig.Check(t, store.PruneTombstones(t.Context(), time.Now()))
		if left, marked := sqlrig.Count(t, db, "lethe_account_data"), sqlrig.Count(t, db, "lethe_account_positions WHERE pruned = 7"); left > 0 || marked != users {
			t.Errorf("%d tombstones are left, and %d of %d users know of the pruning", left, marked, users)
		}
	})
}

func TestOfTwoJobsWithOneIDOnlyTheLaterCountsEvenIfItYields(t *testing.T) {
	t.Parallel()
	check := func(t *testing.T, store queue.Store) {
		job := func(reason string, yield bool) queue.Job {
			return queue.Job{ID: queue.ID{Kind: "a"}, State: queue.Pending, Reason: reason, Yield: yield}
		}
		for _, stored := range []string{"none", "later"} {
			sqlrig.Check(t, store.PutJobs(t.Context(), []queue.Job{job("earlier", false), job("later", true)}))
			equal(t, "the job that follows "+stored, sqlrig.Jobs(t, store, queue.Filter{})[0].Reason, "later")
		}
	}
	t.Run("memstore", func(t *testing.T) { check(t, memstore.New()) })
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) { check(t, d.Store(t)) })
}
