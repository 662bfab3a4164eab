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
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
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

// The host's own row and an erasure commit together.
func ExampleStore_WithTx() {
	ctx := context.Background()
	db := must(sql.Open("sqlite", ":memory:?_txlock=immediate"))
	defer func() { check(db.Close()) }()
	db.SetMaxOpenConns(1)
	store := must(sqlstore.Open(ctx, sqlstore.Config{DB: db, Dialect: sqlstore.SQLite}))
	eraser := must(erasure.New(erasure.Config{ServerName: "example.org", Store: store, Host: lethetest.NewHost("example.org")}))
	must(db.ExecContext(ctx, `CREATE TABLE closed_accounts (user_id TEXT)`))

	tx := must(db.BeginTx(ctx, nil))
	defer func() { _ = tx.Rollback() }() // does nothing after the commit
	must(tx.ExecContext(ctx, `INSERT INTO closed_accounts VALUES ('@alice:example.org')`))
	check(eraser.Erase(store.WithTx(ctx, tx), "@alice:example.org"))
	check(tx.Commit())

	fmt.Println(len(must(store.Erasures(ctx, []matrix.UserID{"@alice:example.org"}))))
	// Output: 1
}
