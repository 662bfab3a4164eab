// Package accountdata sets, gets and deletes account data (MSC3391).
//
// A deletion is stored as a tombstone: the content {}. A read finds no data at
// such a key, and an incremental sync carries the tombstone like any other
// change; package syncdelta has the rules for that.
//
// A [Service] works on the host's own table or on one of lethe's stores. Its
// Get, Set and Delete act with the server's authority; on behalf of a client,
// call [Service.CheckRead] or [Service.CheckWrite] first. Refusals are
// [*matrix.Error] values; any other error comes from the store or the host.
package accountdata

import (
	"encoding/json"
	"strings"
	"unicode/utf8"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// A Key names one piece of account data. Global and per-room values of a type
// have nothing to do with each other.
// See https://spec.matrix.org/latest/client-server-api/#client-config.
type Key struct {
	User matrix.UserID
	Room matrix.RoomID // empty for global data
	Type string
}

// An Entry is a key and what it holds.
type Entry struct {
	Key
	Content json.RawMessage
}

// IsTombstone reports whether content is an empty object, however spaced.
func IsTombstone(content json.RawMessage) bool { return rawjson.Value(content).IsEmptyObject() }

// ParseContent validates the body of a PUT, and returns the object in it
// without a byte-order mark or surrounding white space. Errors are
// [*matrix.Error] values.
func ParseContent(body []byte, limits matrix.Limits) (json.RawMessage, error) {
	limits = limits.WithDefaults()
	content, err := reqbody.Parse(body, limits.AccountData, limits.Depth)
	return json.RawMessage(content), err
}

func (k Key) validate() error {
	if err := k.User.Validate(); err != nil {
		return err
	}
	if k.Room != "" {
		if err := k.Room.Validate(); err != nil {
			return err
		}
	}
	if k.Type == "" || len(k.Type) > 255 || !utf8.ValidString(k.Type) || strings.Contains(k.Type, "\x00") {
		return matrix.Errorf(400, "M_INVALID_PARAM", "the account data type must be 1 to 255 bytes of UTF-8 without NUL")
	}
	return nil
}
