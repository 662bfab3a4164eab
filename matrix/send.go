package matrix

import "encoding/json"

// An Outgoing is an event for the host to build, sign and send on behalf of a
// local user. A host's Send method takes a batch of them, which may span rooms:
//
//	Send(ctx, batch) ([]matrix.Sent, error)
//
// It returns one [Sent] for each item, in order, or an error if the whole batch
// failed. An item succeeds once its event is stored durably and shows in the
// host's State and Events. The room's authorisation rules apply; rate limits
// and consent checks do not, and the sender's account may be locked.
type Outgoing struct {
	// Key is the same whenever the same event is asked for again, as happens
	// after a crash. If the host has already sent an event for the key, it should
	// answer with that event's ID; on a host that cannot, a retry may send a
	// harmless duplicate. The host must not remember a refusal, because the key
	// may come again from another sender. Keys are at most 64 characters of
	// URL-safe ASCII.
	Key string

	Room     RoomID
	Sender   UserID
	Type     string
	StateKey *string
	Content  json.RawMessage

	// Redacts is the top-level redacts key of a redaction. It is empty from room
	// version 11. Content names the target in every version.
	Redacts EventID

	// Caller and TxnID are set on the redaction of a request's target, and are
	// zero on every other event, such as the redactions of the target's children.
	// The host records them as its own route would, so that the caller's device
	// finds unsigned.transaction_id on the event. TxnID is empty if the request
	// had none.
	Caller Caller
	TxnID  string

	// Timestamp, unless zero, is the origin_server_ts that an application
	// service asked for, in milliseconds since 1970.
	Timestamp int64
}

// A Sent is the outcome of one [Outgoing].
type Sent struct {
	// ID names the new event. It may be empty for the rejection of an invite
	// or knock that another server holds.
	ID EventID

	// Err is nil if the event was sent. Otherwise the event is tried again,
	// unless Err matches [ErrPermanent].
	Err error
}
