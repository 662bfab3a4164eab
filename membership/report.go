package membership

import (
	"context"
	"fmt"
	"time"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// A Purge says whether a room would be purged, and when.
type Purge struct {
	Room matrix.RoomID

	// Abandoned says that no local user remembers the room now. If one does,
	// KeptBy names such a user.
	Abandoned bool
	KeptBy    matrix.UserID

	// Reason explains the other fields to an operator. Its wording may change.
	Reason string

	// Since is when the wait for the purge began, and Due is when it ends. Both
	// are zero unless the room is waiting.
	Since, Due time.Time

	// GivenUp says that the purge has failed too often, and needs an operator.
	GivenUp bool
}

// DryRun makes the check that precedes a purge, and changes nothing. It also
// works while [Config.Purge] is nil.
func (s *Service) DryRun(ctx context.Context, room matrix.RoomID) (Purge, error) {
	if err := room.Validate(); err != nil {
		return Purge{}, err
	}
	p := Purge{Room: room}
	err := s.explain(ctx, &p)
	if err == nil && s.cfg.Queue != nil {
		var job queue.Job
		job, err = s.purgeJob(ctx, room)
		s.addJob(&p, job)
	}
	if err != nil {
		return Purge{}, fmt.Errorf("membership: checking the room: %w", err)
	}
	return p, nil
}

// Purges returns a page of the rooms that wait to be purged, or whose purge was
// given up, each with the outcome of [Service.DryRun]. A room that somebody has
// entered again stays listed until its wait ends.
//
// Pass an empty from for the first page, and the returned next for the page
// after it. The last page has an empty next. A page has at most limit rooms, or
// 100 if limit is not positive.
func (s *Service) Purges(ctx context.Context, from string, limit int) (page []Purge, next string, err error) {
	if s.cfg.Queue == nil {
		return nil, "", nil
	}
	id, after := s.jobID(kindPurge, matrix.RoomID(from)), queue.ID{}
	if from != "" {
		if id.Room.Validate() != nil {
			return nil, "", matrix.Errorf(400, "M_INVALID_PARAM", "from is not a cursor of this listing")
		}
		after = id
	}
	limit = need.Positive(limit, 100)
	for job, err := range s.cfg.Queue.Jobs(ctx, queue.Filter{User: id.User, Kind: kindPurge, After: &after}) {
		if err != nil {
			return nil, "", fmt.Errorf("membership: listing purges: %w", err)
		}
		if len(page) == limit {
			return page, string(page[limit-1].Room), nil
		}
		p := Purge{Room: job.Room}
		// A room that the host cannot read is the one that an operator looks for.
		if err := s.explain(ctx, &p); err != nil {
			p.Reason = "the room cannot be checked: " + err.Error()
		}
		s.addJob(&p, job)
		page = append(page, p)
	}
	return page, "", ctx.Err()
}

// explain fills in what the room's members say.
func (s *Service) explain(ctx context.Context, p *Purge) error {
	c, err := s.census(ctx, p.Room)
	if err != nil {
		return err
	}
	p.Abandoned, p.KeptBy = c.abandoned(), c.keeper
	switch {
	case p.Abandoned:
		p.Reason = "every local user who was in the room has forgotten it or is deactivated"
	case c.keeper == "":
		p.Reason = "the host knows of no local user's membership in the room"
	default:
		state, err := s.state(ctx, p.Room, matrix.MemberKey(c.keeper))
		if p.Reason = "a local user has left the room without forgetting it"; state.Membership(c.keeper).Active() {
			p.Reason = "a local user has the membership " + string(state.Membership(c.keeper))
		}
		return err
	}
	return nil
}

// addJob fills in what the room's job says, if there is a job.
func (s *Service) addJob(p *Purge, job queue.Job) {
	if a, err := outbox.Decode[abandonment](&job); err == nil {
		p.Since, p.Due = time.UnixMilli(a.Since), s.due(a)
	}
	if p.GivenUp = job.State == queue.GivenUp; p.GivenUp || job.Failures > 0 {
		p.Reason += "; the last attempt failed: " + job.Reason
	}
}
