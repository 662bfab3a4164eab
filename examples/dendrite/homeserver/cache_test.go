package homeserver

import "testing"

func TestAReadThatOverlapsARedactionCachesNothing(t *testing.T) {
	var events interface {
		Get(int64) (string, bool)
		Set(int64, string)
		Unset(int64)
	}
	boundEvents(&events)
	events.Set(1, "secret")
	events.Set(2, "other")
	events.Unset(1)
	events.Set(1, "secret") // as read before the redaction's commit
	if text, ok := events.Get(1); ok {
		t.Errorf("the redacted event is cached as %q", text)
	}
	if text, _ := events.Get(2); text != "other" {
		t.Errorf("another event is cached as %q", text)
	}
}
