package sqlstore_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/queue"
)

// The program links a driver: here, with import _ "modernc.org/sqlite". For
// PostgreSQL, import _ "github.com/jackc/pgx/v5/stdlib" and open "pgx".
func Example() {
	ctx := context.Background()
	db, err := sql.Open("sqlite", "lethe.db?_pragma=journal_mode(WAL)")
	if err != nil {
		log.Fatal(err)
	}
	store, err := sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: sqlstore.SQLite})
	if err != nil {
		log.Fatal(err)
	}

	// The store goes into lethe.Config.Store. An operator's tool can read it too.
	for job, err := range store.Jobs(ctx, queue.Filter{State: queue.GivenUp}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s for %q: %q\n", job.Kind, job.User, job.Reason)
	}
}

// A host with a migration tool of its own hands it one file for each.
func ExampleMigrations() {
	migrations, err := sqlstore.Migrations(sqlstore.PostgreSQL, "hs_lethe_")
	if err != nil {
		log.Fatal(err)
	}
	files := map[string]string{}
	for _, m := range migrations {
		files[fmt.Sprintf("%04d_lethe.up.sql", m.Version)] = m.SQL
	}
	fmt.Println(files["0001_lethe.up.sql"] != "")
	// Output: true
}
