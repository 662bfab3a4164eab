// Package erasure decides who is served a redacted copy of an erased user's
// events.
//
// Erasure sends no redaction and changes no stored event. Whoever could already
// see an event as a member, when the erasure was asked for, keeps the original;
// everyone else gets a copy. "When" is a position in the host's own order of
// events, never a timestamp that another server supplied.
//
// Erasure takes the user's words and what is about the user, and nothing else. A
// server gets whole every event whose copy would change what a room's
// authorisation rules decide.
//
// [CouldSee] is the rule. [Service.Filter] applies it to a finished response,
// and [Service.Hidden] to events that a host is about to serve. Neither grants
// access to an event, so the host still applies history visibility. If either
// fails, the host must serve nothing. See
// https://spec.matrix.org/latest/client-server-api/#post_matrixclientv3accountdeactivate.
package erasure

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/lethe/lethe/internal/guard"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/matrix"
)

// A Host is the homeserver's side of erasure. Events and History must set
// [matrix.Event.Position]. The methods are called concurrently.
type Host interface {
	// Position returns a number that is at least the Position of every stored
	// event, and lower than that of every event stored afterwards. A service
	// remembers what it has read of the events up to such a position, so positions
	// must never be reused.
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
	At   int64 // the host's position at the time of the request

	// Until is the last position that the erasure covers: [math.MaxInt64], unless
	// the account came back into use.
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

	// OtherServerNames, if set, is a [matrix.ServerNames] of the further names
	// whose users are local too.
	OtherServerNames interface{ Has(matrix.ServerName) bool }
}

// A Service erases users and filters what is served of them. It is safe for
// concurrent use.
type Service struct {
	hook
	cfg   Config
	known *knowledge
}

type hook = reading.Hook[Erasure]

// New returns a service.
func New(cfg Config) (*Service, error) {
	required := need.Fields{"ServerName": cfg.ServerName != "", "Host": cfg.Host != nil, "Store": cfg.Store != nil}
	if err := required.Check("erasure"); err != nil {
		return nil, err
	}
	s := &Service{cfg: cfg, known: newKnowledge(cfg.Host)}
	s.hook = reading.HookOf[Erasure](rule{s})
	return s, nil
}

// Erase puts a local user's erasure in force. If the user has an erasure in
// force already, that erasure stays as it is.
func (s *Service) Erase(ctx context.Context, user matrix.UserID) error {
	if !s.local(user) {
		return errNotLocal()
	}
	// The position comes first, so that it is no later than that of an erasure
	// which overtakes this one. A later one would hide more.
	now, err := s.position(ctx)
	if err != nil {
		return err
	}
	erased, err := s.erasures(ctx, []matrix.UserID{user})
	if err != nil || slices.ContainsFunc(erased, Erasure.open) {
		return err
	}
	if wanted, err := guard.Allows(ctx); !wanted {
		return err
	}
	return s.save(ctx, Erasure{User: user, At: now, Until: math.MaxInt64})
}

// Import puts in force erasures that were asked for before the host had lethe. It
// sends nothing, and skips each erasure whose User and At are stored already, so
// it may be repeated.
//
// Set At to the host's position at the time of the request, or leave it zero if
// that is not known: nobody then keeps the originals. A zero Until means that the
// account never came back into use. If any erasure is of a user who is not local,
// or has impossible positions, Import stores none and returns 400
// M_INVALID_PARAM.
func (s *Service) Import(ctx context.Context, erasures ...Erasure) error {
	now, err := s.position(ctx)
	if err != nil {
		return err
	}
	users := make([]matrix.UserID, len(erasures))
	for i, e := range erasures {
		switch users[i] = e.User; {
		case !s.local(e.User):
			return fmt.Errorf("erasure: importing %q: %w", e.User, errNotLocal())
		case e.At < 0 || e.At > now || e.Until != 0 && e.Until < e.At:
			return matrix.Errorf(400, "M_INVALID_PARAM", "the erasure of %q must have an At from 0 to the host's position, %d, and no Until below At", e.User, now)
		}
	}
	stored, err := s.erasures(ctx, users)
	if err != nil {
		return err
	}
	known := byUser(stored)
	for _, e := range erasures {
		if slices.ContainsFunc(known[e.User], func(old Erasure) bool { return old.At == e.At }) {
			continue
		}
		e.Until = cmp.Or(e.Until, math.MaxInt64)
		if err := s.save(ctx, e); err != nil {
			return err
		}
	}
	return nil
}

// Resume is for an account that comes back into use: what the user sends from
// now on is served normally, and what was erased stays so.
func (s *Service) Resume(ctx context.Context, user matrix.UserID) error {
	erased, err := s.erasures(ctx, []matrix.UserID{user})
	if err != nil {
		return err
	}
	for _, e := range erased {
		if !e.open() {
			continue
		}
		if e.Until, err = s.position(ctx); err != nil {
			return err
		}
		if err := s.save(ctx, e); err != nil {
			return err
		}
	}
	return nil
}

func (e Erasure) open() bool { return e.Until == math.MaxInt64 }

func (s *Service) position(ctx context.Context) (int64, error) {
	now, err := s.cfg.Host.Position(ctx)
	if err != nil {
		return 0, fmt.Errorf("erasure: reading the host's position: %w", err)
	}
	return now, nil
}

func (s *Service) save(ctx context.Context, e Erasure) error {
	if err := s.cfg.Store.SaveErasure(ctx, e); err != nil {
		return fmt.Errorf("erasure: saving: %w", err)
	}
	return nil
}

func errNotLocal() error {
	return matrix.Errorf(400, "M_INVALID_PARAM", "only a user of this server can be erased")
}

func (s *Service) local(user matrix.UserID) bool {
	return s.serves(user.Server()) && user.Validate() == nil
}

func (s *Service) serves(server matrix.ServerName) bool {
	return server == s.cfg.ServerName || s.cfg.OtherServerNames != nil && s.cfg.OtherServerNames.Has(server)
}

// erasures asks the store about the local ones among users, which it reorders.
func (s *Service) erasures(ctx context.Context, users []matrix.UserID) ([]Erasure, error) {
	slices.Sort(users)
	users = slices.DeleteFunc(slices.Compact(users), func(user matrix.UserID) bool { return !s.local(user) })
	if len(users) == 0 {
		return nil, nil
	}
	erasures, err := s.cfg.Store.Erasures(ctx, users)
	if err != nil {
		return nil, fmt.Errorf("erasure: reading erasures: %w", err)
	}
	return erasures, nil
}

func byUser(erasures []Erasure) map[matrix.UserID][]Erasure {
	m := make(map[matrix.UserID][]Erasure, len(erasures))
	for _, e := range erasures {
		m[e.User] = append(m[e.User], e)
	}
	return m
}
