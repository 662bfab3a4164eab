package adapters

import (
	"context"
	"database/sql"
	"fmt"
	"iter"
	"strings"
)

// query reads every row into a T, through the pointers that fields returns. The
// SQL in this package runs on both SQLite and PostgreSQL.
func query[T any](ctx context.Context, db *sql.DB, fields func(*T) []any, text string, args ...any) (all []T, _ error) {
	rows, err := db.QueryContext(ctx, text, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close() //nolint:errcheck // Err tells
	for rows.Next() {
		var value T
		if err := rows.Scan(fields(&value)...); err != nil {
			return nil, err
		}
		all = append(all, value)
	}
	return all, rows.Err()
}

// column is the fields function of a row with one column.
func column[T any](value *T) []any { return []any{value} }

// in returns the SQL that tests for being one of values, and its arguments.
// There must be at least one.
func in[T any](values []T) (string, []any) {
	marks, args := make([]string, len(values)), make([]any, len(values))
	for i, value := range values {
		marks[i], args[i] = fmt.Sprint("$", i+1), value
	}
	return "IN (" + strings.Join(marks, ",") + ")", args
}

// each yields the values, and then the error if there is one.
func each[T any](values []T, err error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, value := range values {
			if !yield(value, nil) {
				return
			}
		}
		if err != nil {
			yield(*new(T), err)
		}
	}
}
