package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"modernc.org/sqlite"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// These tests judge query plans by their effect: the pages that the database
// says it touched. That does not depend on the machine, or on how a version of
// the database words its EXPLAIN.
const (
	crowd    = 4000 // rows of each sort; a scan of them touches over twice fewPages
	fewPages = 150
)

// wide pads a value, so that few rows and index entries fit on a page.
var wide = strings.Repeat("w", 240)

const busyRoom matrix.RoomID = "!busy:example.org"

// pagesTouched returns a running total for a pool of one connection.
func pagesTouched(t *testing.T, d sqlrig.Database, db *sql.DB) (pages int) {
	t.Helper()
	if d.Dialect == sqlstore.PostgreSQL {
		if sqlrig.Column[int](t, db, `SHOW server_version_num`)[0] < 15_00_00 {
			t.Skip("before version 15, PostgreSQL cannot be made to report its statistics at once")
		}
		sqlrig.Exec(t, db, `SELECT pg_stat_force_next_flush()`)
		return sqlrig.Column[int](t, db, `SELECT sum(heap_blks_read + heap_blks_hit + idx_blks_read + idx_blks_hit) FROM pg_statio_user_tables`)[0]
	}
	conn, err := db.Conn(t.Context())
	sqlrig.Check(t, err)
	sqlrig.Check(t, errors.Join(conn.Raw(func(c any) error {
		hits, _, hitErr := c.(sqlite.DBStatus).Status(sqlite.DBStatusCacheHit, false)
		misses, _, missErr := c.(sqlite.DBStatus).Status(sqlite.DBStatusCacheMiss, false)
		pages = hits + misses
		return errors.Join(hitErr, missErr)
	}), conn.Close()))
	return pages
}

// crowdTables fills every table but that of jobs, with Alice's rows where it can.
func crowdTables(t *testing.T, d sqlrig.Database, db *sql.DB) {
	fill := func(table, values string) {
		values = strings.NewReplacer("ID", "'"+wide+"' || i", "ALICE", "'"+string(sqlrig.Alice)+"'", "NOTHING", literal(d.Dialect, []byte{})).Replace(values)
		sqlrig.Exec(t, db, fmt.Sprintf(`WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)
			INSERT INTO %s SELECT %s FROM n`, 2*crowd, table, values))
	}
	fill("lethe_orders", "'"+string(busyRoom)+"', ID, 'key', NOTHING, NOTHING, FALSE, NOTHING, ALICE, 0, NOTHING, NOTHING")
	fill("lethe_transactions", "ID, '$event', 9000000000000000000 + i")
	fill("lethe_reports", "ID, 'part', 9000000000000000000 + i, NOTHING")
	fill("lethe_forgets", "ALICE, ID, '$event'")
	fill("lethe_erasures", "ID, 1, 2")
	fill("lethe_deactivations", "ID, 1, TRUE")
	fill("lethe_account_positions", "ID, 1, 0")
	fill("lethe_account_data", "ALICE, '', ID, -i, NULL, NOTHING")
}

// crowdJobs gives Alice, in one room, jobs that are early, not yet due and given
// up: whatever a call wants, a crowd of others is in its way.
func crowdJobs(t *testing.T, store queue.Store) {
	var jobs []queue.Job
	now := time.Now()
	for i := range crowd {
		job := func(kind string, state queue.State, due time.Duration) queue.Job {
			id := queue.ID{User: sqlrig.Alice, Room: busyRoom, Kind: kind, Item: fmt.Sprint(i, state)}
			return queue.Job{ID: id, State: state, Added: now, Due: now.Add(due), Early: kind == "early", Data: []byte(wide)}
		}
		later := time.Duration(i+1) * time.Hour
		jobs = append(jobs, job("early", queue.Pending, later), job("waiting", queue.Pending, later), job("failed", queue.GivenUp, -later))
	}
	sqlrig.Check(t, store.PutJobs(t.Context(), jobs))
}

func claim(ctx context.Context, store queue.Store, kinds ...string) (queue.Job, bool, error) {
	now := time.Now()
	return store.ClaimJob(ctx, queue.Claim{
		Kinds: kinds, Now: now, Until: now.Add(time.Hour), Lease: fmt.Sprint(now.UnixNano()), Servers: matrix.ServerNames{"", sqlrig.ServerName},
	})
}

type calls map[string]func() error

func only[T any](_ T, err error) error { return err }

// hotReads are the calls that every relation, sync or redaction makes.
func hotReads(ctx context.Context, s *sqlstore.Store) calls {
	id := wide + "77"
	return calls{
		"Orders":           func() error { return only(s.Orders(ctx, busyRoom, matrix.EventID(id))) },
		"Transaction":      func() error { return only(s.Transaction(ctx, id)) },
		"Erasures":         func() error { return only(s.Erasures(ctx, []matrix.UserID{sqlrig.Alice, matrix.UserID(id)})) },
		"Forgets":          func() error { return only(s.Forgets(ctx, sqlrig.Alice, []matrix.RoomID{busyRoom, matrix.RoomID(id)})) },
		"AccountData":      func() error { return only(s.AccountData(ctx, accountdata.Key{User: sqlrig.Alice, Type: id})) },
		"AccountDataSince": func() error { return only(s.AccountDataSince(ctx, sqlrig.Alice, 0)) },
		"Deactivation": func() error {
			_, _, err := s.Deactivation(ctx, matrix.UserID(id))
			return err
		},
		"a poll that finds nothing": func() error {
			_, _, err := claim(ctx, s, "waiting", "failed", "other")
			return err
		},
	}
}

func everydayCalls(ctx context.Context, s *sqlstore.Store) calls {
	all := hotReads(ctx, s)
	all["SaveTransaction"] = func() error { return s.SaveTransaction(ctx, "key", "$event", time.Now()) }
	all["SaveReport"] = func() error { return s.SaveReport(ctx, "id", map[string][]byte{"part": nil}, time.Now()) }
	all["Report"] = func() error { return only(s.Report(ctx, wide+"77")) }
	order := redaction.OrderID{Parent: matrix.EventID(wide + "78"), Key: "key"}
	all["RoomOrders"] = func() error { return only(s.RoomOrders(ctx, busyRoom, order, 5)) }
	all["DeleteOrders"] = func() error { return s.DeleteOrders(ctx, busyRoom, []redaction.OrderID{order}) }
	all["PruneTombstones"] = func() error {
		entry := accountdata.Entry{Key: accountdata.Key{User: sqlrig.Bob, Type: "gone"}, Content: []byte("{}")}
		return errors.Join(s.PutAccountData(ctx, entry), s.PruneTombstones(ctx, time.Now().Add(time.Hour)))
	}
	all["CountJobs"] = func() error { return only(s.CountJobs(ctx)) }
	all["removing a job"] = func() error {
		return s.PutJobs(ctx, []queue.Job{{ID: queue.ID{User: sqlrig.Alice, Kind: "early"}, State: queue.Done}})
	}
	all["claiming and finishing a job"] = func() error {
		job, ok, err := claim(ctx, s, "early", "waiting", "failed")
		if job.State = queue.Done; !ok {
			return err
		}
		return s.SaveJob(ctx, job)
	}
	for _, f := range []queue.Filter{
		{},
		{State: queue.GivenUp},
		{State: queue.Pending, Room: busyRoom},
		{State: queue.Pending, Room: busyRoom, Kind: "waiting"},
		{State: queue.Pending, Room: busyRoom, Kind: "failed"},
		{State: queue.Pending, Room: "!quiet:example.org"},
		{After: &queue.ID{User: sqlrig.Alice, Room: busyRoom, Kind: "waiting", Item: "7"}},
		{User: sqlrig.Alice, Room: busyRoom, Kind: "waiting", Item: "7pending"},
		{User: sqlrig.Alice, Room: busyRoom, Kind: "waiting", Item: "7pending", State: queue.Pending},
		{User: sqlrig.Alice},
		{User: sqlrig.Bob},
		{User: sqlrig.Alice, Kind: "other"},
		{User: sqlrig.Alice, Kind: "waiting"},
		{User: sqlrig.Alice, Kind: "waiting", Room: "!quiet:example.org"},
		{User: sqlrig.Alice, State: queue.Pending, Room: busyRoom},
		{User: sqlrig.Alice, State: queue.Pending, Room: "!quiet:example.org"},
		{User: sqlrig.Alice, State: queue.GivenUp, Room: busyRoom},
		{User: sqlrig.Alice, State: queue.Pending, Kind: "waiting"},
		{User: sqlrig.Alice, State: queue.Pending, Kind: "failed"},
		{User: sqlrig.Alice, State: queue.Pending, Kind: "other"},
		{User: sqlrig.Alice, State: queue.GivenUp, Kind: "waiting"},
	} {
		all[fmt.Sprintf("the first 10 Jobs of %+v", f)] = func() error {
			n := 0
			for _, err := range s.Jobs(ctx, f) {
				if n++; err != nil || n == 10 {
					return err
				}
			}
			return nil
		}
	}
	return all
}

func TestNoEverydayCallScansATable(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		db.SetMaxOpenConns(1)
		store := d.StoreOn(t, db)
		cost := func(call func() error) int {
			before := pagesTouched(t, d, db)
			sqlrig.Check(t, call())
			return pagesTouched(t, d, db) - before
		}
		// PostgreSQL may settle on another plan from a statement's sixth run.
		check := func(when string) {
			for name, call := range everydayCalls(t.Context(), store) {
				for run := range 8 {
					if pages := cost(call); pages > fewPages {
						t.Errorf("%s, run %d of %s touched %d pages, want at most %d", when, run+1, name, pages, fewPages)
						break
					}
				}
			}
		}
		if d.Dialect == sqlstore.PostgreSQL {
			for _, table := range d.Tables(t, db) {
				sqlrig.Exec(t, db, `ALTER TABLE `+table+` SET (autovacuum_enabled = off)`) // its work would be counted
			}
		}
		crowdTables(t, d, db)
		sqlrig.Exec(t, db, `ANALYZE lethe_jobs`)
		check("with an empty queue")
		crowdJobs(t, store)
		check("after a burst of jobs")
		sqlrig.Exec(t, db, `ANALYZE`)
		check("with fresh statistics")

		// The meter sees a scan; and a listing in pages does not start each anew.
		whole := cost(func() error { return only(seq.Collect(store.Jobs(t.Context(), queue.Filter{State: queue.GivenUp}))) })
		if whole < 2*fewPages || whole > 4*crowd {
			t.Errorf("listing %d jobs touched %d pages, want %d to %d", crowd, whole, 2*fewPages, 4*crowd)
		}
	})
}

func TestAHotReadIsOneStatementAndWritesNothing(t *testing.T) {
	t.Parallel()
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) {
		var statements []string
		store := d.StoreOn(t, d.Watched(t, func(_ context.Context, statement string) error {
			statements = append(statements, strings.TrimSpace(statement))
			return nil
		}))
		sqlrig.Check(t, store.PutJobs(t.Context(), []queue.Job{
			{ID: queue.ID{Kind: "waiting"}, State: queue.Pending, Due: time.Now().Add(time.Hour)},
			{ID: queue.ID{Kind: "failed"}, State: queue.GivenUp},
		}))
		for name, call := range hotReads(t.Context(), store) {
			statements = nil
			sqlrig.Check(t, call())
			if len(statements) != 1 || !strings.HasPrefix(statements[0], "SELECT") {
				t.Errorf("%s ran %q, want one SELECT", name, statements)
			}
		}
	})
}

// literal returns a value as SQL.
func literal(d sqlstore.Dialect, value any) string {
	switch v := value.(type) {
	case nil:
		return "NULL"
	case string:
		return "'" + strings.ReplaceAll(v, "'", "''") + "'"
	case []byte:
		if d == sqlstore.SQLite {
			return fmt.Sprintf("X'%x'", v)
		}
		return fmt.Sprintf(`'\x%x'`, v)
	}
	return fmt.Sprint(value)
}
