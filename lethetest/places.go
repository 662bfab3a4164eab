package lethetest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"iter"
)

// A Place is a piece of a host's live storage, which [TestResidue] searches.
type Place struct {
	// Name tells the reader of a failure where to look, such as a table and a
	// column, or a path. Many places may have the same name.
	Name string

	// Data is what the place holds, neither compressed nor encrypted.
	Data []byte
}

// SQLPlaces yields every value in every table of a SQLite or PostgreSQL
// database, each under the name "table.column". On PostgreSQL it reads the tables
// and materialised views of every schema but the system's, and adds the schema to
// the name of a table that is outside the search path. Each iteration reads the
// database anew, and holds one connection while it yields.
//
// SQLPlaces sees live rows only. It does not see the free pages, dead rows and
// write-ahead log in which a database keeps deleted data for a while.
func SQLPlaces(ctx context.Context, db *sql.DB) iter.Seq2[Place, error] {
	return func(yield func(Place, error) bool) {
		tables, err := listTables(ctx, db)
		if err != nil {
			yield(Place{}, fmt.Errorf("listing the tables: %w", err))
			return
		}
		for _, t := range tables {
			more, err := t.read(ctx, db, func(p Place) bool { return yield(p, nil) })
			if err != nil {
				yield(Place{}, fmt.Errorf("reading the table %s: %w", t.name, err))
			}
			if !more {
				return
			}
		}
	}
}

type table struct{ name, quoted string }

func listTables(ctx context.Context, db *sql.DB) (tables []table, _ error) {
	const (
		sqlite   = `SELECT name, '"' || replace(name, '"', '""') || '"' FROM sqlite_master WHERE type = 'table' ORDER BY 1`
		postgres = `SELECT c.oid::regclass::text, format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
			WHERE relkind IN ('r', 'm') AND relispopulated AND nspname !~ '^pg_' AND nspname <> 'information_schema' ORDER BY 1`
	)
	rows, sqliteErr := db.QueryContext(ctx, sqlite)
	if sqliteErr != nil {
		var postgresErr error
		if rows, postgresErr = db.QueryContext(ctx, postgres); postgresErr != nil {
			return nil, fmt.Errorf("as SQLite: %w; as PostgreSQL: %w", sqliteErr, postgresErr)
		}
	}
	defer rows.Close() //nolint:errcheck // Err tells
	for rows.Next() {
		var t table
		if err := rows.Scan(&t.name, &t.quoted); err != nil {
			return nil, err
		}
		tables = append(tables, t)
	}
	return tables, rows.Err()
}

// read reports whether it came to the table's end.
func (t table) read(ctx context.Context, db *sql.DB, yield func(Place) bool) (bool, error) {
	rows, err := db.QueryContext(ctx, `SELECT * FROM `+t.quoted)
	if err != nil {
		return false, err
	}
	defer rows.Close() //nolint:errcheck // Err tells
	columns, err := rows.Columns()
	if err != nil {
		return false, err
	}
	values, targets := make([]sql.NullString, len(columns)), make([]any, len(columns))
	for i, column := range columns {
		columns[i], targets[i] = t.name+"."+column, &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return false, err
		}
		for i, value := range values {
			if value.Valid && !yield(Place{Name: columns[i], Data: []byte(value.String)}) {
				return false, nil
			}
		}
	}
	return rows.Err() == nil, rows.Err()
}

// FilePlaces yields the path and the content of every regular file in a tree,
// such as [os.DirFS] of a media directory, each under the file's path. Each
// iteration reads the tree anew. A file or directory that does not exist, or is
// removed meanwhile, holds nothing.
func FilePlaces(tree fs.FS) iter.Seq2[Place, error] {
	return func(yield func(Place, error) bool) {
		err := fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				var content []byte
				if content, err = fs.ReadFile(tree, path); err == nil && (!yield(Place{path, []byte(path)}, nil) || !yield(Place{path, content}, nil)) {
					return fs.SkipAll
				}
			}
			if errors.Is(err, fs.ErrNotExist) {
				return nil
			}
			return err
		})
		if err != nil {
			yield(Place{}, err)
		}
	}
}
