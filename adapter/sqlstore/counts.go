package sqlstore

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/lethe/lethe/queue"
)

// foldAfter is how many changes to the counts may pile up on PostgreSQL.
const foldAfter = 1000

// CountJobs implements [queue.FullStore]. It needs migration 2, whose triggers
// keep the counts, whoever changes the jobs.
func (s *Store) CountJobs(ctx context.Context) ([]queue.Stats, error) {
	if err := s.needs(ctx, 2, "counting jobs"); err != nil {
		return nil, err
	}
	var changes int
	scan := func(row scanner) (c queue.Stats, err error) {
		var rows int
		var oldest sql.NullInt64
		err = row.Scan(&c.Server, &c.Kind, &c.Pending, &c.GivenUp, &rows, &oldest)
		if changes += rows; oldest.Valid {
			c.Oldest = time.UnixMicro(oldest.Int64)
		}
		return c, err
	}
	counts, err := read(ctx, s, scan, `
		SELECT c.server, c.kind, c.pending, c.given_up, c.changes, (
			SELECT added_at FROM lethe_jobs j WHERE j.state = 'pending' AND {server} = c.server AND j.kind = c.kind
			ORDER BY added_at LIMIT 1)
		FROM (
			SELECT server, kind, count(*) AS changes,
				sum(CASE state WHEN 'pending' THEN jobs ELSE 0 END) AS pending,
				sum(CASE state WHEN 'given-up' THEN jobs ELSE 0 END) AS given_up
			FROM lethe_job_counts GROUP BY server, kind) c`)
	if changes >= foldAfter { // their writers did not live to fold them
		s.countsChanged(ctx, changes)
	}
	return slices.DeleteFunc(counts, func(c queue.Stats) bool { return c.Pending == 0 && c.GivenUp == 0 }), err
}

// countsChanged keeps the counts short on PostgreSQL. There each change is a row
// of its own, so that no writer waits for another, and now and then the rows
// are folded into their sums.
func (s *Store) countsChanged(ctx context.Context, changes int) {
	if s.dialect != PostgreSQL || s.unfolded.Add(int64(changes)) < foldAfter || s.joined(ctx) != nil {
		return
	}
	s.unfolded.Store(0)
	// The host may have added the triggers since Open, and never ask for a count.
	if s.needs(ctx, 2, "folding the counts") != nil {
		return
	}
	// Should this fail, the sums are still right.
	_ = s.write(ctx, func(tx tx) error {
		_, err := tx.exec(ctx, `
			WITH folded AS (
				DELETE FROM lethe_job_counts WHERE ctid = ANY (ARRAY(SELECT ctid FROM lethe_job_counts FOR UPDATE SKIP LOCKED))
				RETURNING server, kind, state, jobs)
			INSERT INTO lethe_job_counts (server, kind, state, jobs)
			SELECT server, kind, state, sum(jobs) FROM folded GROUP BY server, kind, state HAVING sum(jobs) <> 0`)
		return err
	})
}
