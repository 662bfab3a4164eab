package sqlstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/redaction"
)

var _ redaction.ReportStore = (*Store)(nil)

const featureReports = "redacting by sender in the background"

// SaveReport implements [redaction.ReportStore], and needs migration 2. It
// removes at most 1,000 expired parts, so that no one call pays for a backlog.
func (s *Store) SaveReport(ctx context.Context, id string, parts map[string][]byte, expires time.Time) error {
	if err := s.needs(ctx, 2, featureReports); err != nil {
		return err
	}
	const query = `
		INSERT INTO lethe_reports (report_id, part, expires_at, data) VALUES {rows}
		ON CONFLICT (report_id, part) DO UPDATE SET expires_at = excluded.expires_at, data = excluded.data`
	return s.write(ctx, func(tx tx) error {
		err := insert(ctx, tx, query, slices.Sorted(maps.Keys(parts)), func(name string) []any {
			return []any{id, name, expires.UnixMicro(), blob(parts[name])}
		})
		if err != nil {
			return err
		}
		// This waits for no row, so it needs no order. Given the two columns of the
		// key instead of a row's address, PostgreSQL would scan the table.
		row := "rowid"
		if s.dialect == PostgreSQL {
			row = "ctid"
		}
		_, err = tx.exec(ctx, `
			DELETE FROM lethe_reports WHERE `+row+` {in}(
				SELECT `+row+` FROM lethe_reports WHERE expires_at <= $1
				ORDER BY expires_at LIMIT 1000 {skip locked}){/in}`,
			time.Now().UnixMicro())
		return err
	})
}

// Report implements [redaction.ReportStore], and needs migration 2.
func (s *Store) Report(ctx context.Context, id string) (map[string][]byte, error) {
	if err := s.needs(ctx, 2, featureReports); err != nil {
		return nil, err
	}
	type part struct {
		name    string
		expires int64
		data    []byte
	}
	scan := func(row scanner) (p part, err error) {
		err = row.Scan(&p.name, &p.expires, &p.data)
		return p, err
	}
	// The expiry is tested here, so that no planner is tempted by its index.
	rows, err := read(ctx, s, scan, `SELECT part, expires_at, data FROM lethe_reports WHERE report_id = $1`, id)
	if err != nil {
		return nil, err
	}
	parts, now := map[string][]byte{}, time.Now().UnixMicro()
	for _, p := range rows {
		if p.expires > now {
			parts[p.name] = p.data
		}
	}
	return parts, nil
}
