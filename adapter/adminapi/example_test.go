package adminapi_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/lethetest"
)

// The routes on a listener of their own. To have them beside the client routes,
// set the field Admin of lethe.Config instead.
func Example() {
	host := lethetest.NewHost("example.org")
	host.SetAccount("@root:example.org", lethetest.Account{Admin: true})

	api, err := adminapi.New(adminapi.Config{ServerName: "example.org", Auth: host}) // and the services
	if err != nil {
		log.Fatal(err)
	}
	handler := api.Middleware(http.NotFoundHandler())

	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/_synapse/admin/v1/users/@root:example.org/admin", nil)
	r.Header.Set("Authorization", "Bearer "+host.Login("@root:example.org"))
	handler.ServeHTTP(w, r)
	fmt.Println(w.Body)
	// Output: {"admin":true}
}
