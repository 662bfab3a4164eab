package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/lethe/lethe/queue"
)

const (
	jobKey     = `user_id, kind, room_id, item`
	jobColumns = jobKey + `, lease, state, added_at, due_at, early, failures, reason, data`
)

// jobValues returns the values of jobColumns.
func jobValues(j queue.Job) []any {
	return []any{
		string(j.User), j.Kind, string(j.Room), j.Item, j.Lease,
		string(j.State), j.Added.UnixMicro(), j.Due.UnixMicro(), j.Early, j.Failures, blob(j.Reason), blob(j.Data),
	}
}

// newJobValues is jobValues for a job that is put.
func newJobValues(j queue.Job) []any {
	if j.Lease = ""; isDone(j) {
		j.Data = nil
	}
	return jobValues(j)
}

func scanJob(row scanner) (j queue.Job, err error) {
	var added, due int64
	err = row.Scan(&j.User, &j.Kind, &j.Room, &j.Item, &j.Lease, &j.State, &added, &due, &j.Early, &j.Failures, &j.Reason, &j.Data)
	j.Added, j.Due = time.UnixMicro(added), time.UnixMicro(due)
	if len(j.Data) == 0 {
		j.Data = nil // drivers differ
	}
	return j, err
}

// PutJobs implements [queue.Store].
func (s *Store) PutJobs(ctx context.Context, jobs []queue.Job) error {
	if len(jobs) == 0 {
		return ctx.Err()
	}
	jobs = lastOfEach(jobs)
	// A job to remove is first written like the others, and then deleted: that
	// way all rows are taken in one order. No other transaction sees it as done.
	const query = `
		INSERT INTO lethe_jobs AS j (` + jobColumns + `) VALUES {rows} ON CONFLICT (` + jobKey + `) DO UPDATE
		SET lease = excluded.lease, state = excluded.state, added_at = excluded.added_at, due_at = excluded.due_at,
			early = excluded.early, failures = excluded.failures, reason = excluded.reason, data = excluded.data`
	err := s.write(ctx, func(tx tx) error {
		for rest := jobs; len(rest) > 0; {
			n := slices.IndexFunc(rest, func(j queue.Job) bool { return j.Yield != rest[0].Yield })
			if n < 0 {
				n = len(rest)
			}
			query := query
			if rest[0].Yield {
				query += ` WHERE j.state <> 'pending'`
			}
			if err := insert(ctx, tx, query, rest[:n], newJobValues); err != nil {
				return err
			}
			rest = rest[n:]
		}
		if !slices.ContainsFunc(jobs, isDone) {
			return nil
		}
		_, err := tx.exec(ctx, `DELETE FROM lethe_jobs WHERE state = 'done'`)
		return err
	})
	if err != nil {
		return err
	}
	s.countsChanged(ctx, len(jobs))
	if len(jobs) >= burst && s.dialect == PostgreSQL && s.joined(ctx) == nil {
		// The queue is mostly empty, and every connection keeps plans that scan
		// it. Should this fail, autovacuum does the same within a minute or so.
		_, _ = s.exec(ctx, `ANALYZE (SKIP_LOCKED) lethe_jobs`)
	}
	return nil
}

// burst is how many new jobs make a scan of the table felt.
const burst = 200

func isDone(j queue.Job) bool { return j.State == queue.Done }

// lastOfEach returns the last job with each ID, in the order of jobKey.
func lastOfEach(jobs []queue.Job) []queue.Job {
	jobs = slices.Clone(jobs)
	slices.Reverse(jobs)
	slices.SortStableFunc(jobs, func(a, b queue.Job) int {
		return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Room, b.Room), cmp.Compare(a.Item, b.Item))
	})
	return slices.CompactFunc(jobs, func(a, b queue.Job) bool { return a.ID == b.ID })
}

// A line is the pending jobs of one kind that are early, or that are not. An
// index keeps each line in order, so a claim looks only at their heads.
type line struct {
	kind  string
	early bool
	head  sql.NullInt64 // when its first job is due; NULL if it has none
}

// ClaimJob implements [queue.Store]. Finding no job costs one read and no write.
// A job that another transaction holds at that moment is passed over.
func (s *Store) ClaimJob(ctx context.Context, c queue.Claim) (job queue.Job, ok bool, err error) {
	lines, err := s.lines(ctx, c)
	if err != nil {
		return queue.Job{}, false, err
	}
	for _, l := range lines {
		latest := c.Now.UnixMicro()
		if l.early {
			latest = math.MaxInt64
		}
		if !l.head.Valid || l.head.Int64 > latest {
			continue
		}
		ours, args := ofServers(c, c.Until.UnixMicro(), c.Lease, l.kind, l.early, latest)
		err := s.writeOne(ctx, func(tx tx) (err error) {
			job, ok, err = returning(ctx, tx, scanJob, `
				UPDATE lethe_jobs SET due_at = $1, lease = $2, early = FALSE WHERE (`+jobKey+`) = (
					SELECT `+jobKey+` FROM lethe_jobs WHERE state = 'pending' AND kind = $3 AND early = $4 AND due_at <= $5`+ours+`
					ORDER BY due_at LIMIT 1 {skip locked})
				RETURNING `+jobColumns,
				args...)
			return err
		})
		if err != nil {
			return queue.Job{}, false, err
		}
		if ok {
			return job, true, nil
		}
	}
	return queue.Job{}, false, nil
}

// ofServers returns the condition that keeps a statement to the servers of a
// claim, and the statement's arguments with that of the condition.
func ofServers(c queue.Claim, args ...any) (string, []any) {
	if len(c.Servers) == 0 {
		return "", args
	}
	// Nearly every job passes. CASE keeps a planner from expecting otherwise, and
	// leaving the index that has the jobs in order.
	const condition = ` AND CASE WHEN {server} {in}(SELECT value FROM {elements}($%d)){/in} THEN TRUE ELSE FALSE END`
	return fmt.Sprintf(condition, len(args)+1), append(args, list(c.Servers))
}

// lines returns the lines of a claim by their heads, which puts a job that is
// due before any that is merely early.
func (s *Store) lines(ctx context.Context, c queue.Claim) ([]line, error) {
	scan := func(row scanner) (l line, err error) {
		err = row.Scan(&l.kind, &l.early, &l.head)
		return l, err
	}
	ours, args := ofServers(c, list(c.Kinds))
	return read(ctx, s, scan, `
		SELECT k.value, e.early, (
			SELECT due_at FROM lethe_jobs j WHERE j.state = 'pending' AND j.kind = k.value AND j.early = e.early`+ours+`
			ORDER BY due_at LIMIT 1) AS head
		FROM {elements}($1) k, (SELECT FALSE AS early UNION ALL SELECT TRUE) e
		ORDER BY head`,
		args...)
}

// SaveJob implements [queue.Store].
func (s *Store) SaveJob(ctx context.Context, job queue.Job) error {
	if job.Lease == "" && !job.Release { // it would match any job that was never claimed
		return cmp.Or(ctx.Err(), queue.ErrLeaseLost)
	}
	held := ` WHERE user_id = $1 AND kind = $2 AND room_id = $3 AND item = $4 AND lease = $5`
	query := `UPDATE lethe_jobs SET state = $6, added_at = $7, due_at = $8, early = $9, failures = $10, reason = $11, data = $12`
	args := jobValues(job)
	if isDone(job) {
		query, args = `DELETE FROM lethe_jobs`, args[:5]
	} else if job.Release {
		query += `, lease = ''`
	}
	if job.Lease == "" {
		held, args = fmt.Sprintf(`%s AND added_at = $%d`, held, len(args)+1), append(args, job.Added.UnixMicro())
	}
	changed, err := s.exec(ctx, query+held, args...)
	if err == nil && changed == 0 {
		return queue.ErrLeaseLost
	}
	if err == nil && job.State != queue.Pending {
		s.countsChanged(ctx, 1)
	}
	return err
}

// Jobs implements [queue.Store]. It reads a page at a time: a job that matches
// throughout is yielded once, and one that comes or goes meanwhile at most once.
func (s *Store) Jobs(ctx context.Context, f queue.Filter) iter.Seq2[queue.Job, error] {
	// Migration 2 may come between two pages, and must not change their order. A
	// caller's own pages therefore have the order of its index even without it.
	roomIndex := s.has(2) || f.After != nil
	return paged(func(after *queue.Job, limit int) ([]queue.Job, error) {
		f := f
		if after != nil {
			f.After = &after.ID
		} else if f.After != nil && *f.After == (queue.ID{}) {
			f.After = nil
		}
		query, args := jobsPage(f, roomIndex, limit)
		return read(ctx, s, scanJob, query, args...)
	})
}

// jobsPage returns the statement that walks the index which suits f.
func jobsPage(f queue.Filter, roomIndex bool, limit int) (query string, args []any) {
	param := func(value string) string {
		args = append(args, value)
		return fmt.Sprintf("$%d", len(args))
	}
	var index []string
	switch {
	case f.State == "" || f.Item != "":
		index = []string{"user_id", "kind", "room_id", "item"}
	case f.Room == "":
		index = []string{"state", "user_id", "kind", "item", "room_id"}
	case f.User == "" && roomIndex:
		index = []string{"state", "room_id", "kind", "item", "user_id"}
	default:
		index = []string{"state", "user_id", "room_id", "item", "kind"}
	}
	where := []string{"TRUE"}
	wanted := keyValues(queue.ID{User: f.User, Room: f.Room, Kind: f.Kind}, f.State)
	for _, name := range index {
		switch value := wanted[name]; {
		case name == "state" && f.State == queue.Pending:
			// As a parameter, which decides whether the partial index applies,
			// it would make SQLite compile the statement anew on every run.
			where = append(where, "state = 'pending'")
		case value != "":
			where = append(where, name+" = "+param(value))
		}
	}
	if f.Item != "" { // at most one job for each user, kind and room
		where = append(where, "item = "+param(f.Item))
		if f.State != "" {
			where = append(where, "state = "+param(string(f.State)))
		}
	}
	// The rest of the index, past the columns that f pins, orders the pages.
	rest := index[slices.IndexFunc(index, func(name string) bool { return wanted[name] == "" }):]
	order := strings.Join(rest, ", ")
	if f.After != nil {
		var cursor []string
		last := keyValues(*f.After, f.State)
		for _, name := range rest {
			cursor = append(cursor, param(last[name]))
		}
		// Not ">": PostgreSQL would judge by the first column alone, expect no
		// rows, and settle for sorting them.
		where = append(where, fmt.Sprintf("(%[1]s) >= (%[2]s) AND (%[1]s) <> (%[2]s)", order, strings.Join(cursor, ", ")))
	}
	return fmt.Sprintf(`SELECT %s FROM lethe_jobs WHERE %s ORDER BY %s LIMIT %d`, jobColumns, strings.Join(where, " AND "), order, limit), args
}

// keyValues maps the names of the indexed columns to their values.
func keyValues(id queue.ID, state queue.State) map[string]string {
	return map[string]string{"user_id": string(id.User), "kind": id.Kind, "room_id": string(id.Room), "item": id.Item, "state": string(state)}
}
