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
// and succeeds when there is nothing to do. Errors are logged and shown to
// operators, so they must not hold a 3PID.
type Accounts interface {
	// Lock closes the account for good. It is not the reversible account locking
	// of the specification. It durably ends every token and every way to log in:
	// password, single sign-on, login tokens, application services. It also
	// removes devices and pushers. It does not make the user leave any room.
	Lock(ctx context.Context, user matrix.UserID) error

	// Bindings returns one Binding for each identity server that each of the
	// user's 3PIDs was bound to. A 3PID that the host knows was never bound has
	// one Binding with NeverBound set. A 3PID of which the host does not know
	// whether or where it was bound has one Binding without IDServer.
	Bindings(ctx context.Context, user matrix.UserID) ([]Binding, error)

	// EraseData removes all that the host keeps of the user apart from events,
	// and sends nothing into rooms. That is:
	//
	//   - contact 3PIDs, and the record of where they were bound;
	//   - the profile, with its custom fields, and the user directory's entry;
	//   - the password hash;
	//   - key backups, cross-signing keys, and what is left of device keys and
	//     of messages to the user's devices;
	//   - stored filters, presence and notifications;
	//   - the record of visits: IP addresses, user agents and their times;
	//   - whatever account data, tags and push rules [Config.AccountData] does
	//     not reach.
	//
	// The user ID stays taken, so that nobody can register it again. Uploads
	// are left to [Config.DeleteUpload].
	EraseData(ctx context.Context, user matrix.UserID) error
}

// A Binding ties a third-party identifier (3PID) to a user on an identity
// server. Never log its Address.
type Binding struct {
	Medium   string // "email" or "msisdn"
	Address  string
	IDServer string // a server name, optionally with a path

	// NeverBound says that the host knows of the 3PID only as a contact address,
	// so that there is nothing to unbind. An identity server that the request
	// names is still asked, since a client can bind without the host.
	NeverBound bool
}

// A Host is the homeserver's side of leaving rooms. Its methods are called
// concurrently.
//
// A host that wants to hear of abandoned rooms must also name the rooms that a
// user has left or is banned from. Otherwise such a room is not found abandoned
// until another user forgets it. The host may yield them from Rooms, or have this
// further method, which yields every room in which the user has any membership:
//
//	RoomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error]
type Host interface {
	// Rooms yields each room that a user has joined, is invited to or has
	// knocked on, with that membership. Order and repeats do not matter, but the
	// listing must hold every room that was entered by an event already passed
	// to [Service.OnEvent].
	//
	// Rooms may also yield the rooms that the user has left or is banned from,
	// with that membership.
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
//
// [Service.List] needs one more method, which returns up to limit records of the
// users whose IDs sort after a given one, in the byte order of those IDs:
//
//	Deactivations(ctx context.Context, after matrix.UserID, limit int) ([]Record, error)
//
// A store that also has the two methods of a redaction.ReportStore keeps the
// totals of a [Progress] after their work is over.
type Store interface {
	// SaveDeactivation stores r. If the user has a record already, the stored
	// record keeps its Since, and has Erase set if either record has.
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
// default. The functions are called concurrently.
type Config struct {
	ServerName matrix.ServerName // required; its users are the local ones
	Host       Host              // required
	Accounts   Accounts          // required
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

	// Auth checks the credentials of a user who asks to be deactivated. A host
	// that deactivates only from its own tools leaves it nil; [Service.Authorize]
	// then refuses every caller whom SkipAuth does not let through.
	Auth Verifier

	AccountData AccountData // optional
	Redactions  Redactions  // optional
	Unbinder    Unbinder    // optional; without it, a user with a 3PID gets "no-support"

	// SkipAuth, if set, says which callers need no more proof than their token,
	// such as application services and administrators.
	SkipAuth func(matrix.Caller) bool

	// Veto, if set, is asked once the user is known. It refuses by returning an
	// error: a [*matrix.Error], for the client to read.
	Veto func(ctx context.Context, user matrix.UserID) error

	// FreeAddresses, if set, removes the user's contact 3PIDs, so that another
	// account can add them. It is called for every deactivation, with or without
	// erase, once the unbinds are stored. It is idempotent, and its errors must
	// not hold a 3PID.
	FreeAddresses func(ctx context.Context, user matrix.UserID) error

	// Uploads, if set, yields an ID of the host's choice, in UTF-8, for each file
	// that the user has uploaded. Order and repeats do not matter. Without
	// DeleteUpload, it serves only [Service.DryRun].
	Uploads func(ctx context.Context, user matrix.UserID) iter.Seq2[string, error]

	// DeleteUpload, if set, turns on deleting the uploads of a user who asked
	// for erase, and needs Uploads. It deletes one upload with its thumbnails. A
	// stored file that another upload shares must stay for that other upload; the
	// host makes sure that none comes to share the file while it is deleted.
	//
	// DeleteUpload is called again after an error or a crash, even if Uploads no
	// longer yields the ID, and succeeds when nothing is left. So it should
	// delete files first, and last the row that says where they are.
	DeleteUpload func(ctx context.Context, user matrix.UserID, id string) error

	// DeleteUploadsAfter is how long uploads stay after the erasure, during which
	// [Service.Cancel] saves them. By default they are deleted at once.
	DeleteUploadsAfter time.Duration

	// Review, if set, is given the rooms that the user had left before the
	// deactivation, since those may now be abandoned. It is the Review method of a
	// *membership.Service, and lethe.New fills it in.
	Review func(ctx context.Context, rooms ...matrix.RoomID) error

	// OnFinished, if set, is called on the queue when all the work of a request is
	// done or given up; p.GivenUp lists what was given up. OnFinished is called
	// again after an error, a crash or another request. It may call
	// [Service.Cancel].
	OnFinished func(ctx context.Context, p Progress) error

	// MarkerNames chooses how leaves spell the marker of MSC3759; by default,
	// with the unstable name. NoMarker leaves it out.
	MarkerNames matrix.Names
	NoMarker    bool

	Batch int // rooms or uploads in one job, and leaves in one call of Host.Send; default 100

	// UnbindDeadline bounds all unbinding before the response; default 10 s.
	// What is left is retried for UnbindRetry, default 24 h, and then dropped.
	UnbindDeadline time.Duration
	UnbindRetry    time.Duration

	Logger *slog.Logger // optional
}
