package lethe

import (
	"context"
	"errors"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
)

func (l *Lethe) fillMembership(c *membership.Config, cfg Config) {
	cfg.fillNames(&c.ServerName, &c.OtherServerNames)
	fill(&c.Store, membership.Store(cfg.Store))
	fill(&c.Queue, l.Queue)
	fill(&c.Logger, cfg.Logger)
	if c.Deactivated == nil && cfg.Deactivation != nil {
		records := cfg.Deactivation.Store
		fill(&records, deactivation.Store(cfg.Store))
		c.Deactivated = func(ctx context.Context, user matrix.UserID) (time.Time, bool, error) {
			record, deactivated, err := records.Deactivation(ctx, user)
			return record.Since, deactivated, err
		}
	}
	if c.Redacting == nil && l.Redaction != nil {
		c.Redacting = func(ctx context.Context, room matrix.RoomID) (bool, error) { return l.Redaction.Pending(ctx, "", room) }
	}
	hosts := c.OnPurged
	c.OnPurged = func(ctx context.Context, room matrix.RoomID, members []matrix.UserID) error {
		if hosts != nil {
			if err := hosts(ctx, room, members); err != nil {
				return err
			}
		}
		return l.removeRows(ctx, cfg, room, members)
	}
}

// removeRows removes what the other features keep of a room that was purged. A
// host's own store may lack the methods for that; its rows are then the host's
// to remove.
func (l *Lethe) removeRows(ctx context.Context, cfg Config, room matrix.RoomID, members []matrix.UserID) error {
	if l.Redaction != nil {
		if err := l.Redaction.WithdrawAll(ctx, room); err != nil && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	if cfg.AccountData == nil {
		return nil
	}
	store, ok := cfg.AccountData.Store.(interface {
		PurgeAccountData(ctx context.Context, room matrix.RoomID, users []matrix.UserID) error
	})
	if !ok {
		return nil
	}
	return store.PurgeAccountData(ctx, room, members)
}

func (l *Lethe) fillDeactivation(c *deactivation.Config, cfg Config) {
	cfg.fillNames(&c.ServerName, &c.OtherServerNames)
	fill(&c.Store, deactivation.Store(cfg.Store))
	fill(&c.Queue, l.Queue)
	fill(&c.Logger, cfg.Logger)
	// A nil service must not become an interface that is not nil.
	if l.AccountData != nil {
		fill(&c.AccountData, deactivation.AccountData(l.AccountData))
	}
	if l.Redaction != nil {
		fill(&c.Redactions, deactivation.Redactions(l.Redaction))
	}
	if l.Membership != nil {
		fill(&c.Forgetter, deactivation.Forgetter(l.Membership))
		if m := cfg.Membership; c.Review == nil && (m.OnAbandoned != nil || m.Purge != nil) {
			c.Review = l.Membership.Review
		}
	}
	if l.Erasure != nil {
		fill(&c.Eraser, deactivation.Eraser(l.Erasure))
	}
}
