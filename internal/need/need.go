// Package need holds what every constructor does with its configuration.
package need

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
)

// Fields maps the name of each required field to whether it is set.
type Fields map[string]bool

// Check names the fields of pkg's Config that are missing, if any are.
func (f Fields) Check(pkg string) error {
	var missing []string
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if !f[name] {
			missing = append(missing, "Config."+name)
		}
	}
	if missing == nil {
		return nil
	}
	return fmt.Errorf("%s: missing %s", pkg, strings.Join(missing, ", "))
}

// Positive returns n, or fallback if n is zero or less.
func Positive[N ~int | ~int64](n, fallback N) N {
	if n > 0 {
		return n
	}
	return fallback
}

// Logger returns log, or a silent logger if it is nil.
func Logger(log *slog.Logger) *slog.Logger {
	if log != nil {
		return log
	}
	return slog.New(slog.DiscardHandler)
}
