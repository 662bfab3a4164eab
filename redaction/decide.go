package redaction

import (
	"context"
	"errors"
	"fmt"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

// A redactor is one user in one room, as things stand now.
type redactor struct {
	Permission
	room    matrix.RoomID
	version matrix.RoomVersion
}

// redactors asks the host once for all the users, and answers in their order.
func (s *Service) redactors(ctx context.Context, room matrix.RoomID, users ...matrix.UserID) ([]redactor, error) {
	keys := []matrix.StateKey{{Type: matrix.TypeCreate}, {Type: matrix.TypePowerLevels}}
	for _, user := range users {
		keys = append(keys, matrix.MemberKey(user))
	}
	state, err := s.cfg.Host.State(ctx, room, keys)
	if err != nil {
		return nil, fmt.Errorf("redaction: reading room state: %w", err)
	}
	all := make([]redactor, len(users))
	for i, user := range users {
		all[i] = redactor{Permission{user: user}, room, state.Version}
		// Nobody has joined an unknown room, which has no version to read levels by.
		if state.Membership(user) == matrix.Join {
			if all[i].Permission, err = NewPermission(state, user); err != nil {
				return nil, err
			}
		}
	}
	return all, nil
}

func (s *Service) redactor(ctx context.Context, room matrix.RoomID, user matrix.UserID) (redactor, error) {
	all, err := s.redactors(ctx, room, user)
	if err != nil {
		return redactor{}, err
	}
	return all[0], nil
}

// decide says what an order comes to for one child now. Sending, the dry run
// and hiding all go by it.
func (s *Service) decide(ctx context.Context, order Order, r redactor, child matrix.Event) (Skip, error) {
	if skip := s.check(order, child); skip != "" {
		return skip, nil
	}
	return s.permit(ctx, r, child)
}

// check is the half of a decision that does not change with time.
func (s *Service) check(order Order, child matrix.Event) Skip {
	skip := order.Check(child)
	if skip == "" && s.cfg.Valid != nil && !s.cfg.Valid(order.Parent, child) {
		return SkipInvalid
	}
	return skip
}

// permit is the half that does: the room's rules, and then the host's veto.
func (s *Service) permit(ctx context.Context, r redactor, e matrix.Event) (Skip, error) {
	if skip := r.Check(e); skip != "" {
		return skip, nil
	}
	err := s.veto(ctx, r.user, e)
	if errors.Is(err, matrix.ErrPermanent) {
		return SkipVeto, nil
	}
	return "", err
}

func (s *Service) veto(ctx context.Context, user matrix.UserID, e matrix.Event) error {
	if s.cfg.Veto == nil {
		return nil
	}
	if err := s.cfg.Veto(ctx, user, e); err != nil {
		return fmt.Errorf("redaction: asking the host's veto: %w", err)
	}
	return nil
}

// forClient makes a 403 of a host's refusal that has no words for a client.
func forClient(err error) error {
	if _, public := errors.AsType[*matrix.Error](err); !public && errors.Is(err, matrix.ErrPermanent) {
		return errors.Join(matrix.Errorf(403, "M_FORBIDDEN", "the server refused the redaction"), err)
	}
	return err
}

// redaction builds the event that redacts target. Extra may be nil.
func (r redactor) redaction(key string, target matrix.EventID, reason string, extra rawjson.Value) matrix.Outgoing {
	out := matrix.Outgoing{Key: key, Room: r.room, Sender: r.user, Type: matrix.TypeRedaction}
	content := extra
	if reason != "" {
		content = rawjson.Set(content, "reason", rawjson.AppendString(nil, reason))
	}
	// Clients look here in every room version.
	out.Content = []byte(rawjson.Set(content, "redacts", rawjson.AppendString(nil, string(target))))
	if !r.version.RedactsInContent {
		out.Redacts = target
	}
	return out
}

func (s *Service) observe(d Decision) {
	if s.cfg.Observe != nil {
		s.cfg.Observe(d)
	}
}
