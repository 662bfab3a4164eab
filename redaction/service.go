package redaction

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/lethe/lethe/internal/keylock"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// A Host is the homeserver's side of redaction. Its methods are called
// concurrently.
type Host interface {
	// State returns a room's version and current state at keys, as
	// [matrix.State] describes.
	State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error)

	// Events returns those of the events that the host has stored, soft-failed
	// ones included, in any order. Each has the room that it really is in, and
	// says whether it is redacted. An unknown ID or room is no error.
	//
	// A redacted child is skipped, also when its Send failed. So a host that
	// redacts in several steps must see the rest through by itself.
	Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error)

	// Children yields the ID of every stored event in the room that relates to
	// parent, with any relation type, however many there are, and also once
	// parent is redacted. Order and repeats do not matter, and redacted
	// children may be left out. The listing may trail the stored events by
	// [Config.IndexLag]; one that is further behind must fail.
	Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error]

	// Send sends events, as [matrix.Outgoing] describes.
	Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error)
}

// A Store keeps orders and transaction IDs. Each call is atomic and durable.
type Store interface {
	// SaveOrders adds orders. One with the room, parent ID and [Order.Key] of
	// a stored order is ignored.
	SaveOrders(ctx context.Context, orders []Order) error

	// Orders returns the orders on one event, in any order, by one indexed
	// look-up.
	Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]Order, error)

	// SaveTransaction notes the event that answered a request, in place of any
	// under that key, and removes the notes that have expired.
	SaveTransaction(ctx context.Context, key string, event matrix.EventID, expires time.Time) error

	// Transaction returns the event noted under key, or "" if there is none or
	// it has expired.
	Transaction(ctx context.Context, key string) (matrix.EventID, error)
}

// Config configures a [Service]. A number that is not positive takes its
// default.
type Config struct {
	Host  Host         // required
	Store Store        // required
	Queue *queue.Queue // required

	// IndexLag is the longest that Host.Children may trail the stored events;
	// the children are listed again after it. Default 5 s.
	IndexLag time.Duration

	Batch  int           // redactions in one call of Host.Send; default 100
	TxnTTL time.Duration // how long a transaction ID is remembered; default 24 h

	// Descendants is how many generations below the direct children are
	// redacted too, whatever their relation type; at most 8. With 1, redacting
	// a thread also takes the edits and reactions of its replies. The default
	// is none, as the proposal asks.
	Descendants int

	// Valid, if set, can refuse a child that the built-in rules accept, so as
	// to add validity rules for the host's own relation types.
	Valid func(parent Parent, child matrix.Event) bool

	// Observe, if set, is told of each decision on a child, before any sending
	// and perhaps more than once. It is called concurrently and must not block.
	Observe func(Decision)
}

// A Decision says what becomes of one event.
type Decision struct {
	Room  matrix.RoomID
	Event matrix.EventID
	Skip  Skip // empty if the event is to be redacted
}

// The kinds of job.
const (
	kindScan = "redaction.scan"
	kindSend = "redaction.send"
)

const maxDescendants = 8

// A Service redacts events and their children. It is safe for concurrent use.
type Service struct {
	hook
	cfg   Config
	txns  keylock.Locks[string]
	rooms keylock.Locks[matrix.RoomID]
}

// New returns a service, and registers its background work with cfg.Queue.
func New(cfg Config) (*Service, error) {
	required := need.Fields{"Host": cfg.Host != nil, "Store": cfg.Store != nil, "Queue": cfg.Queue != nil}
	if err := required.Check("redaction"); err != nil {
		return nil, err
	}
	if cfg.Descendants > maxDescendants {
		return nil, fmt.Errorf("redaction: Config.Descendants is %d, and may be at most %d", cfg.Descendants, maxDescendants)
	}
	cfg.Descendants = max(cfg.Descendants, 0)
	cfg.IndexLag = need.Positive(cfg.IndexLag, 5*time.Second)
	cfg.Batch = need.Positive(cfg.Batch, outbox.DefaultBatch)
	cfg.TxnTTL = need.Positive(cfg.TxnTTL, 24*time.Hour)
	s := &Service{cfg: cfg}
	cfg.Queue.Handle(kindScan, s.scan)
	cfg.Queue.Handle(kindSend, s.send)
	return s, nil
}

// OnEvent queues the redaction of an event that a standing order covers. Call
// it for every event once it is stored, whether local, federated, backfilled or
// soft-failed: at least once, in any order. An error means "call again".
//
// An event without a relation costs no allocation and no store call.
func (s *Service) OnEvent(ctx context.Context, e matrix.Event) error {
	relation, ok := e.Relation()
	if !ok {
		return nil
	}
	if e.ID == "" || e.Room == "" {
		return errors.New("redaction: OnEvent needs the event's ID and Room")
	}
	orders, err := s.orders(ctx, e.Room, relation.Parent)
	if err != nil {
		return err
	}
	var jobs []queue.Job
	for _, order := range orders {
		switch skip := s.check(order, e); {
		case len(order.RelTypes) == 0:
		case skip != "":
			s.observe(Decision{Room: e.Room, Event: e.ID, Skip: skip})
		default:
			jobs = append(jobs, batch{Order: order.Key(), Children: []matrix.EventID{e.ID}, Late: true}.job(order.Requester, e.Room))
		}
	}
	return s.cfg.Queue.Put(ctx, jobs...)
}

// Pending reports whether redactions are still to be sent for a user in a room.
// Those that were given up do not count.
func (s *Service) Pending(ctx context.Context, user matrix.UserID, room matrix.RoomID) (bool, error) {
	return outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: user, Room: room}, kindScan, kindSend)
}

// orders keeps from the store what a remote sender may have made up: no order
// has a malformed ID, and a database might refuse one for ever.
func (s *Service) orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]Order, error) {
	if wellFormed := room.Validate() == nil && parent.Validate() == nil; !wellFormed {
		return nil, nil
	}
	orders, err := s.cfg.Store.Orders(ctx, room, parent)
	if err != nil {
		return nil, fmt.Errorf("redaction: reading orders: %w", err)
	}
	return orders, nil
}

func (s *Service) check(order Order, child matrix.Event) Skip {
	skip := order.Check(child)
	if skip == "" && s.cfg.Valid != nil && !s.cfg.Valid(order.Parent, child) {
		return SkipInvalid
	}
	return skip
}

func (s *Service) observe(d Decision) {
	if s.cfg.Observe != nil {
		s.cfg.Observe(d)
	}
}
