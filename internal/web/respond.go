package web

import (
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/lethe/lethe/matrix"
)

// Write answers with a body that a browser on any origin may read.
// See https://spec.matrix.org/latest/client-server-api/#web-browser-clients.
func Write(w http.ResponseWriter, status int, contentType string, body []byte) {
	h := w.Header()
	h.Set("Access-Control-Allow-Origin", "*")
	h.Set("Access-Control-Allow-Methods", "GET, POST, PUT, DELETE, OPTIONS")
	h.Set("Access-Control-Allow-Headers", "X-Requested-With, Content-Type, Authorization")
	h.Set("Content-Type", contentType)
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has gone cannot be told
}

// WriteJSON is Write for JSON.
func WriteJSON(w http.ResponseWriter, status int, body []byte) {
	Write(w, status, "application/json", body)
}

// WriteError answers with the [*matrix.Error] in err, or else with a 500 that
// tells nothing of err. It returns the status.
func WriteError(w http.ResponseWriter, err error) int {
	refusal, _ := errors.AsType[*matrix.Error](err)
	if refusal == nil || refusal.Status < 400 || refusal.Status > 599 {
		refusal = &matrix.Error{Status: 500, Code: "M_UNKNOWN", Message: "internal server error"}
	}
	if wait := refusal.RetryAfter; wait > 0 {
		w.Header().Set("Retry-After", strconv.FormatInt(int64((wait-1)/time.Second+1), 10)) // rounded up
		w.Header().Set("Access-Control-Expose-Headers", "Retry-After")
	}
	body, _ := refusal.MarshalJSON() // strings and a number always encode
	WriteJSON(w, refusal.Status, body)
	return refusal.Status
}

// LogFailure logs the error behind a 5xx, unless the client has gone. It names
// the route's pattern and not the URL, which may hold a token.
func LogFailure(log *slog.Logger, r *http.Request, pattern string, status int, err error) {
	if status >= 500 && r.Context().Err() == nil {
		log.ErrorContext(r.Context(), "a request failed", "route", pattern, "error", err)
	}
}
