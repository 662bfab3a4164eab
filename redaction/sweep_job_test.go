package redaction_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

type failures = map[matrix.EventID]string

// start has Alice, as the administrator, start a sweep.
func start(t *testing.T, r *memrig.Rig, w redaction.Sweep) string {
	w.Requester = memrig.Alice
	id, err := r.Redaction.StartSweep(t.Context(), w)
	r.Must(err)
	return id
}

func wantReport(t *testing.T, r *memrig.Rig, id string, want redaction.SweepReport) {
	t.Helper()
	got, err := r.Redaction.SweepStatus(t.Context(), id)
	r.Must(err)
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" || got.Failed == nil {
		t.Errorf("the report (-want +got):\n%s", diff)
	}
}

func TestADurableSweepSurvivesARestartAtEveryStep(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host := sweeps(r)
		taken, _ := mixed(r)
		id := start(t, r, redaction.Sweep{Sender: memrig.Remote, Reason: "spam", AsSender: true})
		r.Restart()
		wantReport(t, r, id, redaction.SweepReport{Status: "scheduled"})
		for len(host.sent) == 0 {
			r.Step()
			r.Restart()
		}
		wantReport(t, r, id, redaction.SweepReport{Status: "active", Redacted: 4, SoftFailed: 1})
		for r.Step() {
			r.Restart()
		}
		wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: len(taken), SoftFailed: 1})
		wantSent(t, host, memrig.Alice, `"reason":"spam",`, taken...)
	})
}

func TestWhoSendsTheRedactionsOfADurableSweep(t *testing.T) {
	const admin, sender, nobody = memrig.Alice, memrig.Bob, matrix.UserID("")
	ban := func(r *memrig.Rig, _ *poorHost, room matrix.RoomID) {
		r.Host.SetMembership(room, admin, sender, matrix.Ban)
	}
	for name, tc := range map[string]struct {
		asSender bool
		then     func(*memrig.Rig, *poorHost, matrix.RoomID)
		by       matrix.UserID
		failure  string
	}{
		"a local sender who is joined":      {true, func(*memrig.Rig, *poorHost, matrix.RoomID) {}, sender, ""},
		"the administrator, if they ask to": {false, func(*memrig.Rig, *poorHost, matrix.RoomID) {}, admin, ""},
		"or if the sender is banned":        {true, ban, admin, ""},
		"or muted": {true, func(r *memrig.Rig, _ *poorHost, room matrix.RoomID) {
			r.SetState(room, admin, matrix.TypePowerLevels, "", fmt.Sprintf(`{"users":{%q:100,%q:-1}}`, admin, sender))
		}, admin, ""},
		"or refused by the host": {true, func(_ *memrig.Rig, host *poorHost, _ matrix.RoomID) {
			host.refuse = func(out matrix.Outgoing) error {
				return map[matrix.UserID]error{sender: matrix.ErrPermanent}[out.Sender]
			}
		}, admin, ""},
		"nobody, if neither is joined": {true, func(r *memrig.Rig, _ *poorHost, room matrix.RoomID) {
			ban(r, nil, room)
			r.Leave(room, admin)
		}, nobody, "not-joined"},
		"or the administrator lacks the level": {false, func(r *memrig.Rig, _ *poorHost, room matrix.RoomID) {
			r.SetState(room, admin, matrix.TypePowerLevels, "", `{}`)
		}, nobody, "cannot-redact-others"},
		"or is suspended": {false, func(r *memrig.Rig, _ *poorHost, _ matrix.RoomID) { suspend(r)[admin] = true }, nobody, "vetoed"},
		"or the host refuses both": {true, func(_ *memrig.Rig, host *poorHost, _ matrix.RoomID) {
			host.refuse = func(matrix.Outgoing) error { return fmt.Errorf("%w: private detail", matrix.ErrPermanent) }
		}, nobody, "M_FORBIDDEN: the server refused the redaction"},
	} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			host, room := sweeps(r), r.Room(admin, sender)
			events := spam(r, room, sender, 6)
			id := start(t, r, redaction.Sweep{Sender: sender, AsSender: tc.asSender})
			tc.then(r, host, room)
			r.Settle()
			want := redaction.SweepReport{Status: "complete", Redacted: len(events), Failed: failures{}}
			if tc.by == nobody {
				for _, e := range events {
					want.Failed[e.ID] = tc.failure
				}
				want.Redacted, events = 0, nil
			}
			wantReport(t, r, id, want)
			wantSent(t, host, tc.by, "", events...)
		})
	}
}

func TestASenderOfAnotherLocalNameSendsTheirOwnAndARemoteOneDoesNot(t *testing.T) {
	for sender, by := range map[matrix.UserID]matrix.UserID{"@eve:second.example": "@eve:second.example", memrig.Remote: memrig.Alice} {
		memrig.Case(t, string(sender), func(t *testing.T, r *memrig.Rig) {
			r.Config.OtherServerNames = matrix.ServerNames{"second.example"}
			host := sweeps(r)
			events := spam(r, r.Room(memrig.Alice, sender), sender, 2)
			start(t, r, redaction.Sweep{Sender: sender, AsSender: true})
			r.Settle()
			wantSent(t, host, by, "", events...)
		})
	}
}

func TestTheRoomsTheLimitAndTheRangeOfADurableSweep(t *testing.T) {
	at := time.UnixMilli
	for name, tc := range map[string]struct {
		w    redaction.Sweep
		want []int64 // the timestamps that go, in each room
	}{
		"everything":            {redaction.Sweep{}, []int64{1, 2, 3, 4, 5, 6, 7}},
		"a limit for each room": {redaction.Sweep{Limit: 5}, []int64{3, 4, 5, 6, 7}},
		"an inclusive range":    {redaction.Sweep{After: at(2), Before: at(4)}, []int64{2, 3, 4}},
		"a limit in the range":  {redaction.Sweep{Before: at(3), Limit: 2}, []int64{2, 3}},
		"before the year 1970":  {redaction.Sweep{Before: at(0)}, nil},
	} {
		memrig.Case(t, name, func(t *testing.T, r *memrig.Rig) {
			sweeps(r)
			want := map[matrix.RoomID][]matrix.Event{}
			for _, then := range []matrix.Membership{matrix.Join, matrix.Leave, matrix.Ban} {
				room := r.Room(memrig.Alice, memrig.Remote)
				want[room] = nil
				for ts := int64(1); ts <= 7; ts++ {
					e := r.Host.Add(matrix.Event{Room: room, Sender: memrig.Remote, Type: "m.room.message", Timestamp: ts})
					r.Host.Add(matrix.Event{Room: room, Sender: memrig.Remote, Type: "org.example.state", StateKey: new(""), Timestamp: ts})
					if len(tc.want) > 0 && tc.want[0] <= ts && ts <= tc.want[len(tc.want)-1] {
						want[room] = append(want[room], e)
					}
				}
				r.Host.SetMembership(room, memrig.Alice, memrig.Remote, then)
			}
			tc.w.Requester, tc.w.Sender = memrig.Alice, memrig.Remote
			decisions, err := r.Redaction.DryRunSweep(t.Context(), tc.w)
			r.Must(err)
			id := start(t, r, tc.w)
			r.Settle()
			wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: 3 * len(tc.want)})
			planned := map[matrix.RoomID][]matrix.Event{}
			for _, d := range decisions {
				if d.Skip == "" {
					planned[d.Room] = append(planned[d.Room], matrix.Event{ID: d.Event})
				}
			}
			for room, events := range want {
				r.WantRedacted(room, events...)
				r.WantRedacted(room, planned[room]...)
			}
		})
	}
}

func TestADurableSweepKeepsToTheRoomsThatItNames(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		named, other := r.Room(memrig.Alice, memrig.Remote), r.Room(memrig.Alice, memrig.Remote)
		events := spam(r, named, memrig.Remote, 2)
		spam(r, other, memrig.Remote, 2)
		id, none := start(t, r, redaction.Sweep{Sender: memrig.Remote, Rooms: []matrix.RoomID{named, "!unknown", named}}), start(t, r, redaction.Sweep{Sender: memrig.Carol})
		r.Settle()
		wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: 2})
		wantReport(t, r, none, redaction.SweepReport{Status: "complete"})
		r.WantRedacted(named, events...)
		r.WantRedacted(other)
	})
}

func TestARefusedSweepStoresNothing(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		r.Config.Redaction.RoomsOf = nil
		r.Restart()
		rooms := []matrix.RoomID{r.Room(memrig.Alice)}
		for _, w := range []redaction.Sweep{
			{Requester: memrig.Alice, Sender: "bob", Rooms: rooms},
			{Requester: memrig.Remote, Sender: memrig.Bob, Rooms: rooms},
			{Requester: memrig.Alice, Sender: memrig.Bob, Rooms: append(rooms, "#alias:example.org")},
			{Requester: memrig.Alice, Sender: memrig.Bob, Rooms: rooms, Limit: -1},
			{Requester: memrig.Alice, Sender: memrig.Bob},
		} {
			_, err := r.Redaction.StartSweep(t.Context(), w)
			wantCode(t, err, "M_INVALID_PARAM")
		}
		useMeter(r) // whose store keeps no reports
		_, err := r.Redaction.StartSweep(t.Context(), redaction.Sweep{Requester: memrig.Alice, Sender: memrig.Bob, Rooms: rooms})
		if jobs := r.Jobs(queue.Filter{}); !errors.Is(err, errors.ErrUnsupported) || len(jobs) > 0 {
			t.Errorf("got %v, and the jobs %v", err, jobs)
		}
	})
}

// A forgetful store loses one write: the nth of its jobs and reports.
type forgetful struct {
	*memstore.Store
	n int
}

func (s *forgetful) loses() bool { s.n--; return s.n == 0 }

func (s *forgetful) SaveJob(ctx context.Context, job queue.Job) error {
	if s.loses() {
		return queue.ErrLeaseLost // the worker is as good as dead
	}
	return s.Store.SaveJob(ctx, job)
}

func (s *forgetful) SaveReport(ctx context.Context, id string, parts map[string][]byte, expires time.Time) error {
	if s.loses() {
		return errDown
	}
	return s.Store.SaveReport(ctx, id, parts, expires)
}

func TestALostWriteChangesNeitherWhatGoesNorTheReport(t *testing.T) {
	for n, lost := 1, true; lost; n++ {
		memrig.Case(t, fmt.Sprint("write ", n), func(t *testing.T, r *memrig.Rig) {
			store := &forgetful{Store: r.Store}
			r.Config.Store = store
			host, room := sweeps(r), r.Room(memrig.Alice, memrig.Remote)
			events := spam(r, room, memrig.Remote, 20)
			refuseTo(host, matrix.Errorf(403, "M_FORBIDDEN", "held"), events[0])
			id := start(t, r, redaction.Sweep{Sender: memrig.Remote, Limit: 10})
			store.n, lost = n, false
			r.Settle()
			lost = store.n <= 0
			r.WantRedacted(room, events[1:10]...)
			wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: 9, Failed: failures{events[0].ID: "M_FORBIDDEN: held"}})
		})
	}
}

func TestAnEventThatKeepsFailingHoldsUpNoOtherAndIsReported(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		host, room := sweeps(r), r.Room(memrig.Alice, memrig.Remote)
		events := spam(r, room, memrig.Remote, 12)
		refuseTo(host, errDown, events[0])
		id := start(t, r, redaction.Sweep{Sender: memrig.Remote})
		r.Drain()
		r.WantRedacted(room, events[1:]...)
		wantReport(t, r, id, redaction.SweepReport{Status: "active", Redacted: 11})
		r.Settle()
		wantReport(t, r, id, redaction.SweepReport{Status: "failed", Redacted: 11, Failed: failures{events[0].ID: "given-up"}})

		host.refuse = nil
		_, err := r.Queue.Retry(t.Context(), r.Jobs(queue.Filter{})[0].ID)
		r.Must(err)
		r.Settle()
		wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: 12})
		time.Sleep(7 * 24 * time.Hour)
		if parts, _ := r.Store.Report(t.Context(), id); len(parts) > 0 {
			t.Errorf("%d parts of the report outlive it", len(parts))
		}
	})
}

func TestASweepWhoseListingBreaksFailsAndReportsWhatItDid(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		r.Config.Redaction.EventsBy = func(ctx context.Context, room matrix.RoomID, user matrix.UserID, from string, limit int) ([]matrix.EventID, string, error) {
			if from != "" {
				return nil, "", errDown
			}
			return r.Host.EventsBy(ctx, room, user, from, limit)
		}
		r.Restart()
		spam(r, r.Room(memrig.Alice, memrig.Remote), memrig.Remote, 12)
		id := start(t, r, redaction.Sweep{Sender: memrig.Remote})
		r.Settle()
		wantReport(t, r, id, redaction.SweepReport{Status: "failed", Redacted: 4})
	})
}

func TestAReportExpiresOnlyOnceItsSweepHasEnded(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Redaction.ReportTTL = time.Hour
		sweeps(r)
		spam(r, r.Room(memrig.Alice, memrig.Remote), memrig.Remote, 6)
		id := start(t, r, redaction.Sweep{Sender: memrig.Remote})
		time.Sleep(48 * time.Hour)
		wantReport(t, r, id, redaction.SweepReport{Status: "scheduled"})
		r.Settle()
		time.Sleep(time.Hour - time.Second)
		wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: 6})

		r.Config.ServerName = "another.example"
		r.Restart()
		_, err := r.Redaction.SweepStatus(t.Context(), id)
		wantCode(t, err, "M_NOT_FOUND")
		r.Config.ServerName = "example.org"
		r.Restart()

		time.Sleep(time.Second)
		for _, id := range []string{id, "unknown", "", "\x00\xff"} {
			_, err := r.Redaction.SweepStatus(t.Context(), id)
			wantCode(t, err, "M_NOT_FOUND")
		}
	})
}

func TestADeactivationThatFollowsAtOnceLosesNoRedaction(t *testing.T) {
	for _, leaver := range []matrix.UserID{memrig.Bob, memrig.Alice} {
		memrig.Case(t, string(leaver), func(t *testing.T, r *memrig.Rig) {
			sweeps(r)
			// Only the leaver can redact: the sender where the administrator is not,
			// or the administrator where the sender is banned.
			events := map[matrix.RoomID][]matrix.Event{}
			for range 3 {
				room := r.Room(leaver, memrig.Bob)
				if events[room] = spam(r, room, memrig.Bob, 30); leaver == memrig.Alice {
					r.Host.SetMembership(room, memrig.Alice, memrig.Bob, matrix.Ban)
				}
			}
			id := start(t, r, redaction.Sweep{Sender: memrig.Bob, AsSender: true})
			pending := func(want bool) {
				for room := range events {
					for user, want := range map[matrix.UserID]bool{leaver: want, "": want, memrig.Carol: false} {
						if got, err := r.Redaction.Pending(t.Context(), user, room); err != nil || got != want {
							t.Errorf("Pending(%q, %s) = %v, %v", user, room, got, err)
						}
					}
				}
			}
			pending(true)
			_, err := r.Deactivation.Deactivate(t.Context(), leaver, deactivation.Request{})
			r.Must(err)
			r.Settle()
			pending(false)
			wantReport(t, r, id, redaction.SweepReport{Status: "complete", Redacted: 90})
			for room, want := range events {
				if r.WantRedacted(room, want...); r.Member(room, leaver).Membership() != matrix.Leave {
					t.Errorf("%s is still in %s", leaver, room)
				}
			}
		})
	}
}

func TestALongSweepHoldsUpNobody(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		sweeps(r)
		for range 20 {
			spam(r, r.Room(memrig.Alice, memrig.Bob), memrig.Bob, 40)
		}
		start(t, r, redaction.Sweep{Sender: memrig.Bob})
		r.Step()
		short := thread(r, 3)
		redact(r, memrig.Alice, short[0], withAll).OK()
		for range 6 {
			time.Sleep(time.Millisecond)
			r.Step()
		}
		r.WantRedacted(short[0].Room, short...)
	})
}
