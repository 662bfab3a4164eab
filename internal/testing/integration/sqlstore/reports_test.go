package sqlstore_test

import (
	"slices"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
)

func TestSavingAReportRemovesThePartsThatExpired(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		store, later := d.StoreOn(t, db), time.Now().Add(time.Hour)
		for _, id := range []string{"live", "old"} {
			sqlrig.Check(t, store.SaveReport(t.Context(), id, map[string][]byte{"a": nil, "b": nil}, later))
		}
		sqlrig.Exec(t, db, `UPDATE lethe_reports SET expires_at = 1 WHERE report_id = 'old' OR part = 'b'`)
		sqlrig.Check(t, store.SaveReport(t.Context(), "new", map[string][]byte{"b": nil}, later))
		if got := sqlrig.Column[string](t, db, `SELECT report_id || ' ' || part FROM lethe_reports ORDER BY 1`); !slices.Equal(got, []string{"live a", "new b"}) {
			t.Errorf("the table holds %q, want the two parts that have not expired", got)
		}
	})
}
