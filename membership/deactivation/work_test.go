package deactivation_test

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

const marked = `{"membership":"leave","org.matrix.msc3759.deactivated":true}`

var errDown = errors.New("down")

// faultyHost asks fail before each call, and for each room in a Send.
type faultyHost struct {
	*lethetest.Host
	fail func(call string, room matrix.RoomID) error
}

func failWith(r *memrig.Rig, fail func(call string, room matrix.RoomID) error) {
	h := faultyHost{r.Host, fail}
	r.Config.Deactivation.Host, r.Config.Deactivation.Accounts = h, h
	r.Config.Membership.Host, r.Config.Erasure.Host, r.Config.AccountData.Store = h, h, h
	r.Restart()
}

func (h faultyHost) try(call string, do func() error) error {
	if err := h.fail(call, ""); err != nil {
		return err
	}
	return do()
}

func (h faultyHost) Lock(ctx context.Context, user matrix.UserID) error {
	return h.try("Lock", func() error { return h.Host.Lock(ctx, user) })
}

func (h faultyHost) EraseData(ctx context.Context, user matrix.UserID) error {
	return h.try("EraseData", func() error { return h.Host.EraseData(ctx, user) })
}

func (h faultyHost) PutAccountData(ctx context.Context, e accountdata.Entry) error {
	return h.try("PutAccountData", func() error { return h.Host.PutAccountData(ctx, e) })
}

func (h faultyHost) Position(ctx context.Context) (int64, error) {
	position, _ := h.Host.Position(ctx)
	return position, h.fail("Position", "")
}

func (h faultyHost) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	state, _ := h.Host.State(ctx, room, keys)
	return state, h.fail("State", room)
}

func (h faultyHost) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return seq.Load(func() ([]deactivation.Room, error) {
		rooms, _ := seq.Collect(h.Host.Rooms(ctx, user))
		return append(rooms, rooms...), h.fail("Rooms", "")
	})
}

func (h faultyHost) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	results := make([]matrix.Sent, len(batch))
	for i, out := range batch {
		if results[i].Err = h.fail("Send", out.Room); results[i].Err == nil {
			sent, err := h.Host.Send(ctx, batch[i:i+1])
			if err != nil {
				return nil, err
			}
			results[i] = sent[0]
		}
	}
	return results, nil
}

func joined(r *memrig.Rig, n int) (rooms []matrix.RoomID) {
	for range n {
		rooms = append(rooms, r.Room(memrig.Remote, memrig.Alice))
	}
	return rooms
}

func with(r *memrig.Rig, sender matrix.UserID, m matrix.Membership) matrix.RoomID {
	return r.Host.SetMembership(r.Room(memrig.Remote), sender, memrig.Alice, m).Room
}

// wantLeft checks that each room has had one marked leave and no other new
// event, and is forgotten.
func wantLeft(t *testing.T, r *memrig.Rig, rooms ...matrix.RoomID) {
	t.Helper()
	for _, room := range rooms {
		leave, events := r.Member(room, memrig.Alice), len(r.Host.Timeline(room))
		if string(leave.Content) != marked || leave.Sender != memrig.Alice || events != 4 || !r.Forgotten(room, memrig.Alice) {
			t.Errorf("%s has %d events and ends in %s; forgotten: %v", room, events, leave.Content, r.Forgotten(room, memrig.Alice))
		}
	}
}

func TestBeforeThe200TheAccountIsDeadAndErased(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		message, otherDevice := r.Say(r.Room(memrig.Alice), memrig.Alice, "secret"), r.Host.Login(memrig.Alice)
		deactivate(r, `,"erase":true`).OK() // she has no profile and no 3PID

		r.Serve(memrig.Request(otherDevice, "GET", memrig.Path("sync"), "")).Want(401, "M_UNKNOWN_TOKEN")
		r.Do("", "POST", path, body(`,"user":"alice"`, "")).Want(401, "M_FORBIDDEN")
		if r.Host.Login(memrig.Alice) != "" {
			t.Error("a login without a password still works")
		}
		r.Join(message.Room, memrig.Bob)
		if got := r.Do(memrig.Bob, "GET", memrig.Path("rooms", message.Room, "event", message.ID), "").OK().Get("content").Raw; got != "{}" {
			t.Errorf("a newcomer reads %s", got)
		}
	})
}

func TestJoinsInvitesAndKnocksAreLeftAndBansStay(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		rooms := append(joined(r, 1), with(r, memrig.Remote, matrix.Invite), with(r, memrig.Alice, matrix.Knock))
		banned, bobs := with(r, memrig.Remote, matrix.Ban), r.Room(memrig.Bob)
		earlier := joined(r, 1)[0]
		r.Leave(earlier, memrig.Alice)
		deactivate(r, "").OK()
		r.Settle()
		wantLeft(t, r, rooms...)
		if r.Member(banned, memrig.Alice).Membership() != matrix.Ban || r.Member(bobs, memrig.Bob).Membership() != matrix.Join {
			t.Error("the ban, or another user's membership, changed")
		}
		if r.Forgotten(earlier, memrig.Alice) {
			t.Error("the room that was left earlier is forgotten")
		}
	})
}

func TestTheMarkerHasItsOwnSwitch(t *testing.T) {
	for want, configure := range map[string]func(*deactivation.Config){
		`{"membership":"leave"}`:                      func(c *deactivation.Config) { c.NoMarker = true },
		`{"membership":"leave","m.deactivated":true}`: func(c *deactivation.Config) { c.MarkerNames = matrix.Stable },
	} {
		memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
			configure(r.Config.Deactivation)
			r.Restart()
			room := r.Room(memrig.Alice)
			deactivate(r, "").OK()
			if r.Settle(); string(r.Member(room, memrig.Alice).Content) != want {
				t.Errorf("got %s, want %s", r.Member(room, memrig.Alice).Content, want)
			}
		})
	}
}

func TestTheRestOfAHundredLeavesFollowARestart(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.Batch = 10
		r.Restart()
		rooms := joined(r, 100)
		deactivate(r, "").OK()
		for range 2 + 5 {
			r.Step()
		}
		if p, _ := progress(r, memrig.Alice); p.Rooms != 50 || p.Done {
			t.Errorf("half-way, the progress is %+v", p)
		}
		r.Restart()
		r.Settle()
		wantLeft(t, r, rooms...)
		if p, _ := progress(r, memrig.Alice); p.Rooms != 0 || !p.Done || p.GivenUp != nil {
			t.Errorf("at the end, the progress is %+v", p)
		}
	})
}

func TestARoomThatFailsHoldsUpNoOther(t *testing.T) {
	for _, m := range []matrix.Membership{matrix.Invite, matrix.Join} {
		memrig.Case(t, string(m), func(t *testing.T, r *memrig.Rig) {
			dead, rooms, attempts := with(r, memrig.Alice, m), joined(r, 3), 0
			failWith(r, func(call string, room matrix.RoomID) error {
				if call == "Send" && room == dead && attempts >= 0 {
					attempts++
					return errDown
				}
				return nil
			})
			deactivate(r, "").OK()
			r.Drain()
			wantLeft(t, r, rooms...)

			r.Settle()
			p, _ := progress(r, memrig.Alice)
			if attempts < 40 || !p.Done || len(p.GivenUp) != 1 || p.GivenUp[0].Room != dead || p.GivenUp[0].Reason != "leaving: down" {
				t.Fatalf("after %d attempts the progress is %+v", attempts, p)
			}
			attempts = -1
			_, err := r.Queue.Retry(t.Context(), p.GivenUp[0].ID)
			r.Must(err)
			r.Settle()
			wantLeft(t, r, dead)
		})
	}
}

func TestAnyOneFailureEndsInTheSameState(t *testing.T) {
	for n, reached := 0, true; reached; n++ {
		memrig.Case(t, fmt.Sprint("call ", n), func(t *testing.T, r *memrig.Rig) {
			rooms := append(joined(r, 2), with(r, memrig.Remote, matrix.Invite))
			key := accountdata.Key{User: memrig.Alice, Type: "m.push_rules"}
			r.Must(r.AccountData.Set(t.Context(), key, []byte(`{"a":1}`)))
			servers, calls := bind(r, email("a")), 0
			failWith(r, func(string, matrix.RoomID) error {
				if calls++; calls == n+1 {
					return errDown
				}
				return nil
			})
			deactivate(r, `,"erase":true`) // whatever the answer, and with no second try
			r.Settle()
			reached, calls = calls > n, n+1

			wantLeft(t, r, rooms...)
			account, _ := r.Host.Account(memrig.Alice)
			erasures, _ := r.Store.Erasures(t.Context(), []matrix.UserID{memrig.Alice})
			content, _ := r.Host.AccountData(t.Context(), key)
			if !account.Locked || account.DisplayName != "" || len(erasures) != 1 || string(content) != "{}" || len(servers.asked) != 1 {
				t.Errorf("account %+v, erasures %v, data %s, unbinds %v", account, erasures, content, servers.asked)
			}
		})
	}
}

func TestOnlyEraseRemovesDataAndAskingAgainMayAddIt(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		bind(r, email("a"))
		room := joined(r, 1)[0]
		keys := []accountdata.Key{{User: memrig.Alice, Type: "m.push_rules"}, {User: memrig.Alice, Room: room, Type: "m.tag"}, {User: memrig.Bob, Type: "t"}}
		for _, key := range keys {
			r.Must(r.AccountData.Set(t.Context(), key, []byte(`{"a":1}`)))
		}
		for _, step := range []struct {
			erase bool
			want  string
		}{{false, `false Alice 1 {"a":1} {"a":1} {"a":1}`}, {true, `true  0 {} {} {"a":1}`}, {false, `true  0 {} {} {"a":1}`}} {
			_, err := r.Deactivation.Deactivate(t.Context(), memrig.Alice, deactivation.Request{Erase: step.erase})
			r.Must(err)
			r.Settle()
			p, _ := progress(r, memrig.Alice)
			account, _ := r.Host.Account(memrig.Alice)
			got := fmt.Sprintf("%v %s %d", p.Erase, account.DisplayName, len(account.Bindings))
			for _, key := range keys {
				content, _ := r.Host.AccountData(t.Context(), key)
				got += " " + string(content)
			}
			if got != step.want {
				t.Errorf("after erase=%v: got %s, want %s", step.erase, got, step.want)
			}
			wantLeft(t, r, room)
		}
	})
}

func TestRedactionsGoBeforeTheLeave(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.Batch = 2
		r.Restart()
		other, events := joined(r, 1), []matrix.Event{r.Say(r.Room(memrig.Alice), memrig.Alice, "root")}
		for range 20 {
			events = append(events, r.Relate(events[0], memrig.Remote, "m.thread"))
		}
		room := events[0].Room
		r.Do(memrig.Alice, "PUT", memrig.Path("rooms", room, "redact", events[0].ID, "1"), `{"with_rel_types":["*"]}`).OK()
		deactivate(r, "").OK()
		r.Drain()
		wantLeft(t, r, other...)
		r.Settle()
		r.WantRedacted(room, events...)
		if got := string(r.Member(room, memrig.Alice).Content); got != marked {
			t.Errorf("the membership is %s", got)
		}
	})
}

func TestRoomsAreListedAgainAndLaterInvitesRefused(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Host.Subscribe(nil)
		deactivate(r, "").OK()
		r.Drain()
		underWay := joined(r, 1) // a join that the first listing missed
		r.Settle()
		wantLeft(t, r, underWay...)

		r.Restart()
		room := with(r, memrig.Remote, matrix.Invite)
		r.Host.SetMembership(room, memrig.Remote, memrig.Bob, matrix.Invite)
		for range 2 {
			if r.Settle(); string(r.Member(room, memrig.Alice).Content) != marked || r.Member(room, memrig.Bob).Membership() != matrix.Invite {
				t.Errorf("alice has %s, bob %s", r.Member(room, memrig.Alice).Content, r.Member(room, memrig.Bob).Content)
			}
			r.Host.SetMembership(room, memrig.Remote, memrig.Alice, matrix.Invite)
		}
	})
}

func TestReactivationCancelsWhatIsQueued(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Deactivation.Batch = 1
		rooms, servers := joined(r, 3), bind(r, email("down"))
		failWith(r, func(call string, _ matrix.RoomID) error {
			if call == "Send" {
				time.Sleep(time.Second)
			}
			return nil
		})
		deactivate(r, `,"erase":true`).OK()
		r.Step()
		r.Step()
		go r.Step() // the first leave is under way
		synctest.Wait()

		r.Must(r.Deactivation.Cancel(t.Context(), memrig.Alice))
		wantLeft(t, r, rooms[0])
		r.Host.SetAccount(memrig.Alice, lethetest.Account{})
		if jobs := r.Jobs(queue.Filter{}); len(jobs) > 0 {
			t.Errorf("still queued: %v", jobs)
		}
		invited, message := with(r, memrig.Remote, matrix.Invite), r.Say(rooms[1], memrig.Alice, "I am back")
		r.Settle()
		r.Join(rooms[1], memrig.Bob)
		read := r.Do(memrig.Bob, "GET", memrig.Path("rooms", rooms[1], "event", message.ID), "").OK().Body.String()
		if _, deactivated := progress(r, memrig.Alice); deactivated || len(servers.asked) != 1 || !strings.Contains(read, "I am back") {
			t.Errorf("deactivated %v, unbinds %v, bob reads %s", deactivated, servers.asked, read)
		}
		for _, room := range []matrix.RoomID{rooms[1], rooms[2], invited} {
			if !r.Member(room, memrig.Alice).Membership().Active() {
				t.Errorf("%s was left after the reactivation", room)
			}
		}
	})
}

// dyingStore lets a process make only so many writes.
type dyingStore struct {
	deactivation.Store
	jobStore
	writes int
}

type jobStore = queue.Store

func (s *dyingStore) write(do func() error) error {
	if s.writes--; s.writes < 0 {
		return errDown
	}
	return do()
}

func (s *dyingStore) PutJobs(ctx context.Context, jobs []queue.Job) error {
	return s.write(func() error { return s.jobStore.PutJobs(ctx, jobs) })
}

func (s *dyingStore) SaveDeactivation(ctx context.Context, record deactivation.Record) error {
	return s.write(func() error { return s.Store.SaveDeactivation(ctx, record) })
}

func TestARequestThatDiesDoesAllOrNothing(t *testing.T) {
	for writes, all := range []bool{false, false, true, true} {
		memrig.Case(t, fmt.Sprint("after ", writes, " writes"), func(t *testing.T, r *memrig.Rig) {
			store := &dyingStore{r.Store, r.Store, writes}
			r.Config.Deactivation.Store, r.Config.Queue.Store = store, store
			rooms, servers := joined(r, 1), bind(r, email("a"))
			answer := deactivate(r, "")
			store.writes = 1000
			r.Restart()
			r.Settle()
			if all {
				answer.OK()
				wantLeft(t, r, rooms...)
				return
			}
			answer.Want(500, "M_UNKNOWN")
			if wantUntouched(t, r); servers.asked != nil || r.Member(rooms[0], memrig.Alice).Membership() != matrix.Join {
				t.Error("part of the work was done")
			}
		})
	}
}

// hangingHost waits for ever on the servers behind some invites.
type hangingHost struct {
	*lethetest.Host
	dead map[matrix.RoomID]bool
}

func (h hangingHost) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	if h.dead[batch[0].Room] {
		<-ctx.Done()
	}
	return h.Host.Send(ctx, batch)
}

func TestInvitesFromServersThatHangDoNotTakeUpTheWorkers(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host := hangingHost{r.Host, map[matrix.RoomID]bool{}}
		r.Config.Deactivation.Host = host
		r.Restart()
		deactivate(r, "").OK()
		r.Settle()
		for range 40 {
			host.dead[with(r, memrig.Remote, matrix.Invite)] = true
		}
		healthy := with(r, memrig.Remote, matrix.Invite)
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go r.Run(ctx)

		for range 20 {
			message := r.Say(r.Room(memrig.Bob), memrig.Bob, "hello")
			edit := r.Relate(message, memrig.Bob, "m.replace")
			r.Do(memrig.Bob, "PUT", memrig.Path("rooms", message.Room, "redact", message.ID, "1"), `{"with_rel_types":["*"]}`).OK()
			time.Sleep(11 * time.Second) // at worst a first attempt before the scan, and one before the batch
			r.WantRedacted(message.Room, message, edit)
		}
		wantLeft(t, r, healthy)
	})
}

// wideHost has no RoomsOf, and yields a room that the user has left from Rooms.
type wideHost struct {
	deactivation.Host
	left matrix.RoomID
}

func (h wideHost) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return seq.Load(func() ([]deactivation.Room, error) {
		rooms, err := seq.Collect(h.Host.Rooms(ctx, user))
		return append(rooms, deactivation.Room{ID: h.left, Membership: matrix.Leave}), err
	})
}

func TestEitherListingNamesTheRoomsThatWereLeftEarlier(t *testing.T) {
	for _, method := range []string{"RoomsOf", "Rooms"} {
		memrig.Case(t, method, func(t *testing.T, r *memrig.Rig) {
			left := joined(r, 2)[0]
			r.Leave(left, memrig.Alice)
			if method == "Rooms" {
				r.Config.Deactivation.Host = wideHost{r.Host, left}
			}
			var reviewed []matrix.RoomID
			r.Config.Deactivation.Review = func(_ context.Context, rooms ...matrix.RoomID) error {
				reviewed = append(reviewed, rooms...)
				return nil
			}
			r.Restart()
			deactivate(r, "").OK()
			if r.Settle(); len(reviewed) != 1 || reviewed[0] != left {
				t.Errorf("reviewed %v, want %s alone", reviewed, left)
			}
		})
	}
}
