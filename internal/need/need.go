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
func (f Fields) Check(pkg string) error { return f.CheckIn(pkg, "Config") }

// CheckIn is Check for a struct of another name. Its error is a [*Missing].
func (f Fields) CheckIn(pkg, in string) error {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(f)), func(name string) bool { return f[name] })
	if len(names) == 0 {
		return nil
	}
	return &Missing{Package: pkg, In: in, Names: names}
}

// Missing is the error for required fields that are not set.
type Missing struct {
	Package string
	In      string // the struct that has the fields, as the caller wrote it
	Names   []string
}

func (m *Missing) Error() string {
	return fmt.Sprintf("%s: missing %s.%s", m.Package, m.In, strings.Join(m.Names, ", "+m.In+"."))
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
