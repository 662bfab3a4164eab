package memstore_test

import (
	"context"
	"fmt"
	"log"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/memstore"
)

// One Store serves as the Store of any feature, or of lethe.Config.
func Example() {
	service, err := accountdata.New(accountdata.Config{Store: memstore.New()})
	if err != nil {
		log.Fatal(err)
	}
	ctx, key := context.Background(), accountdata.Key{User: "@alice:example.org", Type: "org.example.theme"}
	if err := service.Set(ctx, key, []byte(`{"dark":true}`)); err != nil {
		log.Fatal(err)
	}
	content, err := service.Get(ctx, key)
	fmt.Println(string(content), err)
	// Output: {"dark":true} <nil>
}
