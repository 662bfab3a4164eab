package matrix

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/lethe/lethe/internal/rawjson"
)

// ErrPermanent marks a failure that trying again cannot mend. A host wraps it:
//
//	fmt.Errorf("%w: the room was purged", matrix.ErrPermanent)
var ErrPermanent = errors.New("refused for good")

// An Error is a refusal that the client may read.
// See https://spec.matrix.org/latest/client-server-api/#standard-error-response.
type Error struct {
	Status  int    // the HTTP status
	Code    string // the errcode, such as "M_FORBIDDEN"
	Message string

	// RetryAfter, if positive, is how long to wait before another attempt.
	// Clients are told, and background work honours it.
	RetryAfter time.Duration

	// Extra, if set, is a JSON object of further keys for the response, such as
	// soft_logout or admin_contact.
	Extra json.RawMessage
}

// Errorf returns an [*Error] with a formatted message.
func Errorf(status int, code, format string, args ...any) error {
	return &Error{Status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

// Error returns the code and the message.
func (e *Error) Error() string { return e.Code + ": " + e.Message }

// MarshalJSON returns the body of a Matrix error response: errcode, error,
// retry_after_ms if RetryAfter is positive, and the keys of Extra, which cannot
// replace those. An Extra that is not a JSON object is left out. Status is not
// part of a body.
func (e Error) MarshalJSON() ([]byte, error) {
	standard := struct {
		Code         string `json:"errcode"`
		Message      string `json:"error"`
		RetryAfterMS int64  `json:"retry_after_ms,omitempty"`
	}{Code: e.Code, Message: e.Message}
	if e.RetryAfter > 0 {
		standard.RetryAfterMS = int64((e.RetryAfter-1)/time.Millisecond + 1) // rounded up
	}
	body, err := json.Marshal(standard)
	if err != nil || rawjson.CheckObject(e.Extra) != nil {
		return body, err
	}
	merged := rawjson.Value(e.Extra)
	for key, value := range rawjson.Value(body).Members() {
		merged = rawjson.Set(merged, key, value)
	}
	return merged, nil
}

// Is makes an Error match [ErrPermanent] if its status is 4xx, but not 408 or 429.
func (e *Error) Is(target error) bool {
	return target == ErrPermanent && e.Status/100 == 4 && e.Status != 408 && e.Status != 429
}
