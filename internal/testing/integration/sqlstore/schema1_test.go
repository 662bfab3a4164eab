package sqlstore_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// unmigrated opens a database as a host that applies migrations itself does.
func unmigrated(t *testing.T, d sqlrig.Database) *sqlstore.Store {
	t.Helper()
	store, err := sqlstore.Open(t.Context(), sqlstore.Config{DB: d.Pool(t), Dialect: d.Dialect, SkipMigrations: true})
	sqlrig.Check(t, err)
	return store
}

func onSchema1(t *testing.T, d sqlrig.Database) *sqlstore.Store {
	t.Helper()
	sqlrig.Exec(t, d.Pool(t), migrations(t, d, "")[0].SQL)
	return unmigrated(t, d)
}

func TestSchema1KeepsEveryFeatureOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		store := onSchema1(t, d)
		s := newSite(t, store)
		for _, r := range s.requests {
			s.expect(t.Context(), t, r, r.status)
		}
		sqlrig.Finish(t, s.lethe, store)
		equal(t, "the jobs left", sqlrig.Jobs(t, store, queue.Filter{}), nil)

		released := struct{ lethe.Store }{store}
		lethetest.TestAccountDataLog(t, store)
		lethetest.TestRedactionStore(t, released)
		lethetest.TestMembershipStore(t, released)
		lethetest.TestErasureStore(t, released)
		lethetest.TestDeactivationStore(t, released)
		lethetest.TestQueueStore(t, released)
		equal(t, "the migrations applied", sqlrig.Count(t, d.Pool(t), "lethe_migrations"), 1)
	})
}

func TestSchema1FinishesTheWorkInItsDump(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		later(t, 10*year, func(t *testing.T) { restore(t, d, "testdata/v1", unmigrated).finish() })
	})
}

func TestANewFeatureNamesTheMigrationThatItLacks(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		ctx, store, host := t.Context(), onSchema1(t, d), lethetest.NewHost(secondServer)
		l, room := sqlrig.Lethe(t, secondConfig(store, host)), host.CreateRoom(moderator, "11")
		sweep := redaction.Sweep{Requester: moderator, Sender: spammer, Rooms: []matrix.RoomID{room}}
		features := calls{
			"Stats":      func() error { return only(l.Queue.Stats(ctx)) },
			"StartSweep": func() error { return only(l.Redaction.StartSweep(ctx, sweep)) },
		}
		for name, call := range features {
			if err := call(); err == nil || !strings.Contains(err.Error(), "needs migration 2") {
				t.Errorf("%s: got %v, want an error that names the migration", name, err)
			}
		}
		equal(t, "the jobs of the refused sweep", sqlrig.Jobs(t, store, queue.Filter{}), nil)

		// Purging is new too, and needs no table.
		host.SetMembership(room, moderator, moderator, matrix.Leave)
		sqlrig.Check(t, l.Membership.Forget(ctx, moderator, room))
		equal(t, "the room's jobs", len(sqlrig.Jobs(t, store, queue.Filter{Room: room, State: queue.Pending})), 1)

		sqlrig.Exec(t, d.Pool(t), migrations(t, d, "")[1].SQL)
		equal(t, "the counts once the host has migrated", counted(t, store), "membership.purge 1 0;")
		for name, call := range features {
			if err := call(); err != nil {
				t.Errorf("%s, once the host has migrated: %v", name, err)
			}
		}
	})
}

func TestAListingOfARoomsJobsOutlastsTheMigration(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		ctx, store, jobs := t.Context(), onSchema1(t, d), make([]queue.Job, 20) // more than a page
		for i := range jobs {
			// By user, they sort the other way round than by item.
			id := queue.ID{User: matrix.UserID(fmt.Sprintf("@%d:example.org", 99-i)), Room: busyRoom, Kind: "a", Item: fmt.Sprint(10 + i)}
			jobs[i] = queue.Job{ID: id, State: queue.Pending}
		}
		sqlrig.Check(t, store.PutJobs(ctx, jobs))
		whole := queue.Filter{Room: busyRoom, State: queue.Pending}
		paged := whole
		paged.After = &queue.ID{}
		pages := sqlrig.Jobs(t, store, paged)[:5]

		var listed []queue.Job
		for job, err := range store.Jobs(ctx, whole) {
			sqlrig.Check(t, err)
			if listed = append(listed, job); len(listed) == 1 {
				sqlrig.Exec(t, d.Pool(t), migrations(t, d, "")[1].SQL)
				counted(t, store) // by which the store learns of it
			}
		}
		paged.After = &pages[4].ID
		pages = append(pages, sqlrig.Jobs(t, store, paged)...)

		items := func(jobs []queue.Job) (items []string) {
			for _, job := range jobs {
				items = append(items, job.Item)
			}
			return slices.Sorted(slices.Values(items))
		}
		equal(t, "the jobs of one listing", items(listed), items(jobs))
		equal(t, "the jobs of two pages", items(pages), items(jobs))
	})
}
