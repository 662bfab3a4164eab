package sqlstore_test

import (
	"slices"
	"testing"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
)

func TestSQLPlacesYieldsEveryValue(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T, d sqlrig.Database) {
		db := d.Pool(t)
		db.SetMaxOpenConns(1)
		statements := []string{`CREATE TABLE plain (n INTEGER, absent TEXT, "select" TEXT)`, `INSERT INTO plain VALUES (7, NULL, 'word')`}
		want := []string{"plain.n=7", "plain.select=word"}
		if d.Dialect == sqlstore.SQLite {
			statements = append(statements, `CREATE TABLE "a ""b" (c BLOB PRIMARY KEY) WITHOUT ROWID`, `INSERT INTO "a ""b" VALUES (x'00ff41')`)
			want = append(want, "a \"b.c=\x00\xffA")
		} else {
			statements = append(statements,
				`CREATE SCHEMA other`, `CREATE TABLE other."a ""b" (c BYTEA, d JSONB, e TEXT[])`, `INSERT INTO other."a ""b" VALUES ('\x00ff41', '["json"]', '{item}')`,
				`CREATE MATERIALIZED VIEW copied AS SELECT n FROM plain`)
			want = append(want, `other."a ""b".c=`+"\x00\xffA", `other."a ""b".d=["json"]`, `other."a ""b".e={item}`, "copied.n=7")
		}
		places := lethetest.SQLPlaces(t.Context(), db) // which reads nothing yet
		for _, statement := range statements {
			sqlrig.Exec(t, db, statement)
		}
		for _, err := range places {
			sqlrig.Check(t, err)
			break // which must free the connection
		}
		var got []string
		for p, err := range places {
			sqlrig.Check(t, err)
			got = append(got, p.Name+"="+string(p.Data))
		}
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}

		sqlrig.Check(t, db.Close())
		if _, err := seq.Collect(places); err == nil {
			t.Error("a closed database passes for an empty one")
		}
	})
}
