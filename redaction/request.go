package redaction

import (
	"cmp"
	"slices"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// AnyType in a list of relation types stands for every type.
const AnyType = "*"

// A Request asks for an event to be redacted.
// See https://spec.matrix.org/latest/client-server-api/#put_matrixclientv3roomsroomidredacteventidtxnid.
type Request struct {
	Caller matrix.Caller
	Room   matrix.RoomID
	Target matrix.EventID
	TxnID  string // optional; without it a repeat redacts the target again

	Reason   string   // goes on every redaction
	RelTypes []string // the relations to follow; none means only the target
}

// ParseRequest reads Reason and RelTypes from a request body; the caller sets
// the other fields. RelTypes is the sorted union of with_rel_types and
// org.matrix.msc3912.with_relations. Errors are [*matrix.Error] values.
func ParseRequest(body []byte, limits matrix.Limits) (Request, error) {
	object, err := reqbody.ParseOptional(body, limits)
	if err != nil {
		return Request{}, err
	}
	var fields reqbody.Fields
	req := Request{
		Reason: fields.String(object, "reason"),
		RelTypes: distinct(slices.Concat(
			fields.Strings(object, "with_rel_types"),
			fields.Strings(object, "org.matrix.msc3912.with_relations"))),
	}
	switch limit := limits.WithDefaults().RelTypes; {
	case fields.Err != nil:
		return Request{}, fields.Err
	case len(req.RelTypes) > limit:
		return Request{}, matrix.Errorf(400, "M_BAD_JSON", "with_rel_types must list at most %d types", limit)
	case slices.ContainsFunc(req.RelTypes, func(t string) bool { return len(t) > 255 }):
		return Request{}, matrix.Errorf(400, "M_INVALID_PARAM", "each type in with_rel_types must be at most 255 bytes long")
	}
	return req, nil
}

func (r Request) validate() error {
	return cmp.Or(r.Caller.User.Validate(), r.Room.Validate(), r.Target.Validate())
}

// distinct sorts list in place and drops its repeats.
func distinct[S ~string](list []S) []S {
	slices.Sort(list)
	return slices.Compact(list)
}
