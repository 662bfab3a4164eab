package membership

import (
	"context"
	"errors"
	"iter"
	"log/slog"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
)

// A Host is the homeserver's side of forgetting. Its methods are called
// concurrently.
type Host interface {
	// State returns a room's current state at keys, as [matrix.State]
	// describes. Forgetting does not read the version. If State fails with the
	// error of [matrix.LookupRoomVersion], the event of History with the highest
	// Position counts as the current one.
	State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error)

	// History yields past and present state events, as [matrix.HistoryQuery]
	// describes. Forgetting asks only for local users' member events.
	History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error]
}

// A Forget says that a user forgot a room after one of their member events.
//
// Forgetting records every join, invite and knock so far, and holds until one
// turns up that is not among them. So it needs no undoing, and no order between
// events that may be delivered late or twice.
type Forget struct {
	User  matrix.UserID
	Room  matrix.RoomID
	After matrix.EventID // or a well-formed stand-in; opaque to a store
}

// A Store keeps forgets. Each call is atomic and durable.
type Store interface {
	// SaveForgets adds those forgets that are not stored yet.
	SaveForgets(ctx context.Context, forgets []Forget) error

	// Forgets returns a user's forgets in any number of rooms, in any order.
	Forgets(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID) ([]Forget, error)
}

// Config configures a [Service].
type Config struct {
	ServerName matrix.ServerName // required; its users are the local ones
	Host       Host              // required
	Store      Store             // required

	// OtherServerNames lists further names whose users are local too.
	OtherServerNames matrix.ServerNames

	// AutoForget forgets a room whenever a local user leaves it, rejects an
	// invite, or is kicked or banned. It does not reach back to earlier leaves.
	AutoForget bool

	// OnAbandoned, if set, is called after a forget that leaves no local user
	// who remembers the room, so that the host may purge it. It may be called
	// again for the same room, and someone may be joining meanwhile. An error
	// fails the call that forgot, though the forget stands.
	OnAbandoned func(ctx context.Context, room matrix.RoomID) error

	Logger *slog.Logger // optional
}

// A Service forgets rooms. It is safe for concurrent use.
type Service struct {
	hook
	cfg       Config
	names     matrix.ServerNames // all of the local ones
	witnesses witnesses
}

// New returns a service.
func New(cfg Config) (*Service, error) {
	required := need.Fields{"ServerName": cfg.ServerName != "", "Host": cfg.Host != nil, "Store": cfg.Store != nil}
	if err := required.Check("membership"); err != nil {
		return nil, err
	}
	cfg.Logger = need.Logger(cfg.Logger)
	s := &Service{cfg: cfg, names: append(matrix.ServerNames{cfg.ServerName}, cfg.OtherServerNames...)}
	s.hook = hookOf(s)
	return s, nil
}

func (s *Service) local(user matrix.UserID) bool {
	return s.names.Has(user.Server()) && user.Validate() == nil
}

// AutoForget reports whether [Config.AutoForget] is on.
func (s *Service) AutoForget() bool { return s.cfg.AutoForget }

// OnEvent forgets a room after a local user's leave or ban, if AutoForget is on
// and the user has not come back. Call it for every event once it is stored: at
// least once, in any order. OnEvent reads only the event's room, type, state key
// and content.
//
// An error means that the event must be delivered again. A failure that matches
// [matrix.ErrPermanent] is logged instead, since a second delivery cannot help.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	if !s.cfg.AutoForget {
		return nil
	}
	if m := e.Membership(); m != matrix.Leave && m != matrix.Ban {
		return nil
	}
	user := matrix.UserID(*e.StateKey)
	if local := s.local(user) && e.Room.Validate() == nil; !local {
		return nil
	}
	forgets, _, err := s.draft(ctx, user, e.Room)
	if err == nil {
		err = s.save(ctx, forgets)
	}
	if errors.Is(err, matrix.ErrPermanent) {
		s.cfg.Logger.ErrorContext(ctx, "a membership change could not be handled", "user", user, "room", e.Room, "error", err)
		return nil
	}
	return err
}
