package membership

import (
	"context"
	"iter"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
)

// A Host is the homeserver's side of forgetting. Its methods are called
// concurrently.
type Host interface {
	// State returns a room's current state at keys, as [matrix.State]
	// describes.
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

	// AutoForget forgets a room whenever a local user leaves it, rejects an
	// invite, or is kicked or banned. It does not reach back to earlier leaves.
	AutoForget bool

	// OnAbandoned, if set, is called after a forget that leaves no local user
	// who remembers the room, so that the host may purge it. It may be called
	// again for the same room, and someone may be joining meanwhile. An error
	// fails the call that forgot, though the forget stands.
	OnAbandoned func(ctx context.Context, room matrix.RoomID) error
}

// A Service forgets rooms. It is safe for concurrent use.
type Service struct {
	cfg       Config
	witnesses witnesses
}

// New returns a service.
func New(cfg Config) (*Service, error) {
	required := need.Fields{"ServerName": cfg.ServerName != "", "Host": cfg.Host != nil, "Store": cfg.Store != nil}
	if err := required.Check("membership"); err != nil {
		return nil, err
	}
	return &Service{cfg: cfg}, nil
}

// AutoForget reports whether [Config.AutoForget] is on.
func (s *Service) AutoForget() bool { return s.cfg.AutoForget }

// OnEvent forgets a room after a local user's leave or ban, if AutoForget is on
// and the user has not come back. Call it for every event once it is stored: at
// least once, in any order. An error means "call again". It reads only the
// event's room, type, state key and content.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	if !s.cfg.AutoForget {
		return nil
	}
	if m := e.Membership(); m != matrix.Leave && m != matrix.Ban {
		return nil
	}
	user := matrix.UserID(*e.StateKey)
	if local := user.Server() == s.cfg.ServerName && user.Validate() == nil && e.Room.Validate() == nil; !local {
		return nil
	}
	forgets, _, err := s.draft(ctx, user, e.Room)
	if err != nil {
		return err
	}
	return s.save(ctx, forgets)
}
