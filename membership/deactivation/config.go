package deactivation

import (
	"context"
	"iter"
	"log/slog"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// Accounts is the homeserver's side of an account. Each method is idempotent,
// and succeeds when there is nothing to do.
type Accounts interface {
	// Lock durably ends every token and every way to log in: password, single
	// sign-on, login tokens, application services. It also removes devices and
	// pushers. It leaves no room.
	Lock(ctx context.Context, user matrix.UserID) error

	// Bindings returns one Binding for each identity server that each of the
	// user's 3PIDs was bound to, and one without IDServer for a 3PID of which
	// the host does not know that.
	Bindings(ctx context.Context, user matrix.UserID) ([]Binding, error)

	// EraseData removes the user's contact 3PIDs and profile, without sending
	// anything into rooms, and whatever account data, tags and push rules
	// [Config.AccountData] does not reach.
	EraseData(ctx context.Context, user matrix.UserID) error
}

// A Binding ties a third-party identifier (3PID) to a user on an identity
// server. Never log its Address.
type Binding struct {
	Medium   string // "email" or "msisdn"
	Address  string
	IDServer string // a server name, optionally with a path
}

// A Host is the homeserver's side of leaving rooms. Its methods are called
// concurrently.
type Host interface {
	// Rooms yields each room that a user has joined, is invited to or has
	// knocked on, with that membership. Order, repeats and other rooms of the
	// user's do not matter, but it must hold every room that was entered by an
	// event already passed to [Service.OnEvent].
	Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[Room, error]

	// State returns a room's current state at keys, as [matrix.State]
	// describes.
	State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error)

	// Send sends events, as [matrix.Outgoing] describes. Here they are leaves,
	// also from an invite or a knock that another server holds.
	Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error)
}

// A Room is one room of a user's.
type Room struct {
	ID         matrix.RoomID
	Membership matrix.Membership
}

// A Record says that an account is deactivated.
type Record struct {
	User  matrix.UserID
	Since time.Time // kept to the millisecond or better
	Erase bool
}

// A Store keeps records. Each call is atomic and durable.
type Store interface {
	// SaveDeactivation stores r. If the user has a record already, that keeps
	// its Since, and has Erase if either does.
	SaveDeactivation(ctx context.Context, r Record) error

	// Deactivation returns a user's record, and whether there is one.
	Deactivation(ctx context.Context, user matrix.UserID) (Record, bool, error)

	// DeleteDeactivation removes a user's record, if there is one.
	DeleteDeactivation(ctx context.Context, user matrix.UserID) error
}

// An Unbinder talks to identity servers. Package adapter/identity has one.
type Unbinder interface {
	// Unbind asks b.IDServer to drop the binding. An error that matches
	// [matrix.ErrPermanent] means that the server refuses or cannot; any other
	// is retried. Errors are logged, so they must not hold the address.
	Unbind(ctx context.Context, user matrix.UserID, b Binding) error
}

// An Eraser puts erasures in force. An *erasure.Service is one.
type Eraser interface {
	// Erase hides the user's events from later viewers. It is idempotent.
	Erase(ctx context.Context, user matrix.UserID) error

	// Resume stops hiding the events that the user sends from now on.
	Resume(ctx context.Context, user matrix.UserID) error
}

// A Forgetter forgets rooms. A *membership.Service is one.
type Forgetter interface {
	// Forget forgets rooms that the user has left. It is idempotent.
	Forget(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) error
}

// AccountData deletes account data. An *accountdata.Service is one.
type AccountData interface {
	// DeleteAll deletes all of a user's account data. It is idempotent.
	DeleteAll(ctx context.Context, user matrix.UserID) error
}

// Redactions tells of redactions that a leave would make impossible to send. A
// *redaction.Service is one.
type Redactions interface {
	// Pending reports whether the user still has redactions to send in room.
	Pending(ctx context.Context, user matrix.UserID, room matrix.RoomID) (bool, error)
}

// Config configures a [Service]. A number that is not positive takes its
// default.
type Config struct {
	ServerName matrix.ServerName // required; its users are the local ones
	Host       Host              // required
	Accounts   Accounts          // required
	Auth       Verifier          // required
	Store      Store             // required
	Queue      *queue.Queue      // required
	Eraser     Eraser            // required
	Forgetter  Forgetter         // required

	// OtherServerNames lists further names whose users are local too.
	OtherServerNames matrix.ServerNames

	// Exists, if set, reports whether an account has ever been registered; one
	// that is locked or deactivated still exists. Any other name is then refused
	// with 404. Without Exists, deactivating a mistyped name is stored, and
	// whoever registers that name later is made to leave every room.
	Exists func(ctx context.Context, user matrix.UserID) (bool, error)

	AccountData AccountData // optional
	Redactions  Redactions  // optional
	Unbinder    Unbinder    // optional; without it, a user with a 3PID gets "no-support"

	// SkipAuth, if set, says which callers need no more proof than their token,
	// such as application services and administrators.
	SkipAuth func(matrix.Caller) bool

	// Veto, if set, is asked once the user is known. It refuses by returning an
	// error: a [*matrix.Error], for the client to read.
	Veto func(ctx context.Context, user matrix.UserID) error

	// MarkerNames chooses how leaves spell the marker of MSC3759; by default,
	// with the unstable name. NoMarker leaves it out.
	MarkerNames matrix.Names
	NoMarker    bool

	Batch int // leaves in one call of Host.Send; default 100

	// UnbindDeadline bounds all unbinding before the response; default 10 s.
	// What is left is retried for UnbindRetry, default 24 h, and then dropped.
	UnbindDeadline time.Duration
	UnbindRetry    time.Duration

	Logger *slog.Logger // optional
}
