package redaction

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"strings"

	"github.com/lethe/lethe/internal/digest"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// AnyType in a list of relation types stands for every type.
const AnyType = "*"

// The two names of a request's list of relation types.
const (
	stableList   = "with_rel_types"
	unstableList = "org.matrix.msc3912.with_relations"
)

const maxTypeLength = 255

// A Request asks for an event to be redacted.
// See https://spec.matrix.org/latest/client-server-api/#put_matrixclientv3roomsroomidredacteventidtxnid.
type Request struct {
	Caller matrix.Caller
	Room   matrix.RoomID
	Target matrix.EventID
	TxnID  string // optional; without it a repeat redacts the target again

	// ViaSend says that the request came as PUT /send/m.room.redaction/{txn}
	// (MSC4169). That route's transaction IDs are separate from those of /redact.
	// Its path does not name the target, so a request with a known ID is a repeat
	// even if its target differs.
	ViaSend bool

	Reason string // goes on every redaction

	// RelTypes lists the relations to follow. An empty list means only the
	// target. Nil means that the client sent no list, so that
	// [Config.DefaultRelTypes] apply.
	RelTypes []string

	// Extra, if set, is a JSON object of further keys for the content of the
	// target's redaction. The keys that lethe itself reads or writes are left out.
	Extra json.RawMessage

	// Timestamp, unless zero, reaches the host as [matrix.Outgoing.Timestamp].
	Timestamp int64
}

// ParseRequest reads Reason, RelTypes and Extra from the body of a /redact
// request; the caller sets the other fields. RelTypes is the sorted union of
// with_rel_types and org.matrix.msc3912.with_relations, and is nil only if the
// body has neither. Errors are [*matrix.Error] values.
func ParseRequest(body []byte, limits matrix.Limits) (Request, error) {
	object, err := reqbody.ParseOptional(body, limits)
	if err != nil {
		return Request{}, err
	}
	return readRequest(object, limits)
}

// ParseSend is [ParseRequest] for PUT /send/m.room.redaction/{txn} (MSC4169).
// It also sets ViaSend, and reads Target from the body's redacts key, without
// which the request is 400 M_BAD_JSON.
func ParseSend(body []byte, limits matrix.Limits) (Request, error) {
	object, err := reqbody.ParseOptional(body, limits)
	if err != nil {
		return Request{}, err
	}
	req, err := readRequest(object, limits)
	if err != nil {
		return Request{}, err
	}
	target := object.Get("redacts")
	if !target.IsString() {
		return Request{}, reqbody.BadField("redacts", "a string")
	}
	req.Target, req.ViaSend = matrix.EventID(target.Text()), true
	return req, nil
}

func readRequest(object rawjson.Value, limits matrix.Limits) (Request, error) {
	var fields reqbody.Fields
	req := Request{Reason: fields.String(object, "reason"), Extra: json.RawMessage(publishable(object))}
	if !object.Get(stableList).IsNull() || !object.Get(unstableList).IsNull() {
		req.RelTypes = append([]string{}, distinct(slices.Concat(fields.Strings(object, stableList), fields.Strings(object, unstableList)))...)
	}
	switch limit := limits.WithDefaults().RelTypes; {
	case fields.Err != nil:
		return Request{}, fields.Err
	case len(req.RelTypes) > limit:
		return Request{}, matrix.Errorf(400, "M_BAD_JSON", "with_rel_types must list at most %d types", limit)
	case slices.ContainsFunc(req.RelTypes, func(t string) bool { return len(t) > maxTypeLength }):
		return Request{}, matrix.Errorf(400, "M_INVALID_PARAM", "each type in with_rel_types must be at most %d bytes long", maxTypeLength)
	}
	return req, nil
}

// publishable returns a copy of a valid object without the keys that are ours,
// or nil if it has no others.
func publishable(object rawjson.Value) rawjson.Value {
	var kept [][]byte
	s := rawjson.Scan(object)
	for m := s.Object(); m.Next(&s); {
		// A host that uses encoding/json finds "redacts" in any letter case.
		key := string(m.Key)
		if item := m.Item(&s); key != "reason" && key != stableList && key != unstableList && !strings.EqualFold(key, "redacts") {
			kept = append(kept, object[item.Start:item.End])
		}
	}
	if kept == nil {
		return nil
	}
	return slices.Concat([]byte("{"), bytes.Join(kept, []byte(",")), []byte("}"))
}

func (r Request) validate() error {
	if len(r.Extra) > 0 && rawjson.CheckObject(r.Extra) != nil {
		return reqbody.BadField("the extra content", "a JSON object")
	}
	return cmp.Or(r.Caller.User.Validate(), r.Room.Validate(), r.Target.Validate())
}

// keys returns the key under which the answer to the request is remembered, and
// the idempotency key of the target's redaction.
func (r Request) keys() (txn, send string) {
	key := func(route string, target matrix.EventID) string {
		c := r.Caller
		return digest.Of(route, string(c.User), c.Device, c.AppService, string(r.Room), string(target), r.TxnID)
	}
	if r.ViaSend {
		// The host must not answer for one target with the redaction of another.
		return key("send", ""), key("send", r.Target)
	}
	txn = key("target", r.Target)
	return txn, txn
}

// distinct sorts list in place and drops its repeats.
func distinct[S ~string](list []S) []S {
	slices.Sort(list)
	return slices.Compact(list)
}
