package redaction

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/history"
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

	// Events returns those of the named events that the host has stored,
	// soft-failed ones included, in any order. Each event has the room that it
	// really is in, and says whether it is redacted. An unknown ID or room is no
	// error.
	//
	// The service never sends for an event that is reported as redacted, even if
	// the Send that redacted it failed. A host that applies a redaction in several
	// steps, and marks the event as redacted before the last, must therefore
	// finish the remaining steps without being asked again.
	Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error)

	// Children yields the ID of every stored event in the room that relates to
	// parent, with any relation type, however many there are. It still does so
	// once parent is redacted. Order and repeats do not matter, and redacted
	// children may be left out. The listing may trail the stored events by
	// [Config.IndexLag]. If the host's index is further behind than that,
	// Children must yield an error.
	Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error]

	// Send sends events, as [matrix.Outgoing] describes.
	Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error)
}

// A Store keeps orders and transaction IDs. Each call is atomic and durable.
//
// A store may also be an [OrderLister] and a [ReportStore]. With [Config.Hide], a
// store that has this method is asked once for the orders on all of a response's
// events, rather than once for each:
//
//	OrdersOn(ctx, parents map[matrix.RoomID][]matrix.EventID) ([]Order, error)
type Store interface {
	// SaveOrders adds orders. It ignores an order that has the room, parent ID
	// and [Order.Key] of one that is already stored.
	SaveOrders(ctx context.Context, orders []Order) error

	// Orders returns the orders on one event, in any order, by one indexed
	// look-up.
	Orders(ctx context.Context, room matrix.RoomID, parent matrix.EventID) ([]Order, error)

	// SaveTransaction stores the ID of the event that answered a request, in
	// place of any ID under that key. It also removes entries that have expired.
	SaveTransaction(ctx context.Context, key string, event matrix.EventID, expires time.Time) error

	// Transaction returns the event ID that is stored under key, or "" if there is
	// none or the entry has expired.
	Transaction(ctx context.Context, key string) (matrix.EventID, error)
}

// Config configures a [Service]. A number that is not positive takes its
// default.
type Config struct {
	Host  Host         // required
	Store Store        // required
	Queue *queue.Queue // required

	// ServerName and OtherServerNames are optional, and say which users are
	// local. With them, a service that shares its store with another server
	// leaves that server's orders alone.
	ServerName       matrix.ServerName
	OtherServerNames matrix.ServerNames

	// DefaultRelTypes are the relation types that are followed for a request
	// that has no list, which is what most clients send. A request with an empty
	// list still takes its target alone. The default is none, as the proposal
	// asks.
	DefaultRelTypes []string

	// Veto, if set, is asked about each event that the room's rules let the
	// requester redact: about a target before anything happens, and about any
	// other event at the time of sending. It returns nil to allow the redaction,
	// and an error that matches [matrix.ErrPermanent] to refuse it. A client
	// reads a [*matrix.Error], such as the 403 M_USER_SUSPENDED with which a host
	// keeps a suspended user to their own events. After any other error the
	// work fails and is tried again. Veto is called concurrently, and must keep
	// no reference to e.
	Veto func(ctx context.Context, requester matrix.UserID, e matrix.Event) error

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

	// Hide keeps clients from reading a child between the response and its
	// redaction: [Service.Hidden] names such events, and the middleware serves a
	// redacted copy of each. It costs a look-up for each response that holds a
	// relation, and Veto is also asked about each child that would be hidden.
	//
	// Only an order that was placed while Hide was set hides anything. A child
	// that was passed over for permission or veto stays visible until the request
	// is repeated, even if the requester is promoted. A child whose redaction the
	// host refuses stays hidden, and is reported as a job that was given up.
	Hide bool

	// EventsBy, if set, turns on redaction by sender: see [Sweep]. It returns one
	// page of the IDs of the events that sender sent in a room, newest first, and
	// the cursor of the next page. The contract is this:
	//
	//   - An empty from asks for the first page, and an empty next ends the
	//     listing. A page has at most limit IDs. It may have fewer, or none.
	//   - The listing has every event that was stored before its first page was
	//     asked for, once, of any type, soft-failed events included. It must not
	//     lag. It may leave out redactions, and events that are redacted.
	//   - A cursor is UTF-8. It keeps its place while events are added and
	//     redacted, and may be used again, later and in another process.
	//   - An unknown room or sender is no error.
	//   - Host.Events sets each event's Timestamp and SoftFailed.
	EventsBy func(ctx context.Context, room matrix.RoomID, sender matrix.UserID, from string, limit int) (ids []matrix.EventID, next string, err error)

	// RoomsOf, if set, lets a [Sweep] cover all of a sender's rooms. It yields
	// every room in which a user, local or remote, has any membership, a leave or
	// a ban included. Order and repeats do not matter.
	RoomsOf func(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error]

	// ReportTTL is how long [Service.SweepStatus] answers after a sweep has ended.
	// Default 7 days.
	ReportTTL time.Duration

	// Valid, if set, can refuse a child that the built-in rules accept, so as
	// to add validity rules for the host's own relation types. With Hide it is also
	// asked while responses are read, and must keep no reference to child.
	Valid func(parent Parent, child matrix.Event) bool

	// Observe, if set, is told of each decision on a child, or on an event that
	// a [Sweep] takes, before any sending and perhaps more than once. It is called
	// concurrently and must not block.
	Observe func(Decision)

	Logger *slog.Logger // optional; gets the failures that no caller can mend
}

// A Decision says what becomes of one event.
type Decision struct {
	Room  matrix.RoomID
	Event matrix.EventID
	Skip  Skip // empty if the event is to be redacted
}

// The kinds of job.
const (
	kindScan   = "redaction.scan"
	kindSend   = "redaction.send"
	kindSweep  = "redaction.sweep"
	kindReport = "redaction.report"
)

const maxDescendants = 8

// A Service redacts events and their children. It is safe for concurrent use.
type Service struct {
	hook
	cfg   Config
	txns  keylock.Locks[string]
	rooms keylock.Locks[matrix.RoomID]

	// What hiding has learnt from the host.
	parents *history.Memo[*matrix.Event]
	senders *history.Memo[matrix.UserID]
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
	if slices.ContainsFunc(cfg.DefaultRelTypes, func(t string) bool { return t == "" || len(t) > maxTypeLength }) {
		return nil, fmt.Errorf("redaction: each of Config.DefaultRelTypes must be 1 to %d bytes long", maxTypeLength)
	}
	cfg.Descendants = max(cfg.Descendants, 0)
	cfg.IndexLag = need.Positive(cfg.IndexLag, 5*time.Second)
	cfg.Batch = need.Positive(cfg.Batch, outbox.DefaultBatch)
	cfg.TxnTTL = need.Positive(cfg.TxnTTL, 24*time.Hour)
	cfg.ReportTTL = need.Positive(cfg.ReportTTL, 7*24*time.Hour)
	cfg.DefaultRelTypes = slices.Clone(cfg.DefaultRelTypes)
	cfg.Logger = need.Logger(cfg.Logger)
	s := &Service{
		cfg:     cfg,
		parents: history.NewMemo(cfg.Host, cfg.Batch, 6<<20, ifChild),
		senders: history.NewMemo(cfg.Host, cfg.Batch, 2<<20, senderOf),
	}
	s.hook = hookOf(s)
	cfg.Queue.Handle(kindScan, s.scan)
	cfg.Queue.Handle(kindSend, s.send)
	if s.CanSweep() {
		cfg.Queue.Handle(kindSweep, s.sweepRoom)
		cfg.Queue.Handle(kindReport, s.expireReport)
	}
	return s, nil
}

// Pending reports whether redactions are still to be sent for a user in a room.
// An empty user stands for anybody. A stored [Sweep] counts for each user who may
// send for it. Work that was given up does not count.
func (s *Service) Pending(ctx context.Context, user matrix.UserID, room matrix.RoomID) (bool, error) {
	pending, err := outbox.Pending(ctx, s.cfg.Queue, queue.Filter{User: user, Room: room}, kindScan, kindSend, kindSweep)
	if pending || err != nil || user == "" || !s.CanSweep() {
		return pending, err
	}
	return s.standsBy(ctx, user, room)
}

// ours reports whether this server can send events for a user.
func (s *Service) ours(user matrix.UserID) bool {
	return s.cfg.ServerName == "" || user.Server() == s.cfg.ServerName || s.cfg.OtherServerNames.Has(user.Server())
}

// standing reports whether a stored order is one that this server carries out,
// and not a mere record or another server's.
func (s *Service) standing(o Order) bool { return len(o.RelTypes) > 0 && s.ours(o.Requester) }
