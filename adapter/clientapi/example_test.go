package clientapi_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/lethetest"
)

// One feature, without the root package.
func Example() {
	host := lethetest.NewHost("example.org")
	data, err := accountdata.New(accountdata.Config{Store: host})
	if err != nil {
		log.Fatal(err)
	}
	api, err := clientapi.New(clientapi.Config{Auth: host, AccountData: data})
	if err != nil {
		log.Fatal(err)
	}
	handler := api.Middleware(host)

	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/_matrix/client/versions", nil))
	fmt.Println(w.Body)
	// Output: {"versions":["v1.18"],"unstable_features":{"org.matrix.msc3391":true}}
}
