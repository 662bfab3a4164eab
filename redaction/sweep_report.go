package redaction

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// A ReportStore is a [Store] that can also keep the reports of sweeps.
// [Service.StartSweep] and [Service.SweepStatus] need one. A report is a set of
// named parts. Package deactivation keeps its totals in reports too. IDs and
// names are at most 64 characters of ASCII.
type ReportStore interface {
	// SaveReport writes each part over any of that name in the report, atomically
	// and durably, to be kept until expires. The report's other parts stay as
	// they are. SaveReport also removes parts, of any report, that have expired.
	SaveReport(ctx context.Context, id string, parts map[string][]byte, expires time.Time) error

	// Report returns the parts of a report that have not expired. An unknown ID
	// has none.
	Report(ctx context.Context, id string) (map[string][]byte, error)
}

const (
	statusScheduled = "scheduled"
	statusActive    = "active"
	statusComplete  = "complete"
	statusFailed    = "failed"
)

// The names of a report's parts. Each is written by one job, so none is ever
// read, changed and written back by two.
const (
	partHeader = "header"
	partStep   = "step-" // followed by the room's digest and a number
	partDone   = "done-" // followed by the room's digest
)

// keepUnfinished removes a report in the end even if its jobs were never stored,
// or were discarded.
const keepUnfinished = 365 * 24 * time.Hour

// A header is the first part of a report, and the data of the job that starts
// the report's expiry.
type header struct {
	Requester matrix.UserID `json:"requester"`
	Owner     matrix.UserID `json:"owner"` // the user of the rooms' jobs
	Rooms     int           `json:"rooms,omitempty"`
}

func (h header) job(id string) queue.Job {
	return queue.Job{ID: queue.ID{User: h.Requester, Kind: kindReport, Item: id}, Data: outbox.Encode(h)}
}

// A step is the part of a report that tells of one batch.
type step struct {
	Redacted   int                       `json:"redacted,omitempty"`
	SoftFailed int                       `json:"soft_failed,omitempty"`
	Failed     map[matrix.EventID]string `json:"failed,omitempty"`
}

// SweepStatus reports on a sweep that [Service.StartSweep] stored, in this
// process or another. An ID that is unknown, or whose sweep ended more than
// [Config.ReportTTL] ago, is 404 M_NOT_FOUND.
func (s *Service) SweepStatus(ctx context.Context, id string) (SweepReport, error) {
	if !s.CanSweep() {
		return SweepReport{}, errCannotSweep()
	}
	h, parts, err := s.readReport(ctx, id)
	if err != nil {
		return SweepReport{}, err
	}
	jobs, err := s.sweepJobs(ctx, id, queue.Filter{User: h.Owner})
	if err != nil {
		return SweepReport{}, err
	}
	pending := slices.ContainsFunc(jobs, func(job queue.Job) bool { return job.State == queue.Pending })
	if !pending {
		// The last job may have written its parts since they were read.
		if _, parts, err = s.readReport(ctx, id); err != nil {
			return SweepReport{}, err
		}
	}
	report, done, err := sum(parts)
	if err != nil {
		return SweepReport{}, err
	}
	for _, job := range jobs {
		if d, err := outbox.Decode[sweeping](&job); err == nil && job.State == queue.GivenUp {
			for _, event := range d.Chosen {
				report.Failed[event] = string(queue.GivenUp)
			}
		}
	}
	switch {
	case pending && len(parts) == 1:
		report.Status = statusScheduled
	case pending:
		report.Status = statusActive
	case done == h.Rooms:
		report.Status = statusComplete
	default:
		report.Status = statusFailed
	}
	return report, nil
}

// sum adds up the steps of a report, and counts the rooms that are done.
func sum(parts map[string][]byte) (report SweepReport, done int, err error) {
	report.Failed = map[matrix.EventID]string{}
	for name, data := range parts {
		switch {
		case strings.HasPrefix(name, partDone):
			done++
		case strings.HasPrefix(name, partStep):
			var part step
			if err := json.Unmarshal(data, &part); err != nil {
				return SweepReport{}, 0, fmt.Errorf("redaction: a stored report is damaged: %w", err)
			}
			report.Redacted += part.Redacted
			report.SoftFailed += part.SoftFailed
			maps.Copy(report.Failed, part.Failed)
		}
	}
	return report, done, nil
}

// expireReport is the handler that waits for a sweep's rooms, and then gives its
// report ReportTTL to live.
func (s *Service) expireReport(ctx context.Context, job *queue.Job) error {
	h, err := outbox.Decode[header](job)
	if err != nil {
		return err
	}
	switch busy, err := s.sweepPending(ctx, job.Item, queue.Filter{User: h.Owner}); {
	case err != nil:
		return err
	case busy:
		return outbox.Wait(job, "waiting for the sweep to end")
	}
	parts, err := s.reportParts(ctx, job.Item)
	if err != nil {
		return err
	}
	return s.saveReport(ctx, job.Item, parts, s.cfg.ReportTTL)
}

// sweepJobs returns those of a sweep's jobs that f selects.
func (s *Service) sweepJobs(ctx context.Context, id string, f queue.Filter) ([]queue.Job, error) {
	f.Kind, f.Item = kindSweep, id
	jobs, err := seq.Collect(s.cfg.Queue.Jobs(ctx, f))
	if err != nil {
		return nil, fmt.Errorf("redaction: listing jobs: %w", err)
	}
	return jobs, nil
}

func (s *Service) sweepPending(ctx context.Context, id string, f queue.Filter) (bool, error) {
	f.Item = id
	return outbox.Pending(ctx, s.cfg.Queue, f, kindSweep)
}

// standsBy reports whether the user asked for a sweep that is still at work in
// the room under its sender's name, and may yet fall back on the user.
func (s *Service) standsBy(ctx context.Context, user matrix.UserID, room matrix.RoomID) (bool, error) {
	for job, err := range s.cfg.Queue.Jobs(ctx, queue.Filter{User: user, Kind: kindReport, State: queue.Pending}) {
		if err != nil {
			return false, fmt.Errorf("redaction: listing jobs: %w", err)
		}
		if h, err := outbox.Decode[header](&job); err == nil && h.Owner != user {
			if busy, err := s.sweepPending(ctx, job.Item, queue.Filter{User: h.Owner, Room: room}); busy || err != nil {
				return busy, err
			}
		}
	}
	return false, nil
}

func (s *Service) readReport(ctx context.Context, id string) (h header, parts map[string][]byte, err error) {
	// The ID is a client's text, which a database might refuse.
	if len(id) <= 64 && !strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' }) {
		if parts, err = s.reportParts(ctx, id); err != nil {
			return h, nil, err
		}
	}
	data, found := parts[partHeader]
	if found {
		if err := json.Unmarshal(data, &h); err != nil {
			return h, nil, fmt.Errorf("redaction: a stored report is damaged: %w", err)
		}
	}
	if !found || !s.ours(h.Requester) {
		return h, nil, matrix.Errorf(404, "M_NOT_FOUND", "there is no such redaction, or its report has expired")
	}
	return h, parts, nil
}

func (s *Service) reports() (ReportStore, error) {
	store, ok := s.cfg.Store.(ReportStore)
	if !ok {
		return nil, fmt.Errorf("redaction: %w: Config.Store is not a ReportStore, so it cannot keep a sweep's report", errors.ErrUnsupported)
	}
	return store, nil
}

func (s *Service) reportParts(ctx context.Context, id string) (map[string][]byte, error) {
	store, err := s.reports()
	if err != nil {
		return nil, err
	}
	parts, err := store.Report(ctx, id)
	if err != nil {
		return nil, fmt.Errorf("redaction: reading the report: %w", err)
	}
	return parts, nil
}

func (s *Service) saveReport(ctx context.Context, id string, parts map[string][]byte, keep time.Duration) error {
	store, err := s.reports()
	if err != nil {
		return err
	}
	if err := store.SaveReport(ctx, id, parts, time.Now().Add(keep)); err != nil {
		return fmt.Errorf("redaction: saving the report: %w", err)
	}
	return nil
}
