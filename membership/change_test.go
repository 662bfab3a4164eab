package membership_test

import (
	"fmt"
	"testing"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

func Example() {
	leave := matrix.Event{
		Type: matrix.TypeMember, Sender: "@alice:example.org", StateKey: new("@alice:example.org"),
		Content: membership.DeactivatedLeave(matrix.Stable),
	}
	fmt.Println(membership.Classify(leave, matrix.Join))

	leave.Sender = "@moderator:example.org" // the marker means nothing on a kick
	fmt.Println(membership.Classify(leave, matrix.Join))
	// Output:
	// deactivated
	// kicked
}

func member(sender matrix.UserID, content string) matrix.Event {
	return matrix.Event{Type: matrix.TypeMember, Sender: sender, StateKey: new("@alice:example.org"), Content: []byte(content)}
}

func TestClassify(t *testing.T) {
	// For each new and previous membership: by the subject, and by someone else.
	for now, row := range map[string]map[matrix.Membership]string{
		"leave": {"join": "left kicked", "invite": "invite-rejected invite-revoked", "knock": "knock-retracted knock-denied",
			"ban": "unbanned unbanned", "leave": "unchanged unchanged", "": "left kicked"},
		"ban":    {"join": "banned banned", "leave": "banned banned", "": "banned banned", "ban": "unchanged unchanged"},
		"join":   {"leave": "joined joined", "invite": "joined joined", "": "joined joined", "join": "profile-changed profile-changed"},
		"invite": {"leave": "invited invited", "knock": "invited invited", "invite": "unchanged unchanged"},
		"knock":  {"leave": "knocked knocked", "knock": "unchanged unchanged"},
		"JOIN":   {"leave": "invalid invalid", "JOIN": "invalid invalid"},
	} {
		for previous, want := range row {
			content := fmt.Sprintf(`{"membership":%q}`, now)
			got := fmt.Sprint(membership.Classify(member("@alice:example.org", content), previous), " ",
				membership.Classify(member("@bob:example.org", content), previous))
			if got != want {
				t.Errorf("%q to %s: got %s, want %s", previous, now, got, want)
			}
		}
	}
	if got := membership.Classify(matrix.Event{Type: matrix.TypeMember, Content: []byte(`{"membership":"join"}`)}, ""); got != membership.Invalid {
		t.Errorf("without a state key: got %s", got)
	}
}

func TestTheMarkerCountsOnlyOnOnesOwnLeave(t *testing.T) {
	const alice, other = "@alice:example.org", "@example:example.org"
	for _, tc := range []struct {
		name     string
		sender   matrix.UserID
		content  string
		previous matrix.Membership
		want     membership.Change
	}{
		{"stable", alice, `{"membership":"leave","m.deactivated":true}`, "join", membership.Deactivated},
		{"unstable", alice, `{"membership":"leave","org.matrix.msc3759.deactivated":true}`, "join", membership.Deactivated},
		{"after an invite", alice, `{"membership":"leave","m.deactivated":true}`, "invite", membership.Deactivated},
		{"after a leave", alice, `{"membership":"leave","m.deactivated":true}`, "leave", membership.Deactivated},
		{"the proposal's example is a kick", other, `{"membership":"leave","m.deactivated":true}`, "join", membership.Kicked},
		{"on a ban", other, `{"membership":"ban","m.deactivated":true}`, "join", membership.Banned},
		{"on a join", alice, `{"membership":"join","m.deactivated":true}`, "leave", membership.Joined},
		{"a string", alice, `{"membership":"leave","m.deactivated":"true"}`, "join", membership.Left},
		{"a number", alice, `{"membership":"leave","m.deactivated":1}`, "join", membership.Left},
		{"nested", alice, `{"membership":"leave","m":{"deactivated":true}}`, "join", membership.Left},
		{"taken back", alice, `{"membership":"leave","m.deactivated":true,"m.deactivated":false}`, "join", membership.Left},
	} {
		if got := membership.Classify(member(tc.sender, tc.content), tc.previous); got != tc.want {
			t.Errorf("%s: got %s, want %s", tc.name, got, tc.want)
		}
	}
}

func TestDeactivatedLeaveHoldsOnlyMembershipAndMarker(t *testing.T) {
	for names, want := range map[matrix.Names]string{
		0:                               `{"membership":"leave","org.matrix.msc3759.deactivated":true}`,
		matrix.Unstable:                 `{"membership":"leave","org.matrix.msc3759.deactivated":true}`,
		matrix.Stable:                   `{"membership":"leave","m.deactivated":true}`,
		matrix.Stable | matrix.Unstable: `{"membership":"leave","m.deactivated":true,"org.matrix.msc3759.deactivated":true}`,
	} {
		if got := string(membership.DeactivatedLeave(names)); got != want {
			t.Errorf("names %d: got %s", names, got)
		}
	}
}
