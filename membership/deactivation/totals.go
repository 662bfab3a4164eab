package deactivation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/outbox"
)

// reporter has the optional methods that [Store] borrows from
// redaction.ReportStore. A user has one report, with a part for each kind of job
// that lists work.
type reporter interface {
	SaveReport(ctx context.Context, id string, parts map[string][]byte, expires time.Time) error
	Report(ctx context.Context, id string) (map[string][]byte, error)
}

// A total is one part of a user's report.
type total struct {
	Since int64 `json:"since"` // of the record; after a reactivation the part no longer counts
	Count int   `json:"count"`
}

func reportID(r Record) string { return digest.Of("deactivation", string(r.User)) }

// totals returns what keepTotal has stored for a deactivation, by kind.
func (s *Service) totals(ctx context.Context, r Record) (map[string]int, error) {
	counts := map[string]int{}
	store, ok := s.cfg.Store.(reporter)
	if !ok {
		return counts, nil
	}
	parts, err := store.Report(ctx, reportID(r))
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return nil, fmt.Errorf("deactivation: reading the totals: %w", err)
	}
	for kind, data := range parts {
		var t total
		if json.Unmarshal(data, &t) == nil && t.Since == r.Since.UnixMilli() {
			counts[kind] = t.Count
		}
	}
	return counts, nil
}

// keepTotal stores how much work a job has found, unless an earlier attempt or
// request found more. It does nothing in a store that cannot keep reports.
func (s *Service) keepTotal(ctx context.Context, r Record, kind string, count int) error {
	store, ok := s.cfg.Store.(reporter)
	if !ok || count == 0 {
		return nil
	}
	if kept, err := s.totals(ctx, r); err != nil || kept[kind] >= count {
		return err
	}
	parts := map[string][]byte{kind: outbox.Encode(total{r.Since.UnixMilli(), count})}
	never := time.Now().AddDate(100, 0, 0) // a record does not expire
	if err := store.SaveReport(ctx, reportID(r), parts, never); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("saving the totals: %w", err)
	}
	return nil
}
