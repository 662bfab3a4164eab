package accountdata_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/memstore"
)

func Example() {
	ctx := context.Background()
	data, err := accountdata.New(accountdata.Config{Store: memstore.New()})
	if err != nil {
		log.Fatal(err)
	}
	key := accountdata.Key{User: "@alice:example.org", Type: "org.example.theme"}
	if err := data.Set(ctx, key, []byte(`{"dark":true}`)); err != nil {
		log.Fatal(err)
	}
	initial, err := data.Snapshot(ctx, key.User)
	if err != nil {
		log.Fatal(err)
	}

	if err := data.Delete(ctx, key); err != nil {
		log.Fatal(err)
	}
	_, err = data.Get(ctx, key)
	fmt.Println(err)

	delta, err := data.Since(ctx, key.User, initial.Position)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %s\n", delta.Entries[0].Type, delta.Entries[0].Content)
	// Output:
	// M_NOT_FOUND: there is no account data of this type
	// org.example.theme {}
}
