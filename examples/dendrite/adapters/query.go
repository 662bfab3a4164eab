package adapters

import (
	"fmt"
	"strings"
)

// in returns the SQL that tests for being one of values, and its arguments.
// There must be at least one. The SQL in this package runs on both SQLite and
// PostgreSQL.
func in[T any](values []T) (string, []any) {
	marks, args := make([]string, len(values)), make([]any, len(values))
	for i, value := range values {
		marks[i], args[i] = fmt.Sprint("$", i+1), value
	}
	return "IN (" + strings.Join(marks, ",") + ")", args
}
