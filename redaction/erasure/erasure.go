// Package erasure decides who is served a redacted copy of an erased user's
// events.
//
// Erasure sends no redaction and changes no stored event. Whoever could already
// see an event as a member, when the erasure was asked for, keeps the original;
// everyone else gets a copy. "When" is a position in the host's own order of
// events, never a timestamp that another server supplied.
//
// [CouldSee] is the rule. [Service.Filter] applies it to a finished response,
// and [Service.Hidden] to events that a host is about to serve. Both only take
// away, so the host still applies history visibility. When they fail, serve
// nothing.
// See https://spec.matrix.org/latest/client-server-api/#post_matrixclientv3accountdeactivate.
package erasure

import (
	"context"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
)

// A Host is the homeserver's side of erasure. Events and History must set
// [matrix.Event.Position]. The methods are called concurrently.
type Host interface {
	// Position returns a position that no stored event is above, and that every
	// event stored later is above.
	Position(ctx context.Context) (int64, error)

	// State returns a room's version and current state at keys, as
	// [matrix.State] describes.
	State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error)

	// Events returns those of the events that the host has stored, in any
	// order. An unknown ID or room is no error.
	Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error)

	// History yields past and present state events, as [matrix.HistoryQuery]
	// describes.
	History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error]
}

// An Erasure is one request of a user's to be erased.
type Erasure struct {
	User matrix.UserID
	At   int64 // the host's position when it was asked for

	// Until is the last position that it covers: [math.MaxInt64], unless the
	// account came back into use.
	Until int64
}

// A Store keeps erasures. Each call is atomic and durable.
type Store interface {
	// SaveErasure stores e, in place of any with the same User and At.
	SaveErasure(ctx context.Context, e Erasure) error

	// Erasures returns the erasures of any number of users, in any order.
	Erasures(ctx context.Context, users []matrix.UserID) ([]Erasure, error)
}

// Config configures a [Service].
type Config struct {
	ServerName matrix.ServerName // required; only its users can be erased
	Host       Host              // required
	Store      Store             // required
}

// A Service erases users and filters what is served of them. It is safe for
// concurrent use.
type Service struct{ cfg Config }

// New returns a service.
func New(cfg Config) (*Service, error) {
	required := need.Fields{"ServerName": cfg.ServerName != "", "Host": cfg.Host != nil, "Store": cfg.Store != nil}
	if err := required.Check("erasure"); err != nil {
		return nil, err
	}
	return &Service{cfg}, nil
}

// Erase puts a local user's erasure in force. If it is already, the first
// request's position stands.
func (s *Service) Erase(ctx context.Context, user matrix.UserID) error {
	if !s.local(user) {
		return matrix.Errorf(400, "M_INVALID_PARAM", "only a user of this server can be erased")
	}
	erased, err := s.erasures(ctx, []matrix.UserID{user})
	if err != nil || slices.ContainsFunc(erased[user], Erasure.open) {
		return err
	}
	return s.save(ctx, func(now int64) Erasure { return Erasure{User: user, At: now, Until: math.MaxInt64} })
}

// Resume is for an account that comes back into use: what the user sends from
// now on is served normally, and what was erased stays so.
func (s *Service) Resume(ctx context.Context, user matrix.UserID) error {
	erased, err := s.erasures(ctx, []matrix.UserID{user})
	if err != nil {
		return err
	}
	for _, e := range erased[user] {
		if !e.open() {
			continue
		}
		if err := s.save(ctx, func(now int64) Erasure { return Erasure{User: user, At: e.At, Until: now} }); err != nil {
			return err
		}
	}
	return nil
}

func (e Erasure) open() bool { return e.Until == math.MaxInt64 }

func (s *Service) save(ctx context.Context, erasure func(now int64) Erasure) error {
	now, err := s.cfg.Host.Position(ctx)
	if err != nil {
		return fmt.Errorf("erasure: reading the host's position: %w", err)
	}
	if err := s.cfg.Store.SaveErasure(ctx, erasure(now)); err != nil {
		return fmt.Errorf("erasure: saving: %w", err)
	}
	return nil
}

func (s *Service) local(user matrix.UserID) bool {
	return user.Server() == s.cfg.ServerName && user.Validate() == nil
}

// erasures asks the store about the local ones among users, which it reorders.
func (s *Service) erasures(ctx context.Context, users []matrix.UserID) (map[matrix.UserID][]Erasure, error) {
	slices.Sort(users)
	users = slices.DeleteFunc(slices.Compact(users), func(user matrix.UserID) bool { return !s.local(user) })
	byUser := map[matrix.UserID][]Erasure{}
	if len(users) == 0 {
		return byUser, nil
	}
	erasures, err := s.cfg.Store.Erasures(ctx, users)
	if err != nil {
		return nil, fmt.Errorf("erasure: reading erasures: %w", err)
	}
	for _, e := range erasures {
		byUser[e.User] = append(byUser[e.User], e)
	}
	return byUser, nil
}
