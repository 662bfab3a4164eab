package clientapi

import (
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/membership/deactivation"
)

// WriteError answers a request with an error from one of lethe's services, as
// the middleware does on its own routes, and returns the status that it sent.
//
// A [*matrix.Error] anywhere in err's chain is sent with its status, its body,
// the CORS headers and Retry-After. A [*deactivation.Challenge] is sent as a
// 401. Any other error is sent as 500 M_UNKNOWN without its text, so the caller
// should log err when the status is 500 or more.
func WriteError(w http.ResponseWriter, err error) (status int) {
	if challenge, ok := errors.AsType[*deactivation.Challenge](err); ok {
		if body, err := encodeChallenge(*challenge); err == nil {
			web.WriteJSON(w, http.StatusUnauthorized, body)
			return http.StatusUnauthorized
		}
	}
	return web.WriteError(w, err)
}

// writeError tells the client what is meant for it, and logs the rest.
func (a *API) writeError(w http.ResponseWriter, r *http.Request, rt *route, err error) {
	web.LogFailure(a.cfg.Logger, r, strings.Join(rt.pattern, "/"), WriteError(w, err), err)
}

// encodeChallenge writes no null where clients expect a list or an object.
func encodeChallenge(c deactivation.Challenge) ([]byte, error) {
	if c.Flows == nil {
		c.Flows = []deactivation.Flow{}
	}
	if c.Params == nil {
		c.Params = map[string]json.RawMessage{}
	}
	return json.Marshal(c)
}
