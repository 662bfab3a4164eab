//go:build unix

package crash

import (
	"maps"
	"slices"
	"testing"

	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
)

func TestASpammerIsRedactedBeforeLeavingWhateverIsKilled(t *testing.T) {
	t.Parallel()
	eachKill(t, func(t *testing.T, c *cluster, survive survive) {
		const spammer, admin = sqlrig.Alice, sqlrig.Bob
		rooms, bystanders := sqlrig.Rooms(c.host, 5, matrix.Join), map[matrix.RoomID]matrix.EventID{}
		for _, room := range rooms {
			for range 3 * batch {
				sqlrig.Message(c.host, room, spammer, "spam")
			}
			bystanders[room] = sqlrig.Message(c.host, room, admin, "not spam")
		}
		// Only the spammer can redact in the joined rooms, only the administrator in
		// the next, and nobody in the last.
		joined, banned, closed := rooms[:3], rooms[3], rooms[4]
		c.host.SetMembership(banned, admin, spammer, matrix.Ban)
		c.host.SetMembership(closed, admin, spammer, matrix.Ban)
		for _, room := range append(slices.Clone(joined), closed) {
			c.host.SetMembership(room, admin, admin, matrix.Leave)
		}
		unreachable := slices.DeleteFunc(sqlrig.Readable(c.host, closed), func(id matrix.EventID) bool { return id == bystanders[closed] })

		id, err := c.lethe.Redaction.StartSweep(t.Context(), redaction.Sweep{Requester: admin, Sender: spammer, AsSender: true})
		sqlrig.Check(t, err)
		c.host.Login(spammer)
		_, err = c.lethe.Deactivation.Deactivate(t.Context(), spammer, deactivation.Request{})
		sqlrig.Check(t, err)

		survive(nil, moment{"EventsBy", 1, true}, moment{"Send", 2, false}, moment{"Send", 2, true}, moment{"commit", 1, false})

		for _, room := range rooms[:4] {
			if got := sqlrig.Readable(c.host, room); !slices.Equal(got, []matrix.EventID{bystanders[room]}) {
				t.Errorf("%v can still be read in %s, want only %v", got, room, bystanders[room])
			}
			redactions := slices.DeleteFunc(c.host.Timeline(room), func(e matrix.Event) bool { return e.Type != matrix.TypeRedaction })
			if len(redactions) != 3*batch {
				t.Errorf("%s has %d redactions, want %d", room, len(redactions), 3*batch)
			}
		}
		report, err := c.lethe.Redaction.SweepStatus(t.Context(), id)
		sqlrig.Check(t, err)
		slices.Sort(unreachable)
		if failed := slices.Sorted(maps.Keys(report.Failed)); report.Status != "complete" || !slices.Equal(failed, unreachable) {
			t.Errorf("the work is %s, and these failed: %v; want complete, and %v", report.Status, report.Failed, unreachable)
		}
		for _, room := range joined {
			timeline := c.host.Timeline(room)
			if last := timeline[len(timeline)-1]; last.Sender != spammer || last.Membership() != matrix.Leave {
				t.Errorf("the last event in %s is %s of %s, want the spammer's leave", room, last.Content, last.Sender)
			}
		}
	})
}
