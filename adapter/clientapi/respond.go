package clientapi

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// https://spec.matrix.org/latest/client-server-api/#web-browser-clients
func writeJSON(w http.ResponseWriter, status int, body []byte) {
	h := w.Header()
	h.Set("Access-Control-Allow-Origin", "*")
	h.Set("Access-Control-Allow-Methods", "GET, POST, PUT, DELETE, OPTIONS")
	h.Set("Access-Control-Allow-Headers", "X-Requested-With, Content-Type, Authorization")
	h.Set("Content-Type", "application/json")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has gone cannot be told
}

type errorBody struct {
	Code         string `json:"errcode"`
	Message      string `json:"error"`
	RetryAfterMS int64  `json:"retry_after_ms,omitempty"`
}

// writeError tells the client what is meant for it, and logs the rest.
func (a *API) writeError(w http.ResponseWriter, r *http.Request, rt *route, err error) {
	if challenge, ok := errors.AsType[*deactivation.Challenge](err); ok {
		var body []byte
		if body, err = encodeChallenge(*challenge); err == nil {
			writeJSON(w, http.StatusUnauthorized, body)
			return
		}
	}
	refusal, ok := errors.AsType[*matrix.Error](err)
	if !ok || refusal.Status < 400 || refusal.Status > 599 {
		refusal = &matrix.Error{Status: 500, Code: "M_UNKNOWN", Message: "internal server error"}
	}
	if refusal.Status >= 500 && r.Context().Err() == nil {
		// The pattern, not the URL, which may hold a token.
		a.cfg.Logger.ErrorContext(r.Context(), "a request failed", "route", strings.Join(rt.pattern, "/"), "error", err)
	}
	out := errorBody{Code: refusal.Code, Message: refusal.Message}
	if wait := refusal.RetryAfter; wait > 0 {
		out.RetryAfterMS = roundUp(wait, time.Millisecond)
		w.Header().Set("Retry-After", strconv.FormatInt(roundUp(wait, time.Second), 10))
		w.Header().Set("Access-Control-Expose-Headers", "Retry-After")
	}
	body, _ := json.Marshal(out) // strings and a number always encode
	if rawjson.CheckObject(refusal.Extra) == nil {
		merged := rawjson.Value(refusal.Extra)
		for key, value := range rawjson.Value(body).Members() {
			merged = rawjson.Set(merged, key, value)
		}
		body = merged
	}
	writeJSON(w, refusal.Status, body)
}

func roundUp(d, unit time.Duration) int64 { return int64((d-1)/unit + 1) }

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
