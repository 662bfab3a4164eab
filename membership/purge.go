package membership

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// The kinds of job.
const (
	kindPurge  = "membership.purge"  // wait, check again, and have the host delete the room
	kindPurged = "membership.purged" // remove our own rows, once the host has done so
)

// abandonment is the data of both kinds of job.
type abandonment struct {
	Since   int64           `json:"since"` // in milliseconds since 1970
	Members []matrix.UserID `json:"members"`
	Marks   []string        `json:"marks,omitempty"` // of the census

	// Begun is stored before the host is first asked to delete. From then on, a
	// room that the host no longer knows may be one that is half purged.
	Begun bool `json:"begun,omitempty"`
}

// renewed returns the abandonment that c shows, and whether it is a later one
// than a. A purge under way only takes marks away, and so renews nothing.
func (a abandonment) renewed(c census) (abandonment, bool) {
	known := make(map[string]bool, len(a.Marks))
	for _, mark := range a.Marks {
		known[mark] = true
	}
	next := abandonment{Since: time.Now().UnixMilli(), Members: union(a.Members, c.members), Marks: c.marks, Begun: a.Begun}
	return next, slices.ContainsFunc(c.marks, func(mark string) bool { return !known[mark] })
}

func union(a, b []matrix.UserID) []matrix.UserID {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}

func (s *Service) due(a abandonment) time.Time { return time.UnixMilli(a.Since).Add(s.cfg.PurgeAfter) }

// jobID names a job that belongs to this server, and to none of its users.
func (s *Service) jobID(kind string, room matrix.RoomID) queue.ID {
	return queue.ID{User: matrix.UserID("@:" + s.cfg.ServerName), Room: room, Kind: kind}
}

// purgeJob returns the zero Job if the room has none.
func (s *Service) purgeJob(ctx context.Context, room matrix.RoomID) (queue.Job, error) {
	id := s.jobID(kindPurge, room)
	for job, err := range s.cfg.Queue.Jobs(ctx, queue.Filter{User: id.User, Room: room, Kind: id.Kind}) {
		return job, err
	}
	return queue.Job{}, nil
}

// schedulePurge begins the wait, or begins it again if the room has been
// abandoned anew.
func (s *Service) schedulePurge(ctx context.Context, room matrix.RoomID, c census) error {
	old, err := s.purgeJob(ctx, room)
	if err != nil {
		return fmt.Errorf("looking for the room's purge: %w", err)
	}
	a, _ := outbox.Decode[abandonment](&old) // without data to read, the wait begins now
	a, anew := a.renewed(c)
	job := queue.Job{ID: s.jobID(kindPurge, room), Due: s.due(a), Data: outbox.Encode(a)}
	switch {
	case old.State != queue.Pending:
		return s.cfg.Queue.Add(ctx, job)
	case anew:
		return s.cfg.Queue.Put(ctx, job)
	}
	return nil
}

// handle registers a handler for this server's jobs. A queue that does not know
// the server's names may claim those of another instance, which must stay.
func (s *Service) handle(kind string, work func(context.Context, *queue.Job, abandonment) error) {
	s.cfg.Queue.Handle(kind, func(ctx context.Context, job *queue.Job) error {
		if !s.names.Has(job.User.Server()) {
			s.cfg.Logger.WarnContext(ctx, "the queue claimed another server's job: set its Config.ServerName", "kind", kind, "room", job.Room)
			return outbox.Wait(job, "waiting for the job's own server")
		}
		a, err := outbox.Decode[abandonment](job)
		if err != nil {
			return err
		}
		return work(ctx, job, a)
	})
}

// purge checks everything at each attempt, and the room's members last.
func (s *Service) purge(ctx context.Context, job *queue.Job, a abandonment) error {
	if wait := time.Until(s.due(a)); wait > 0 {
		return queue.Postpone(wait, "waiting for the delay to pass")
	}
	if s.cfg.Redacting != nil {
		switch pending, err := s.cfg.Redacting(ctx, job.Room); {
		case err != nil:
			return err
		case pending:
			return outbox.Wait(job, "waiting for the room's redactions")
		}
	}
	c, err := s.census(ctx, job.Room)
	if err != nil {
		return err
	}
	next, anew := a.renewed(c)
	switch {
	case c.inRoom && !anew:
		// A join is under way, or a purge that was cut short has left odd state.
		return fmt.Errorf("the room's state still shows %s, whom its history shows as gone", c.keeper)
	case c.keeper != "":
		s.cfg.Logger.InfoContext(ctx, "a room is not purged, since a user remembers it", "room", job.Room, "user", c.keeper)
		return nil
	case anew:
		job.Data = outbox.Encode(next)
		return queue.Postpone(s.cfg.PurgeAfter, "waiting for the delay to pass")
	case !a.Begun && !c.abandoned():
		s.cfg.Logger.WarnContext(ctx, "a room is not purged, since the host no longer knows it", "room", job.Room)
		return nil
	case !a.Begun:
		// Thousands of rooms may fall due together, so they give way to other work.
		a.Begun = true
		job.Data, job.Early = outbox.Encode(a), true
		return queue.Postpone(time.Hour, "waiting for a free worker")
	}
	if err := s.cfg.Purge(ctx, job.Room, c.entries); err != nil {
		return fmt.Errorf("purging: %w", err)
	}
	s.cfg.Logger.InfoContext(ctx, "an abandoned room was purged", "room", job.Room)
	purged := abandonment{Since: a.Since, Members: next.Members}
	return s.cfg.Queue.Add(ctx, queue.Job{ID: s.jobID(kindPurged, job.Room), Data: outbox.Encode(purged)})
}

// afterPurge keeps the room's forgets. If the server comes to know the room
// again, its state names the old members, who would be shown the room.
func (s *Service) afterPurge(ctx context.Context, job *queue.Job, a abandonment) error {
	// Somebody may have entered the room since, over federation.
	if c, err := s.census(ctx, job.Room); err != nil || c.keeper != "" {
		return err
	}
	if s.cfg.OnPurged != nil {
		if err := s.cfg.OnPurged(ctx, job.Room, a.Members); err != nil {
			return err
		}
	}
	return s.dropGivenUp(ctx, job.Room)
}

// dropGivenUp removes the failed work that an operator can no longer mend. A job
// of the host's own kind, or of another server, stays.
func (s *Service) dropGivenUp(ctx context.Context, room matrix.RoomID) error {
	jobs, err := seq.Collect(s.cfg.Queue.Jobs(ctx, queue.Filter{Room: room, State: queue.GivenUp}))
	if err != nil {
		return fmt.Errorf("listing the room's jobs: %w", err)
	}
	var done []queue.Job
	for _, job := range jobs {
		if feature, _, _ := strings.Cut(job.Kind, "."); s.names.Has(job.User.Server()) && (feature == "redaction" || feature == "deactivation") {
			done = append(done, queue.Job{ID: job.ID, State: queue.Done})
		}
	}
	return s.cfg.Queue.Put(ctx, done...)
}
