package membership_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

const delay = time.Hour

var errDown = errors.New("down")

// purging turns purges on, and returns the rooms that the observer hears of.
func purging(r *memrig.Rig) *[]matrix.RoomID {
	var reported []matrix.RoomID
	r.Config.Membership.Purge, r.Config.Membership.PurgeAfter = r.Host.PurgeRoom, delay
	r.Config.Queue.Observe = func(report queue.Report) {
		if report.Kind == "membership.purged" && report.State == queue.Done {
			reported = append(reported, report.Room)
		}
	}
	r.Restart()
	return &reported
}

func gone(r *memrig.Rig, room matrix.RoomID) bool { return len(r.Host.Timeline(room)) == 0 }

// goneAfter works off what is due after d, and reports whether the room is gone.
func goneAfter(r *memrig.Rig, d time.Duration, room matrix.RoomID) bool {
	time.Sleep(d)
	r.Drain()
	return gone(r, room)
}

func deactivate(r *memrig.Rig, user matrix.UserID) {
	_, err := r.Deactivation.Deactivate(context.Background(), user, deactivation.Request{})
	r.Must(err)
}

func TestARoomIsPurgedAfterADurableDelay(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		before := play(r, "join leave forget")
		if r.Settle(); len(r.Jobs(queue.Filter{})) > 0 || gone(r, before) {
			t.Fatal("purging is on by default")
		}
		reported, room := purging(r), play(r, "join leave forget")
		r.Restart()
		_, err := r.Queue.Retry(t.Context(), r.Jobs(queue.Filter{})[0].ID)
		r.Must(err)
		if goneAfter(r, delay-time.Second, room) {
			t.Error("purged early")
		}
		forget(r, memrig.Bob, room).OK() // a repeat does not begin the wait again
		if !goneAfter(r, time.Second, room) || gone(r, before) || !slices.Equal(*reported, []matrix.RoomID{room}) || len(r.Jobs(queue.Filter{})) > 0 {
			t.Errorf("purged: %v; reported %v, and left %v", gone(r, room), *reported, r.Jobs(queue.Filter{}))
		}
		r.Must(r.Membership.Review(t.Context(), before, "!unknown:example.org", r.Room(memrig.Remote)))
		if r.Settle(); !slices.Equal(*reported, []matrix.RoomID{room, before}) {
			t.Errorf("after a review, reported %v", *reported)
		}
	})
}

func TestTheSecondCheckKeepsARoomThatSomebodyRemembers(t *testing.T) {
	const eve = "@eve:second.example"
	for _, tc := range []struct {
		user   matrix.UserID
		steps  string
		purged bool
	}{
		{memrig.Bob, "join", false},
		{memrig.Bob, "invite", false},
		{memrig.Alice, "knock", false},
		{memrig.Alice, "join leave", false},
		{memrig.Alice, "invite ban", false},
		{eve, "join leave", false},
		{memrig.Alice, "ban", true},
		{"@other:remote.example", "join", true},
	} {
		memrig.Case(t, string(tc.user)+" "+tc.steps, func(t *testing.T, r *memrig.Rig) {
			r.Config.OtherServerNames = matrix.ServerNames{"second.example"}
			reported, room := purging(r), play(r, "join leave forget")
			r.Host.Subscribe(nil) // the check must not rely on the feed
			for m := range strings.FieldsSeq(tc.steps) {
				r.Host.SetMembership(room, tc.user, tc.user, matrix.Membership(m))
			}
			p, err := r.Membership.DryRun(t.Context(), room)
			if err != nil || p.Abandoned != tc.purged || (p.KeptBy == tc.user) == tc.purged || !p.Due.Equal(time.Now().Add(delay)) {
				t.Errorf("the dry run gives %+v, %v", p, err)
			}
			if r.Settle(); gone(r, room) != tc.purged || (len(*reported) > 0) != tc.purged || len(r.Jobs(queue.Filter{})) > 0 {
				t.Errorf("purged: %v; reported %v, and left %v", gone(r, room), *reported, r.Jobs(queue.Filter{}))
			}
		})
	}
}

func TestANewAbandonmentBeginsTheWaitAgain(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		told, untold := play(r, "join leave forget"), play(r, "join leave forget")
		time.Sleep(delay - time.Minute)
		for _, room := range []matrix.RoomID{told, untold} {
			r.Join(room, memrig.Alice)
			r.Leave(room, memrig.Alice)
		}
		forget(r, memrig.Alice, told).OK()
		r.Must(r.Membership.Import(t.Context(), memrig.Alice, untold)) // only the second check sees this
		if goneAfter(r, time.Minute, told) || goneAfter(r, delay-2*time.Minute, told) || gone(r, untold) {
			t.Error("purged early")
		}
		if !goneAfter(r, time.Minute, told) || !goneAfter(r, time.Minute, untold) {
			t.Error("not purged")
		}
	})
}

func TestTheHostCanTellThatSomebodyCameAfterTheCheck(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		reported, room := purging(r), play(r, "join leave forget")
		r.Config.Membership.Purge = func(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
			r.Join(room, memrig.Alice)
			r.Leave(room, memrig.Alice)
			return r.Host.PurgeRoom(ctx, room, seen)
		}
		r.Restart()
		if r.Settle(); gone(r, room) || *reported != nil || len(r.Jobs(queue.Filter{})) > 0 {
			t.Errorf("purged: %v; reported %v, and left %v", gone(r, room), *reported, r.Jobs(queue.Filter{}))
		}
	})
}

func TestAPurgeThatIsCutShortIsFinished(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		reported, room, calls := purging(r), play(r, "join leave forget"), 0
		r.Config.Membership.Purge = func(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
			r.Must(r.Host.PurgeRoom(ctx, room, seen))
			if calls++; calls == 1 {
				return errDown // the events are gone, and the aliases are not
			}
			return nil
		}
		r.Restart()
		goneAfter(r, delay, room)
		r.Restart()
		if r.Settle(); calls != 2 || len(*reported) != 1 {
			t.Errorf("%d calls, and reported %v", calls, *reported)
		}
	})
}

// blindHost has no history.
type blindHost struct {
	membership.Host
	err error
}

func (h blindHost) History(context.Context, matrix.RoomID, matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) { return nil, h.err })
}

// staleHost shows bob as joined.
type staleHost struct{ membership.Host }

func (staleHost) State(context.Context, matrix.RoomID, []matrix.StateKey) (matrix.State, error) {
	return matrix.State{Events: []matrix.Event{{Type: matrix.TypeMember, StateKey: new(string(memrig.Bob)), Content: []byte(`{"membership":"join"}`)}}}, nil
}

func TestInDoubtTheRoomStays(t *testing.T) {
	for name, tc := range map[string]struct {
		spoil   func(c *membership.Config)
		givenUp bool
	}{
		"the history fails":      {func(c *membership.Config) { c.Host = blindHost{c.Host, errDown} }, true},
		"the history is empty":   {func(c *membership.Config) { c.Host = blindHost{c.Host, nil} }, false},
		"the state fails":        {func(c *membership.Config) { c.Host = failingHost{Host: c.Host, err: errDown} }, true},
		"the state shows a join": {func(c *membership.Config) { c.Host = staleHost{c.Host} }, true},
		"redactions are unknown": {func(c *membership.Config) {
			c.Redacting = func(context.Context, matrix.RoomID) (bool, error) { return false, errDown }
		}, true},
	} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			purging(r)
			play(r, "join leave forget")
			tc.spoil(r.Config.Membership)
			r.Config.Membership.Purge = func(context.Context, matrix.RoomID, []matrix.EventID) error {
				t.Error("the host was asked to purge")
				return nil
			}
			r.Restart()
			r.Settle()
			page, _, err := r.Membership.Purges(t.Context(), "", 0)
			if err != nil || (len(page) == 1 && page[0].GivenUp) != tc.givenUp {
				t.Errorf("the operator sees %+v, %v", page, err)
			}
		})
	}
}

func TestRedactionsGoBeforeAPurge(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		room := play(r, "join leave forget")
		scan := queue.Job{ID: queue.ID{User: memrig.Bob, Room: room, Kind: "redaction.scan"}, Due: time.Now().Add(10 * delay)}
		r.Must(r.Queue.Put(t.Context(), scan))
		if goneAfter(r, 2*delay, room) {
			t.Error("purged with redactions to send")
		}
		scan.State = queue.Done
		if r.Must(r.Queue.Put(t.Context(), scan)); !goneAfter(r, time.Minute, room) {
			t.Error("not purged")
		}
	})
}

func TestOurOwnRowsGoWithTheRoomAndNoOthers(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var told []matrix.UserID
		r.Config.AccountData.Store = r.Store
		r.Config.Membership.OnPurged = func(_ context.Context, _ matrix.RoomID, members []matrix.UserID) error {
			told = members
			return nil
		}
		purging(r)
		room, other := r.Room(memrig.Bob), r.Room(memrig.Bob)
		for _, room := range []matrix.RoomID{room, other} {
			r.Do(memrig.Bob, "PUT", memrig.Path("rooms", room, "redact", r.Say(room, memrig.Bob, "a").ID, "1"), `{"with_rel_types":["*"]}`).OK()
			r.Must(r.AccountData.Set(t.Context(), accountdata.Key{User: memrig.Bob, Room: room, Type: "m.tag"}, []byte(`{"a":1}`)))
			for _, kind := range []string{"deactivation.leave", "host.own"} {
				r.Must(r.Queue.Put(t.Context(), queue.Job{ID: queue.ID{User: memrig.Bob, Room: room, Kind: kind}, State: queue.GivenUp}))
			}
		}
		r.Settle()
		r.Leave(room, memrig.Bob)
		forget(r, memrig.Bob, room).OK()
		r.Settle()
		for room, want := range map[matrix.RoomID]string{room: "0 orders, data , 1 jobs", other: `1 orders, data {"a":1}, 2 jobs`} {
			orders, err := r.Redaction.Orders(t.Context(), room, redaction.OrderID{}, 10)
			r.Must(err)
			data, _ := r.Store.AccountData(t.Context(), accountdata.Key{User: memrig.Bob, Room: room, Type: "m.tag"})
			if got := fmt.Sprintf("%d orders, data %s, %d jobs", len(orders), string(data), len(r.Jobs(queue.Filter{Room: room}))); got != want {
				t.Errorf("%s has %s, want %s", room, got, want)
			}
		}
		if !slices.Equal(told, []matrix.UserID{memrig.Bob}) {
			t.Errorf("the host was told of %v", told)
		}
	})
}

func TestADeviceThatWasOfflineDuringAPurgeHearsNothingOfTheRoom(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		room := play(r, "join")
		since := r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Get("next_batch").Str
		r.Leave(room, memrig.Bob)
		forget(r, memrig.Bob, room).OK()
		events := r.Host.Timeline(room)
		r.Settle()
		for _, query := range []string{"?since=" + since, ""} {
			if body := r.Do(memrig.Bob, "GET", memrig.Path("sync")+query, "").OK().Body.String(); strings.Contains(body, string(room)) {
				t.Errorf("sync%s has the room: %s", query, body)
			}
		}
		r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "messages"), "").Want(403, "M_FORBIDDEN")
		forget(r, memrig.Bob, room).OK()

		for _, e := range events { // alice joins over federation, and the server backfills
			r.Host.Add(e)
		}
		r.Join(room, memrig.Alice)
		if body := r.Do(memrig.Bob, "GET", memrig.Path("sync"), "").OK().Body.String(); strings.Contains(body, string(room)) {
			t.Errorf("the room came back: %s", body)
		}
	})
}

func TestADeactivatedUserKeepsNoRoom(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		abandoned := []matrix.RoomID{play(r, "join"), play(r, "invite"), play(r, "join leave"), play(r, "join ban")}
		shared := play(r, "join leave")
		r.Join(shared, memrig.Alice)
		r.Leave(shared, memrig.Alice)
		deactivate(r, memrig.Bob)
		r.Settle()
		for i, room := range abandoned {
			if !gone(r, room) {
				t.Errorf("room %d was kept", i)
			}
		}
		if gone(r, shared) {
			t.Fatal("purged a room that alice remembers")
		}
		forget(r, memrig.Alice, shared).OK()
		if r.Settle(); !gone(r, shared) {
			t.Error("the room was kept after alice forgot it")
		}
	})
}

func TestOnAbandonedHearsOfTheRoomsThatADeactivatedUserLeftEarlier(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		var told []matrix.RoomID
		refused, room := play(r, "join leave"), play(r, "join leave")
		r.Config.Membership.OnAbandoned = func(_ context.Context, room matrix.RoomID) error {
			if told = append(told, room); room == refused {
				return matrix.ErrPermanent
			}
			return nil
		}
		r.Restart()
		deactivate(r, memrig.Bob)
		if r.Settle(); !slices.Equal(told, []matrix.RoomID{refused, room}) {
			t.Errorf("told %v", told)
		}
	})
}

func TestReactivationDuringTheWaitKeepsTheRoomsLeftEarlier(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		room := play(r, "join leave")
		deactivate(r, memrig.Bob)
		r.Drain()
		if p, _ := r.Membership.DryRun(t.Context(), room); !p.Abandoned || p.Due.IsZero() {
			t.Fatalf("the room is not waiting: %+v", p)
		}
		r.Must(r.Deactivation.Cancel(t.Context(), memrig.Bob))
		if r.Settle(); gone(r, room) || r.Forgotten(room, memrig.Bob) {
			t.Error("bob has lost the room")
		}
	})
}

func TestTheOperatorPagesThroughWaitingRooms(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		var want, got []matrix.RoomID
		for range 5 {
			want = append(want, play(r, "join leave forget"))
		}
		r.Join(want[2], memrig.Alice)
		for from, pages := "", 1; ; pages++ {
			page, next, err := r.Membership.Purges(t.Context(), from, 2)
			r.Must(err)
			for _, p := range page {
				if got = append(got, p.Room); (p.KeptBy == memrig.Alice) != (p.Room == want[2]) || p.Due.Sub(p.Since) != delay {
					t.Errorf("listed %+v", p)
				}
			}
			if from = next; from == "" {
				if slices.Sort(got); pages != 3 || !slices.Equal(got, want) {
					t.Errorf("%d pages hold %v", pages, got)
				}
				break
			}
		}
		if _, _, err := r.Membership.Purges(t.Context(), "nonsense", 2); !errors.Is(err, matrix.ErrPermanent) {
			t.Errorf("a bad cursor gives %v", err)
		}
	})
}

func TestNoInstancePurgesForAnother(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		room := play(r, "join leave forget")
		jobs, err := queue.New(queue.Config{Store: r.Store})
		r.Must(err)
		_, err = membership.New(membership.Config{ServerName: "other.example", Host: r.Host, Store: r.Store, Queue: jobs, Purge: r.Host.PurgeRoom, PurgeAfter: delay})
		r.Must(err)
		time.Sleep(delay)
		if worked, err := jobs.Step(t.Context()); !worked || err != nil || gone(r, room) {
			t.Errorf("the other instance: %v, %v", worked, err)
		}
		if r.Settle(); !gone(r, room) {
			t.Error("the job was lost")
		}
	})
}

func TestASecondDeactivationBeginsTheWaitAgain(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		room := play(r, "join leave")
		deactivate(r, memrig.Bob)
		r.Drain()
		r.Must(r.Deactivation.Cancel(t.Context(), memrig.Bob))
		time.Sleep(delay - time.Minute)
		deactivate(r, memrig.Bob)
		if r.Drain(); goneAfter(r, delay-time.Second, room) || !goneAfter(r, time.Second, room) {
			t.Error("the room did not go one delay after the second deactivation")
		}
	})
}

// halfPurgedHost has lost one event of its history.
type halfPurgedHost struct {
	membership.Host
	lost *matrix.EventID
}

func (h halfPurgedHost) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) {
		events, err := seq.Collect(h.Host.History(ctx, room, q))
		return slices.DeleteFunc(events, func(e matrix.Event) bool { return e.ID == *h.lost }), err
	})
}

func TestAHalfPurgedRoomDoesNotWaitAgain(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		purging(r)
		room, lost := play(r, "join leave forget join"), new(matrix.EventID)
		secondJoin := r.Member(room, memrig.Bob).ID
		r.Leave(room, memrig.Bob)
		r.Config.Membership.Host = halfPurgedHost{r.Host, lost}
		r.Config.Membership.Purge = func(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
			if *lost == "" {
				*lost = secondJoin // the newest events go first
				return errDown
			}
			return r.Host.PurgeRoom(ctx, room, append(seen, *lost))
		}
		r.Restart()
		deactivate(r, memrig.Bob)
		r.Drain()
		if goneAfter(r, delay, room) || *lost == "" {
			t.Fatal("the first attempt was not cut short")
		}
		if !goneAfter(r, time.Minute, room) {
			t.Errorf("the room is still half purged: %+v", r.Jobs(queue.Filter{})[0].Reason)
		}
	})
}
