package clientapi_test

import (
	"bytes"
	"context"
	"math/big"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/internal/testing/jsontest"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
)

var limitGrammar = regexp.MustCompile(`^\+?[0-9]+$`)

// FuzzRedactUser sends MSC4194's request for any user, limit and body, and
// compares what the room loses with a plain reading of the request.
func FuzzRedactUser(f *testing.F) {
	const spammer, events, depth = "@spam/%+:remote.example", 101, 5
	for _, limit := range []string{"absent", "1", "007", "100", "101", "0", "-1", "", "+2", "1.0", "1&limit=2", strings.Repeat("9", 30), strings.Repeat("9", 30) + "x"} {
		f.Add(spammer, limit, []byte(`{"reason":"spam","limit":1}`))
	}
	for _, body := range []string{``, "\ufeff ", `{"reason":null}`, `{"reason":1}`, `{"reason":"a","re\u0061son":""}`, `[]`, `{`, "{\"a\":\"\xff\"}", `{"a":[[[[[]]]]]}`} {
		f.Add(spammer, "2", []byte(body))
	}
	f.Add("@other:remote.example", "2", []byte(`{}`))
	f.Add("spam", "2", []byte(`{}`))
	f.Fuzz(func(t *testing.T, user, limit string, body []byte) {
		if !strings.HasPrefix(user, "@") && strings.ContainsAny(user, "./") || user == "" {
			t.Skip("the path is that of another route")
		}
		r := memrig.New(t)
		r.Config.HTTP.Limits = matrix.Limits{Body: 200, Depth: depth}
		listed := false
		r.Config.Redaction.EventsBy = func(ctx context.Context, room matrix.RoomID, sender matrix.UserID, from string, n int) ([]matrix.EventID, string, error) {
			listed = true
			return r.Host.EventsBy(ctx, room, sender, from, n)
		}
		r.Restart()
		room := r.Room(memrig.Alice)
		for range events {
			r.Say(room, spammer, "spam")
		}

		path, want := memrig.Path("rooms", room, "redact", "user", user), int64(25)
		if limit != "absent" {
			path, want = path+"?limit="+url.QueryEscape(limit), 0
			if n, ok := new(big.Int).SetString(limit, 10); ok && limitGrammar.MatchString(limit) {
				if want = 100; n.Cmp(big.NewInt(100)) < 0 {
					want = n.Int64()
				}
			}
		}
		text := bytes.TrimPrefix(body, []byte("\ufeff"))
		if len(bytes.Trim(text, " \t\r\n")) == 0 {
			text = []byte("{}")
		}
		object := jsontest.DecodeObject(t, text)
		valid := want > 0 && matrix.UserID(user).Validate() == nil && len(body) <= 200 && utf8.Valid(body) && object != nil &&
			(object["reason"] == nil || jsontest.Is[string](object, "reason"))
		if valid {
			nesting, _ := jsontest.Shape(text)
			valid = nesting <= depth
		}

		got := r.Do(memrig.Alice, "POST", path, string(body))
		if !valid {
			if got.Code != 400 && got.Code != 413 || listed {
				t.Fatalf("got %d %s; the events were listed: %v", got.Code, got.Body, listed)
			}
			return
		}
		if user != spammer {
			want = 0
		}
		redactions := r.Redactions(room)
		if got.OK().Get("redacted_events.total").Int() != want || len(redactions) != int(want) || got.Get("is_more_events").Bool() != (want > 0) {
			t.Fatalf("got %s and %d redactions, want %d", got.Body, len(redactions), want)
		}
		for _, e := range redactions {
			reason := jsontest.As[string](object, "reason")
			if sent := gjson.GetBytes(e.Content, "reason"); sent.Str != reason || sent.Exists() != (reason != "") {
				t.Fatalf("a redaction has %s, want the reason %q", e.Content, reason)
			}
		}
	})
}
