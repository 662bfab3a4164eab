package membership

import (
	"context"
	"errors"
	"iter"
	"time"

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
// Forgetting a room stores one Forget for each join, invite and knock that the
// user has had there. The room counts as forgotten for as long as every such
// event has a Forget. A later join has no Forget, so nothing needs to be undone,
// and events may be delivered late or twice.
type Forget struct {
	User  matrix.UserID
	Room  matrix.RoomID
	After matrix.EventID // the member event, or a well-formed stand-in for its ID; opaque to a store
}

// A Store keeps forgets. Each call is atomic and durable.
type Store interface {
	// SaveForgets adds those forgets that are not stored yet.
	SaveForgets(ctx context.Context, forgets []Forget) error

	// Forgets returns a user's forgets in any number of rooms, in any order.
	Forgets(ctx context.Context, user matrix.UserID, rooms []matrix.RoomID) ([]Forget, error)
}

// A Service forgets rooms, and purges those that are abandoned. It is safe for concurrent use.
type Service struct {
	hook
	cfg       Config
	names     matrix.ServerNames // all of the local ones
	witnesses witnesses
}

// New returns a service. With cfg.Purge set, it registers its background work
// with cfg.Queue.
func New(cfg Config) (*Service, error) {
	required := need.Fields{"ServerName": cfg.ServerName != "", "Host": cfg.Host != nil, "Store": cfg.Store != nil}
	required["Queue"] = cfg.Queue != nil || cfg.Purge == nil
	if err := required.Check("membership"); err != nil {
		return nil, err
	}
	cfg.Logger = need.Logger(cfg.Logger)
	cfg.PurgeAfter = need.Positive(cfg.PurgeAfter, 7*24*time.Hour)
	s := &Service{cfg: cfg, names: append(matrix.ServerNames{cfg.ServerName}, cfg.OtherServerNames...)}
	s.hook = hookOf(s)
	if cfg.Purge != nil {
		s.handle(kindPurge, s.purge)
		s.handle(kindPurged, s.afterPurge)
	}
	return s, nil
}

func (s *Service) local(user matrix.UserID) bool {
	return s.names.Has(user.Server()) && user.Validate() == nil
}

// AutoForget reports whether [Config.AutoForget] is on.
func (s *Service) AutoForget() bool { return s.cfg.AutoForget }

// OnEvent forgets a room after a local user's leave or ban, if AutoForget is on
// and the user has not come back. It tells [Config.OnForget] of a user who has
// entered a forgotten room again. Call it for every event once it is stored: at
// least once, in any order. OnEvent reads only the event's room, type, state key
// and content.
//
// An error means that the event must be delivered again. A failure that matches
// [matrix.ErrPermanent] is logged instead, since a second delivery cannot help.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	if !s.cfg.AutoForget && s.cfg.OnForget == nil {
		return nil
	}
	m := e.Membership()
	if local := m != "" && s.local(matrix.UserID(*e.StateKey)) && e.Room.Validate() == nil; !local {
		return nil
	}
	user := matrix.UserID(*e.StateKey)
	var err error
	switch {
	case m.Active():
		err = s.tellHost(ctx, user, e.Room)
	case s.cfg.AutoForget && (m == matrix.Leave || m == matrix.Ban):
		var forgets []Forget
		if forgets, _, err = s.draft(ctx, user, e.Room); err == nil {
			err = s.save(ctx, forgets)
		}
	}
	if errors.Is(err, matrix.ErrPermanent) {
		s.cfg.Logger.ErrorContext(ctx, "a membership change could not be handled", "user", user, "room", e.Room, "error", err)
		return nil
	}
	return err
}
