package sqlstore

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
)

// ErrTooNew says that a later release of lethe has migrated the database. This
// release leaves the database untouched.
var ErrTooNew = errors.New("sqlstore: the database was migrated by a newer version of lethe")

// A released file never changes: a change to the schema is a new file for each
// dialect, and a new schemaVersion.
//
//go:embed schema
var schema embed.FS

const schemaVersion = 2

// A Migration brings the schema from the version before to Version.
type Migration struct {
	Version int // 1, 2, 3 and so on

	// SQL is several statements without parameters, to be run once and in one
	// transaction. It records Version in the database itself. A trigger's body
	// holds semicolons, so a tool must not split the text at those.
	SQL string
}

// Migrations returns every migration, oldest first, for a host that applies
// them with a tool of its own and sets [Config.SkipMigrations]. The prefix is as
// in [Config]. Later releases only add to the list.
func Migrations(d Dialect, prefix string) ([]Migration, error) {
	if d != SQLite && d != PostgreSQL {
		return nil, fmt.Errorf("sqlstore: the dialect %q is neither %q nor %q", d, SQLite, PostgreSQL)
	}
	prefix = cmp.Or(prefix, defaultPrefix)
	if err := checkPrefix(prefix); err != nil {
		return nil, err
	}
	var migrations []Migration
	for version := 1; version <= schemaVersion; version++ {
		text, err := schema.ReadFile(fmt.Sprintf("schema/%s/%04d.sql", d, version))
		if err != nil {
			return nil, fmt.Errorf("sqlstore: %w", err)
		}
		migrations = append(migrations, Migration{version, strings.ReplaceAll(string(text), defaultPrefix, prefix)})
	}
	return migrations, nil
}

// findSchema settles where the tables are on PostgreSQL. Every statement names
// that schema, so no search path leads it to the tables of another server.
func (s *Store) findSchema(ctx context.Context) error {
	if s.dialect != PostgreSQL {
		return nil
	}
	return s.retry(ctx, func() error {
		if err := s.db.QueryRowContext(ctx, `SELECT coalesce(current_schema(), '')`).Scan(&s.schema); err != nil {
			return fmt.Errorf("finding the schema in the dialect %q: %w", s.dialect, err)
		}
		if s.schema == "" {
			return errors.New("the search_path names no schema that exists and that this role may use")
		}
		return nil
	})
}

// qualifier returns what goes before the name of a table.
func (s *Store) qualifier() string {
	if s.schema == "" {
		return ""
	}
	return `"` + strings.ReplaceAll(s.schema, `"`, `""`) + `".`
}

// migrate takes no lock on a database that is up to date, so that a process can
// start beside busy ones.
func (s *Store) migrate(ctx context.Context, migrations []Migration, skip bool) error {
	var version int
	err := s.retry(ctx, func() (err error) {
		version, err = s.version(ctx, s.db)
		return err
	})
	if err == nil && version < schemaVersion && !skip {
		err = s.write(ctx, func(tx tx) (err error) {
			version, err = s.apply(ctx, tx, migrations)
			return err
		})
	}
	switch {
	case err != nil:
		return err
	case version > schemaVersion:
		return fmt.Errorf("%w: its schema is version %d, and this release knows up to %d", ErrTooNew, version, schemaVersion)
	}
	s.migrated.Store(int64(version))
	if version == 0 {
		return fmt.Errorf("sqlstore: there is no table %s%smigrations: apply Migrations, or unset Config.SkipMigrations", s.qualifier(), s.prefix)
	}
	return nil
}

// has reports whether a migration is known to have been applied. It asks the
// database nothing, and is for a call that can do without the migration.
func (s *Store) has(migration int) bool { return s.migrated.Load() >= int64(migration) }

// needs returns an error that names the feature and the migration, unless that
// has been applied, which the host may have done since Open.
func (s *Store) needs(ctx context.Context, migration int, feature string) error {
	if s.has(migration) {
		return nil
	}
	version, _, err := readOne(ctx, s, column[int64], `SELECT max(version) FROM lethe_migrations`)
	if err != nil {
		return err
	}
	if version < int64(migration) {
		return fmt.Errorf("sqlstore: %w: %s needs migration %d, which the database lacks: apply Migrations, or unset Config.SkipMigrations",
			errors.ErrUnsupported, feature, migration)
	}
	s.migrated.Store(version)
	return nil
}

// apply runs what no other process has run meanwhile, and returns the version.
func (s *Store) apply(ctx context.Context, tx tx, migrations []Migration) (int, error) {
	if s.dialect == PostgreSQL { // SQLite's write lock is held already
		lock := int64(crc32.ChecksumIEEE([]byte("lethe migrations " + s.prefix)))
		if _, err := tx.exec(ctx, `SELECT pg_advisory_xact_lock($1)`, lock); err != nil {
			return 0, fmt.Errorf("locking the schema: %w", err)
		}
		// A migration names no schema, and this session may not be the one that
		// findSchema asked.
		if _, err := tx.exec(ctx, `SELECT set_config('search_path', quote_ident($1), true)`, s.schema); err != nil {
			return 0, fmt.Errorf("choosing the schema: %w", err)
		}
	}
	version, err := s.version(ctx, tx.conn)
	if err != nil {
		return 0, err
	}
	for _, m := range migrations {
		if m.Version <= version {
			continue
		}
		if _, err := tx.conn.ExecContext(ctx, m.SQL); err != nil {
			return 0, fmt.Errorf("migrating to version %d: %w", m.Version, err)
		}
		version = m.Version
	}
	return version, nil
}

// version returns the schema's version, which is 0 before the first migration.
func (s *Store) version(ctx context.Context, c conn) (version int, err error) {
	exists, args := `SELECT count(*) FROM sqlite_master WHERE name = ?1`, []any{s.prefix + "migrations"}
	if s.dialect == PostgreSQL {
		// Not to_regclass, whose cache may not know yet what was created while
		// this transaction waited for the lock.
		exists = `SELECT count(*) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE relname = $1 AND nspname = $2`
		args = append(args, s.schema)
	}
	var tables int
	if err = c.QueryRowContext(ctx, exists, args...).Scan(&tables); err == nil && tables > 0 {
		err = c.QueryRowContext(ctx, s.spelling.Replace(`SELECT coalesce(max(version), 0) FROM lethe_migrations`)).Scan(&version)
	}
	if err != nil {
		return 0, fmt.Errorf("reading the schema's version in the dialect %q: %w", s.dialect, err)
	}
	return version, nil
}
