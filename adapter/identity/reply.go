package identity

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
)

const maxReply = 64 << 10

func readReply(ctx context.Context, resp *http.Response) error {
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReply+1))
	if err != nil {
		return networkError(ctx, err)
	}
	var object rawjson.Value
	if len(body) <= maxReply && rawjson.CheckObject(body) == nil {
		object = body
	}
	status, errcode := resp.StatusCode, object.Get("errcode")
	permanent := func(cause string) error {
		return fmt.Errorf("%w: %s (status %d)", matrix.ErrPermanent, cause, status)
	}
	switch {
	case status/100 == 2 && (object != nil || len(body) == 0):
		return nil
	case status/100 == 2 && len(body) > maxReply:
		return permanent("the reply is larger than 64 KiB")
	case status/100 == 2:
		// A web server that answers every path has unbound nothing.
		return permanent("the reply is not a JSON object")
	case status/100 == 3:
		return permanent("redirects are not followed")
	case !errcode.IsString() && (status == http.StatusBadRequest || status == http.StatusNotFound || status == http.StatusNotImplemented):
		return permanent("the server does not support unbinding")
	}
	return &matrix.Error{
		Status:     status,
		Code:       safeCode(errcode.Text()),
		Message:    fmt.Sprintf("the server answered with status %d", status),
		RetryAfter: retryAfter(resp.Header.Get("Retry-After"), object.Get("retry_after_ms")),
	}
}

// safeCode lets through only what cannot be an email address or a phone number.
func safeCode(errcode string) string {
	if len(errcode) <= 64 && strings.HasPrefix(errcode, "M_") && strings.Trim(errcode, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_") == "" {
		return errcode
	}
	return "M_UNKNOWN"
}

// retryAfter prefers the header, which the specification has put in the place
// of the field.
func retryAfter(header string, milliseconds rawjson.Value) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(header); err == nil {
		return max(time.Until(when), 0)
	}
	if ms, err := strconv.ParseUint(string(milliseconds), 10, 32); err == nil {
		return time.Duration(ms) * time.Millisecond
	}
	return 0
}

// networkError keeps the causes whose text the server cannot choose. The others
// quote a malformed reply, or the names in a certificate.
func networkError(ctx context.Context, err error) error {
	if errors.Is(err, errNotPublic) {
		return errNotPublic
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if cause, ok := errors.AsType[net.Error](err); ok && cause.Timeout() {
		return context.DeadlineExceeded // the transport's own timer was a moment ahead
	}
	if cause, ok := errors.AsType[*net.DNSError](err); ok {
		return cause
	}
	if cause, ok := errors.AsType[*net.OpError](err); ok {
		return cause
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return errors.New("the server's certificate is untrusted, expired or for another name")
	}
	return errors.New("the server sent no complete HTTPS reply")
}
