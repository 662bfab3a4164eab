package deactivation_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
)

// slowHost takes a second over each Send, and counts the events asked for.
type slowHost struct {
	*lethetest.Host
	asked *atomic.Int32
}

func (h slowHost) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	h.asked.Add(int32(len(batch)))
	time.Sleep(time.Second)
	return h.Host.Send(context.WithoutCancel(ctx), batch)
}

// runTwice works on the rig's store in two processes, until the test ends.
func runTwice(t *testing.T, r *memrig.Rig) {
	for range 2 {
		r.Restart()
		go r.Run(t.Context())
	}
}

func TestARepeatDuringALeaveSendsNoSecondOne(t *testing.T) {
	event := func(r *memrig.Rig, e matrix.Event) error { return r.OnEvent(context.Background(), e) }
	request := func(r *memrig.Rig, _ matrix.Event) error {
		_, err := r.Deactivation.Deactivate(context.Background(), memrig.Alice, deactivation.Request{})
		return err
	}
	for _, tc := range []struct {
		name   string
		m      matrix.Membership
		later  bool // the rooms are entered after the deactivation
		repeat func(*memrig.Rig, matrix.Event) error
	}{
		{"of a later invite", matrix.Invite, true, event},
		{"of an earlier invite", matrix.Invite, false, event},
		{"of a join that is in a batch", matrix.Join, false, event},
		{"of the request, with invites", matrix.Invite, false, request},
		{"of the request, with joins", matrix.Join, false, request},
	} {
		memrig.Case(t, tc.name, func(t *testing.T, r *memrig.Rig) {
			var asked atomic.Int32
			r.Config.Deactivation.Host = slowHost{r.Host, &asked}
			if tc.later {
				deactivate(r, "").OK()
				r.Settle()
			}
			rooms := []matrix.RoomID{with(r, memrig.Remote, tc.m), with(r, memrig.Remote, tc.m)}
			entry := r.Member(rooms[0], memrig.Alice)
			if !tc.later {
				deactivate(r, "").OK()
			}
			runTwice(t, r)
			for range 5 {
				time.Sleep(150 * time.Millisecond)
				r.Must(tc.repeat(r, entry))
			}
			time.Sleep(time.Minute)
			if wantLeft(t, r, rooms...); asked.Load() != 2 || len(r.Jobs(queue.Filter{})) != 0 {
				t.Errorf("asked for %d leaves from two rooms, and left %v", asked.Load(), r.Jobs(queue.Filter{}))
			}
		})
	}
}

// lateForgetter calls then after a forget, which is a leave's last step.
type lateForgetter struct {
	deactivation.Forgetter
	then func()
}

func (f lateForgetter) Forget(ctx context.Context, user matrix.UserID, rooms ...matrix.RoomID) error {
	defer f.then()
	return f.Forgetter.Forget(ctx, user, rooms...)
}

func TestAnInviteThatArrivesAsALeaveFinishesIsRejected(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		deactivate(r, "").OK()
		r.Settle()
		room := with(r, memrig.Remote, matrix.Invite)
		var forgets atomic.Int32
		r.Config.Deactivation.Forgetter = lateForgetter{r.Membership, func() {
			if forgets.Add(1) <= 3 {
				r.Host.SetMembership(room, memrig.Remote, memrig.Alice, matrix.Invite)
				time.Sleep(2 * time.Second) // the other workers get their turn
			}
		}}
		runTwice(t, r)
		time.Sleep(time.Minute)
		synctest.Wait()
		if events := len(r.Host.Timeline(room)); events != 2+4*2 || !r.Forgotten(room, memrig.Alice) {
			t.Errorf("four invites left %d events, ending in %s", events, r.Member(room, memrig.Alice).Content)
		}
	})
}

func TestNoInstanceFinishesTheJobsOfAnother(t *testing.T) {
	for name, ownQueue := range map[string]bool{"wired by lethe.New": false, "on a queue that knows no server name": true} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			host, cfg := lethetest.NewHost("other.example"), r.Config
			cfg.ServerName = "other.example"
			cfg.Deactivation = &deactivation.Config{Host: host, Accounts: host, Auth: deactivation.PasswordAuth(host)}
			if ownQueue {
				var err error
				cfg.Deactivation.Queue, err = queue.New(queue.Config{Store: r.Store})
				r.Must(err)
			}
			other, err := lethe.New(cfg)
			r.Must(err)
			stranger := other.Queue
			if ownQueue {
				stranger = cfg.Deactivation.Queue
			}

			servers, rooms := bind(r, email("down")), map[matrix.UserID]matrix.RoomID{memrig.Alice: r.Room(memrig.Alice)}
			for i := range 39 {
				user := matrix.UserID(fmt.Sprintf("@user%d:example.org", i))
				r.Host.Login(user)
				rooms[user] = r.Room(user)
			}
			for user := range rooms {
				_, err := r.Deactivation.Deactivate(t.Context(), user, deactivation.Request{})
				r.Must(err)
			}
			servers.recovered = true
			time.Sleep(time.Second)
			for more := true; more; {
				more, err = stranger.Step(t.Context())
				r.Must(err)
			}
			r.Settle()
			for user, room := range rooms {
				if p, _ := progress(r, user); r.Member(room, user).Membership() != matrix.Leave || !p.Done {
					t.Errorf("%s has the membership %s, and done is %v", user, r.Member(room, user).Membership(), p.Done)
				}
			}
			if len(servers.asked) != 2 {
				t.Errorf("the identity server was asked %d times, want a retry", len(servers.asked))
			}
		})
	}
}

// hesitantStore calls before ahead of each write of jobs.
type hesitantStore struct {
	*memstore.Store
	before func([]queue.Job)
}

func (s hesitantStore) PutJobs(ctx context.Context, jobs []queue.Job) error {
	s.before(jobs)
	return s.Store.PutJobs(ctx, jobs)
}

func TestAJoinThatArrivesDuringTheRequestGetsOneLeave(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		rooms, asked := joined(r, 2), new(atomic.Int32)
		r.Config.Deactivation.Host = slowHost{r.Host, asked}
		r.Config.Store = hesitantStore{r.Store, func(jobs []queue.Job) {
			switch {
			case jobs[0].Kind == "deactivation.account": // the request is about to queue its work
				r.Must(r.OnEvent(t.Context(), r.Member(rooms[0], memrig.Alice)))
				time.Sleep(100 * time.Millisecond)
			case jobs[0].Kind == "deactivation.leave" && jobs[0].Room != "":
				time.Sleep(500 * time.Millisecond)
			}
		}}
		r.Restart()
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go r.Queue.Run(ctx)
		deactivate(r, "").OK()
		time.Sleep(time.Minute)
		if wantLeft(t, r, rooms...); asked.Load() != 2 {
			t.Errorf("the host was asked for %d leaves from 2 rooms", asked.Load())
		}
	})
}
