// Package marker names the key by which a leave says that its user is
// deactivated (MSC3759).
package marker

import "github.com/lethe/lethe/internal/rawjson"

// The marker's two names.
const (
	Stable   = "m.deactivated"
	Unstable = "org.matrix.msc3759.deactivated"
)

// Is reports whether one member of a content is the marker.
func Is(key string, value rawjson.Value) bool {
	return (key == Stable || key == Unstable) && value.IsTrue()
}
