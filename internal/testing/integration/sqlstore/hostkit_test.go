package sqlstore_test

import (
	"slices"
	"testing"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
)

func TestAListingOfRowsHoldsNoConnection(t *testing.T) {
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		ctx, db := t.Context(), d.Pool(t)
		db.SetMaxOpenConns(1)
		sqlrig.Exec(t, db, "CREATE TABLE pairs (n BIGINT, word TEXT); INSERT INTO pairs VALUES (1, 'one'), (2, 'two'), (3, NULL)")
		type pair struct {
			n    int
			word string
		}
		fields := func(p *pair) []any { return []any{&p.n, &p.word} }

		var got []pair
		for n, err := range hostkit.List(hostkit.Query[int](ctx, db, nil, "SELECT n FROM pairs WHERE n < $1 ORDER BY n", 3)) {
			sqlrig.Check(t, err)
			if db.Stats().InUse > 0 {
				t.Fatal("the listing holds the only connection")
			}
			found, err := hostkit.Query(ctx, db, fields, "SELECT n, word FROM pairs WHERE n = $1", n)
			sqlrig.Check(t, err)
			got = append(got, found...)
		}
		if want := []pair{{1, "one"}, {2, "two"}}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		for _, query := range []string{"SELECT n, word FROM pairs ORDER BY n", "SELECT n, word FROM nowhere"} {
			if got, err := seq.Collect(hostkit.List(hostkit.Query(ctx, db, fields, query))); err == nil || db.Stats().InUse > 0 {
				t.Errorf("%s: got %v, %v, with %d connections in use", query, got, err, db.Stats().InUse)
			}
		}
	})
}
