package sqlstore_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

func TestAnInstanceWithAnotherNameFinishesNoDeactivation(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		ctx, store, host := t.Context(), d.Store(t), lethetest.NewHost(sqlrig.ServerName)
		cfg := sqlrig.Config(d.Store(t), lethetest.NewHost("other.example"))
		cfg.ServerName = "other.example"
		ours, theirs := sqlrig.Lethe(t, sqlrig.Config(store, host)), sqlrig.Lethe(t, cfg)

		users := make([]matrix.UserID, 40)
		for i := range users {
			users[i] = matrix.UserID(fmt.Sprintf("@user%d:%s", i, sqlrig.ServerName))
			host.SetAccount(users[i], lethetest.Account{})
			host.CreateRoom(users[i], "11")
			sqlrig.Check(t, only(ours.Deactivation.Deactivate(ctx, users[i], deactivation.Request{})))
		}
		stored := sqlrig.Jobs(t, store, queue.Filter{})
		drain(ctx, t, theirs)
		equal(t, "the jobs that the other instance left", sqlrig.Jobs(t, store, queue.Filter{}), stored)

		sqlrig.Finish(t, ours, store)
		for _, user := range users {
			for room, err := range host.Rooms(ctx, user) {
				t.Errorf("%s is still in %s; error: %v", user, room.ID, err)
			}
		}
	})
}

// drain works until no job is due.
func drain(ctx context.Context, t *testing.T, l *lethe.Lethe) {
	t.Helper()
	for more := true; more; {
		var err error
		more, err = l.Queue.Step(ctx)
		sqlrig.Check(t, err)
	}
}
