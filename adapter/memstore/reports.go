package memstore

import (
	"bytes"
	"context"
	"maps"
	"time"

	"github.com/lethe/lethe/redaction"
)

var _ redaction.ReportStore = (*Store)(nil)

// reports is ready to use when zero.
type reports struct {
	byID map[string]map[string]reportPart

	// Sweeping only after as many saves as it last kept parts keeps a save cheap.
	sweepIn int
}

type reportPart struct {
	data    []byte
	expires time.Time
}

// SaveReport implements [redaction.ReportStore].
func (s *Store) SaveReport(ctx context.Context, id string, parts map[string][]byte, expires time.Time) error {
	return s.do(ctx, func() {
		r := &s.reports
		if r.byID == nil {
			r.byID = map[string]map[string]reportPart{}
		}
		for name, data := range parts {
			inner(r.byID, id)[name] = reportPart{bytes.Clone(data), expires}
		}
		if r.sweepIn -= len(parts); r.sweepIn < 0 {
			r.sweep(time.Now())
		}
	})
}

func (r *reports) sweep(now time.Time) {
	r.sweepIn = 0
	maps.DeleteFunc(r.byID, func(_ string, parts map[string]reportPart) bool {
		maps.DeleteFunc(parts, func(_ string, p reportPart) bool { return !p.expires.After(now) })
		r.sweepIn += len(parts)
		return len(parts) == 0
	})
}

// Report implements [redaction.ReportStore].
func (s *Store) Report(ctx context.Context, id string) (map[string][]byte, error) {
	parts, now := map[string][]byte{}, time.Now()
	err := s.do(ctx, func() {
		for name, p := range s.reports.byID[id] {
			if p.expires.After(now) {
				parts[name] = bytes.Clone(p.data)
			}
		}
	})
	return parts, err
}
