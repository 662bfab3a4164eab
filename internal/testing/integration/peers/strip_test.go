package peers

import (
	"errors"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/matrix-org/gomatrixserverlib"
	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func roomVersion(tb testing.TB, id string) matrix.RoomVersion {
	tb.Helper()
	version, err := matrix.LookupRoomVersion(id)
	if err != nil {
		tb.Fatal(err)
	}
	return version
}

// checkStrip compares the two redactions of an event in one room version.
func checkStrip(tb testing.TB, id string, raw []byte) {
	tb.Helper()
	ours, ourErr := redaction.Strip(roomVersion(tb, id), raw)
	theirs, theirErr := gomatrixserverlib.MustGetRoomVersion(gomatrixserverlib.RoomVersion(id)).RedactEventJSON(raw)
	if err := errors.Join(ourErr, theirErr); err != nil {
		tb.Fatal(err)
	}
	got, want := decode(tb, ours), decode(tb, theirs)

	// Its known fault: version 11 keeps third_party_invite.signed.
	signed, ok := child(child(decode(tb, raw), "content"), "third_party_invite")["signed"]
	if ok && id == "11" && want["type"] == matrix.TypeMember {
		child(want, "content")["third_party_invite"] = tree{"signed": signed}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		tb.Fatalf("version %s, %s (-gomatrixserverlib +lethe):\n%s", id, raw, diff)
	}
}

func TestStripAllocatesOnce(t *testing.T) {
	version := roomVersion(t, "10")
	events, _ := storedMix()
	for _, raw := range events {
		if n := testing.AllocsPerRun(10, func() { _, _ = redaction.Strip(version, raw) }); n != 1 {
			t.Errorf("%v allocations for %s", n, gjson.GetBytes(raw, "type"))
		}
	}
}

func BenchmarkStrip(b *testing.B) {
	events, _ := storedMix()
	for _, raw := range events {
		checkStrip(b, "10", raw)
	}
	version := roomVersion(b, "10")
	overMix(b, "lethe", func(raw []byte) bool {
		_, err := redaction.Strip(version, raw)
		return err == nil
	})
	overMix(b, "gomatrixserverlib", func(raw []byte) bool {
		_, err := version10.RedactEventJSON(raw)
		return err == nil
	})
	overMix(b, "scan", gjson.ValidBytes)
}
