package digest

import "testing"

// Stored keys depend on this value: the first 24 bytes of the SHA-256 of
// "\x01a\x02bc".
func TestOfNeverChanges(t *testing.T) {
	if got, want := Of("a", "bc"), "6hzGcrF6XJnSc1A6KYll7zmzYW38RvtE"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if Of("a", "bc") == Of("ab", "c") {
		t.Error("the parts' boundaries do not count")
	}
}
