package sqlstore_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/lethetest"
)

// Lethe on a SQLite file: what one run of the server stores, the next one finds.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "lethe"))
	defer func() { check(os.RemoveAll(dir)) }()

	start := func() (*lethe.Lethe, *sql.DB) {
		db := must(sql.Open("sqlite", filepath.Join(dir, "lethe.db")+"?_pragma=journal_mode(WAL)"))
		store := must(sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: sqlstore.SQLite}))
		return must(lethe.New(lethe.Config{
			ServerName:  "example.org",
			Store:       store,
			AccountData: &accountdata.Config{Store: store},
			HTTP:        clientapi.Config{Auth: lethetest.NewHost("example.org")},
		})), db
	}
	key := accountdata.Key{User: "@alice:example.org", Type: "org.example.theme"}

	l, db := start()
	check(l.AccountData.Set(ctx, key, []byte(`{"dark":true}`)))
	check(db.Close())

	l, db = start()
	fmt.Printf("%s\n", must(l.AccountData.Get(ctx, key)))
	check(db.Close())
	// Output: {"dark":true}
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}
