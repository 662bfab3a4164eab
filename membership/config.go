package membership

import (
	"context"
	"log/slog"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// Config configures a [Service]. Its functions are called concurrently.
//
// A local user remembers a room from a join, an invite or a knock until they
// forget the room, or until they are both deactivated and out of the room. A
// room is abandoned when it has had local members and none remembers it.
type Config struct {
	ServerName matrix.ServerName // required; its users are the local ones
	Host       Host              // required
	Store      Store             // required
	Queue      *queue.Queue      // required with Purge

	// OtherServerNames lists further names whose users are local too. List them
	// all before setting Purge: a room is purged even if a user of an unlisted
	// name is in it.
	OtherServerNames matrix.ServerNames

	// AutoForget forgets a room whenever a local user leaves it, rejects an
	// invite, or is kicked or banned. It does not reach back to earlier leaves.
	AutoForget bool

	// OnForget, if set, keeps a column of the host's own in step. It is called
	// with true after a user has forgotten a room, and from [Service.OnEvent]
	// with false after the user has entered that room again. Calls may repeat
	// and overlap; the last one to return has the right value. If OnForget fails,
	// Forget or OnEvent returns the error, but the forget stays stored.
	OnForget func(ctx context.Context, user matrix.UserID, room matrix.RoomID, forgotten bool) error

	// OnAbandoned, if set, is called when a forget or [Service.Review] finds a
	// room abandoned. It may be called again for the same room, and someone may
	// be joining meanwhile, so a host that deletes rooms sets Purge instead. If
	// OnAbandoned fails, the call that led to it returns the error, but the forget
	// stays stored.
	OnAbandoned func(ctx context.Context, room matrix.RoomID) error

	// Purge, if set, deletes everything that the host keeps of a room: events,
	// state, aliases, the directory listing, receipts, notifications and room
	// account data. It sends nothing. It is called on the queue, once the room
	// has been abandoned for PurgeAfter and a second check has found it so.
	//
	// Lethe cannot hold off a join that follows that check, so the host checks
	// too. The argument seen lists the IDs of the local users' joins, invites
	// and knocks that lethe knew of. If the room has such an event that is not in
	// seen, the host must delete nothing and return an error. It makes that test
	// and its first deletion under one lock or in one transaction. A reactivation
	// that follows lethe's check does not stop the purge.
	//
	// Purge is called again after an error or a crash, and must then finish the
	// work, even if the host no longer knows the room. It succeeds when nothing
	// is left. While the room is half deleted, Host.State must never show a user
	// who had left as joined, so delete a join no later than its leave.
	Purge func(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error

	// PurgeAfter is how long a room stays abandoned before it is purged; default
	// seven days. A device that does not sync within that time misses the leave,
	// and keeps its stale copy of the room until its next initial sync.
	PurgeAfter time.Duration

	// OnPurged, if set, is called after Purge has succeeded, unless somebody has
	// entered the room again. Members lists the local users who had a membership
	// there. It is called again after an error or a crash. In an instance from
	// lethe.New, lethe then removes the room's redaction orders, and any of the
	// members' account data for the room that is in its own store.
	OnPurged func(ctx context.Context, room matrix.RoomID, members []matrix.UserID) error

	// Deactivated, if set, reports whether a local user is deactivated, and
	// since when. lethe.New fills it in when deactivation is on.
	Deactivated func(ctx context.Context, user matrix.UserID) (since time.Time, deactivated bool, err error)

	// Redacting, if set, reports whether redactions are still to be sent in a
	// room; a purge waits for them. lethe.New fills it in when redaction is on.
	Redacting func(ctx context.Context, room matrix.RoomID) (bool, error)

	Logger *slog.Logger // optional
}
