package main

import (
	"bytes"
	"database/sql"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/lethe/lethe/lethetest"
)

// A storage is a test's own view of a server's databases and media files.
type storage struct {
	sqlite bool
	dbs    map[string]*sql.DB // by the name of the SQLite file; on PostgreSQL all are one
	media  string
	places []iter.Seq2[lethetest.Place, error]
}

func (s *server) storage(t *testing.T) storage {
	dir := s.flag("-data")
	st := storage{sqlite: !slices.Contains(s.args, "-database"), dbs: map[string]*sql.DB{}, media: filepath.Join(dir, "media")}
	st.places = append(st.places, lethetest.FilePlaces(os.DirFS(st.media)))
	open := func(driver, source string) *sql.DB {
		db := must(sql.Open(driver, source))(t)
		t.Cleanup(func() { check(t, db.Close()) })
		st.places = append(st.places, lethetest.SQLPlaces(t.Context(), db))
		return db
	}
	if !st.sqlite {
		db := open("postgres", s.flag("-database"))
		for _, name := range []string{"media", "rooms", "sync", "users"} {
			st.dbs[name] = db
		}
		return st
	}
	driver, options := "sqlite", "?_pragma=busy_timeout(10000)"
	if slices.Contains(sql.Drivers(), "sqlite3") {
		driver, options = "sqlite3", "?_busy_timeout=10000"
	}
	for _, file := range must(filepath.Glob(filepath.Join(dir, "*.db")))(t) {
		st.dbs[filepath.Base(file[:len(file)-len(".db")])] = open(driver, file+options)
	}
	return st
}

// holding returns the names of the places that hold a text.
func (st storage) holding(tb testing.TB, text string) (names []string) {
	tb.Helper()
	for _, places := range st.places {
		for p, err := range places {
			if check(tb, err); bytes.Contains(p.Data, []byte(text)) {
				names = append(names, p.Name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// awaitOnlyIn waits until exactly the named places hold a text.
func (st storage) awaitOnlyIn(tb testing.TB, text string, want ...string) {
	tb.Helper()
	eventually(tb, func() error {
		got := st.holding(tb, text)
		return holds(slices.Equal(got, want), "%s is in %q, want %q", text, got, want)
	})
}

// failDeletes makes every deletion from a table fail until mend is called, which
// stops the server's work at that step.
func (st storage) failDeletes(t *testing.T, db, table string) (mend func()) {
	create := fmt.Sprintf(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused'; END $$;
		CREATE TRIGGER refuse BEFORE DELETE ON %s FOR EACH ROW EXECUTE FUNCTION refuse()`, table)
	drop := `DROP FUNCTION refuse CASCADE`
	if st.sqlite {
		create = fmt.Sprintf(`CREATE TRIGGER refuse BEFORE DELETE ON %s BEGIN SELECT RAISE(ABORT, 'refused'); END`, table)
		drop = `DROP TRIGGER refuse`
	}
	must(st.dbs[db].Exec(create))(t)
	mend = sync.OnceFunc(func() { must(st.dbs[db].Exec(drop))(t) })
	t.Cleanup(mend)
	return mend
}
