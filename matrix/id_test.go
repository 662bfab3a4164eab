package matrix_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/lethe/lethe/matrix"
)

func TestIDs(t *testing.T) {
	type id interface{ Validate() error }
	long := func(sigil string, length int) string { return sigil + strings.Repeat("x", length-4) + ":hs" }
	for _, good := range []id{
		matrix.UserID("@alice:example.org"), matrix.UserID("@Old Name/é+%:example.org"), matrix.UserID("@:example.org"),
		matrix.UserID("@a:example.org:8448"), matrix.UserID("@a:[2001:db8::1]:8448"), matrix.UserID("@a:192.0.2.1"),
		matrix.UserID(long("@", 255)), matrix.RoomID(long("!", 255)), matrix.EventID(long("$", 255)),
		matrix.RoomID("!a:example.org"), matrix.RoomID("!" + strings.Repeat("A", 43)),
		matrix.EventID("$a:example.org"), matrix.EventID("$ab/c+d"), matrix.ServerName("[::1]"),
	} {
		if err := good.Validate(); err != nil {
			t.Errorf("%T %q: %v", good, good, err)
		}
	}
	for _, bad := range []id{
		matrix.UserID(""), matrix.UserID("alice:example.org"), matrix.UserID("@alice"), matrix.UserID("@alice:"),
		matrix.UserID("@a:exa mple"), matrix.UserID("@a:hs:port"), matrix.UserID("@a:hs:123456"), matrix.UserID("@a:[::1"),
		matrix.UserID("@a\x00:hs"), matrix.UserID("@a\xff:hs"),
		matrix.UserID(long("@", 256)), matrix.RoomID(long("!", 256)), matrix.EventID(long("$", 256)),
		matrix.RoomID("!"), matrix.RoomID("#alias:hs"), matrix.RoomID("!a:"), matrix.EventID("a"), matrix.EventID("$"),
		matrix.ServerName(""), matrix.ServerName("::1"), matrix.ServerName("[192.0.2.1]"), matrix.ServerName("hs/path"),
	} {
		if e, ok := errors.AsType[*matrix.Error](bad.Validate()); !ok || e.Status != 400 || e.Code != "M_INVALID_PARAM" {
			t.Errorf("%T %q: got %v, want 400 M_INVALID_PARAM", bad, bad, e)
		}
	}
	if got := matrix.UserID("@a:[::1]:8448").Server(); got != "[::1]:8448" {
		t.Errorf("the server is %q", got)
	}
}

func TestClientErrorsArePermanentUnlessWaitingHelps(t *testing.T) {
	for status, want := range map[int]bool{400: true, 403: true, 404: true, 408: false, 429: false, 500: false, 503: false} {
		err := fmt.Errorf("wrapped: %w", matrix.Errorf(status, "M_UNKNOWN", "no"))
		if got := errors.Is(err, matrix.ErrPermanent); got != want {
			t.Errorf("status %d: permanent is %v", status, got)
		}
	}
}
