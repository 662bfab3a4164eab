package sqlstore_test

import (
	"slices"
	"testing"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
)

func TestPurgingAccountDataTakesOnlyThoseUsersDataForThatRoom(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		store, users := d.Store(t), []matrix.UserID{"@a:x", "@b:x"}
		for _, key := range []accountdata.Key{
			{User: "@a:x", Room: "!purged:x"}, {User: "@b:x", Room: "!purged:x"},
			{User: "@a:x"}, {User: "@a:x", Room: "!other:x"}, {User: "@c:y", Room: "!purged:x"},
		} {
			key.Type = "m.tag"
			sqlrig.Check(t, store.PutAccountData(t.Context(), accountdata.Entry{Key: key, Content: []byte(`{"a":1}`)}))
		}
		if store.PurgeAccountData(t.Context(), "", users) == nil {
			t.Error("the empty room ID was accepted")
		}
		sqlrig.Check(t, store.PurgeAccountData(t.Context(), "!other:x", nil))
		sqlrig.Check(t, store.PurgeAccountData(t.Context(), "!purged:x", users))
		got := sqlrig.Column[string](t, d.Pool(t), `SELECT user_id || room_id FROM lethe_account_data ORDER BY user_id, room_id`)
		if want := []string{"@a:x", "@a:x!other:x", "@c:y!purged:x"}; !slices.Equal(got, want) {
			t.Errorf("left %q, want %q", got, want)
		}
	})
}
