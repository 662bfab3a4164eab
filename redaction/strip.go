package redaction

import (
	"github.com/lethe/lethe/internal/strip"
	"github.com/lethe/lethe/matrix"
)

// Strip returns what a redaction leaves of an event, in new memory. Kept values
// stay byte for byte, so signatures still verify; keys come out sorted, and
// content is always an object. It fails only if event is not a JSON object or
// version is zero.
// See https://spec.matrix.org/latest/rooms/v11/#redactions.
func Strip(version matrix.RoomVersion, event []byte) ([]byte, error) {
	return strip.Event(version, event)
}
