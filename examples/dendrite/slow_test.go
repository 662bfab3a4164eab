package main

import (
	"crypto/rand"
	"io"
	"net/http"
	"testing"
)

// begin sends a request's head, and returns once the server has checked the token
// and waits for the body. Finish sends that, and returns the status.
func (u user) begin(method, path, body string) (finish func() int) {
	u.tb.Helper()
	sent, rest := io.Pipe()
	u.tb.Cleanup(func() { check(u.tb, rest.Close()) })
	req := must(http.NewRequestWithContext(u.ctx, method, u.HomeserverURL.String()+path, sent))(u.tb)
	req.Header.Set("Authorization", "Bearer "+u.AccessToken)
	req.Header.Set("Expect", "100-continue")
	status := make(chan int, 1)
	go func() {
		defer close(status)
		if res, err := (&http.Transport{ExpectContinueTimeout: patience, DisableKeepAlives: true}).RoundTrip(req); err == nil {
			defer res.Body.Close() //nolint:errcheck // only the status counts
			status <- res.StatusCode
		}
	}()
	must(io.WriteString(rest, body[:1]))(u.tb)
	return func() int {
		_, _ = io.WriteString(rest, body[1:]) // the server may have refused already
		check(u.tb, rest.Close())
		return <-status
	}
}

func TestARequestThatOutlastsAnErasure(t *testing.T) {
	t.Parallel()
	s := startServer(t, sqlite, "-erase-media", "-admin", "root")
	st, root, alice, bob := s.storage(t), s.loginAdmin(t), s.register(t, "alice"), s.register(t, "bob")
	begin := func(u user, word string) map[string]func() int {
		return map[string]func() int{
			"upload":       u.begin("POST", "/_matrix/media/v3/upload", word),
			"filter":       u.begin("POST", path("v3", "user", u.UserID, "filter"), `{"event_fields":["`+word+`"]}`),
			"account data": u.begin("PUT", path("v3", "user", u.UserID, "account_data", "org.example.note"), `{"text":"`+word+`"}`),
			"display name": u.begin("PUT", path("v3", "profile", u.UserID, "displayname"), `{"displayname":"`+word+`"}`),
		}
	}
	secret := rand.Text()
	alices, bobs := begin(alice, "innocent"), begin(bob, secret)

	bob.deactivate(`"erase":true`)
	eventually(t, func() error {
		r := root.get(operatorAPI + "/deactivations/" + bob.UserID.String()).ok()
		return holds(r.Get("phase").Str == "done", "the deactivation is %s", r.Raw)
	})
	for what, finish := range bobs {
		if status := finish(); status == 200 {
			t.Errorf("the erased user's %s is accepted", what)
		}
		if status := alices[what](); status != 200 {
			t.Errorf("another user's %s is answered with %d", what, status)
		}
	}
	if places := st.holding(t, secret); len(places) > 0 {
		t.Errorf("what the erased user sent is in %q", places)
	}
}
