package sqlstore_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// From version 2 on, a dump is shared with a second server, which has the
// features that came with that version. These values are as frozen as the files.
const (
	secondServer matrix.ServerName = "second.example"

	moderator matrix.UserID = "@moderator:second.example"
	erin      matrix.UserID = "@erin:second.example"  // is being deactivated
	frank     matrix.UserID = "@frank:second.example" // abandons rooms
	spammer   matrix.UserID = "@spammer:remote.example"

	spam, sweepLimit = 7, 6
)

// The rooms of the second server, in the order of their making.
const (
	hiddenRoom   = iota // a thread that is hidden, and not yet redacted
	spammedRoom         // a sweep is under way
	erinsOldRoom        // she left it, and it is still to be reviewed
	invitingRoom        // the moderator has invited her since
	begunRoom           // the host has failed to purge it
	waitingRoom         // its delay is running
	secondRooms         // one more is purged, and so is not in the dump
)

// secondConfig turns on every feature that has jobs or rows of its own.
func secondConfig(store sqlrig.Store, host *lethetest.Host) lethe.Config {
	cfg := sqlrig.Config(store, host)
	cfg.ServerName = secondServer
	r, m, d := cfg.Redaction, cfg.Membership, cfg.Deactivation
	r.Hide, r.Batch, r.EventsBy, r.RoomsOf = true, 2, host.EventsBy, host.RoomsOf
	m.Purge, m.PurgeAfter = host.PurgeRoom, time.Minute
	d.Batch, d.Uploads, d.DeleteUpload = 2, host.Uploads, host.DeleteUpload
	return cfg
}

// interruptSecondServer returns the second server, with its work half done.
func interruptSecondServer(t *testing.T, store *cuedStore) *stage {
	s := &stage{Host: lethetest.NewHost(secondServer), t: t, store: store}
	busy, purgeable := errors.New("the host is busy"), false
	cfg := secondConfig(store, s.Host)
	cfg.Deactivation.OnFinished = func(context.Context, deactivation.Progress) error { return busy }
	cfg.Deactivation.DeleteUpload = func(context.Context, matrix.UserID, string) error { return busy }
	cfg.Membership.OnPurged = func(context.Context, matrix.RoomID, []matrix.UserID) error { return busy }
	cfg.Membership.Purge = func(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
		if !purgeable {
			return busy
		}
		return s.PurgeRoom(ctx, room, seen)
	}
	cfg.Queue.MinBackoff, cfg.Queue.MaxBackoff = 24*time.Hour, 24*time.Hour
	s.lethe, store.dead = sqlrig.Lethe(t, cfg), false
	ctx := t.Context()

	s.redactThread(moderator, "$hidden", 1)

	room := s.room(moderator)
	s.SetMembership(room, spammer, spammer, matrix.Join)
	for range spam {
		sqlrig.Message(s.Host, room, spammer, "spam")
	}
	sweep := redaction.Sweep{Requester: moderator, Sender: spammer, Reason: dumpedReason, Limit: sweepLimit}
	sqlrig.Check(t, only(s.lethe.Redaction.StartSweep(ctx, sweep)))
	s.step("redaction.sweep")
	s.step("redaction.sweep")

	s.SetMembership(s.room(erin), erin, erin, matrix.Leave)
	s.SetAccount(erin, lethetest.Account{Uploads: map[string]string{"a": "1", "b": "2", "c": "3"}})
	sqlrig.Check(t, only(s.lethe.Deactivation.Deactivate(ctx, erin, deactivation.Request{Erase: true})))
	for _, kind := range []string{"account", "rooms", "uploads", "delete", "finish"} {
		s.step("deactivation." + kind)
	}
	sqlrig.Check(t, s.lethe.OnEvent(ctx, s.SetMembership(s.room(moderator), moderator, erin, matrix.Invite)))

	forget := func(room matrix.RoomID) {
		s.SetMembership(room, frank, frank, matrix.Leave)
		sqlrig.Check(t, s.lethe.Membership.Forget(ctx, frank, room))
	}
	purge := func(room matrix.RoomID) {
		forget(room)
		time.Sleep(cfg.Membership.PurgeAfter)
		s.step("membership.purge")
		s.step("membership.purge")
	}
	purge(s.room(frank))
	room = s.room(frank)
	s.SetMembership(room, frank, frank, matrix.Leave)
	purgeable = true
	purge(s.room(frank))
	s.step("membership.purged")
	sqlrig.Check(t, s.lethe.Membership.Forget(ctx, frank, room))
	return s
}

// finishSecondServer finishes the second server's work in a restored database.
func finishSecondServer(first *restored, name string) {
	t, ctx := first.t, first.t.Context()
	r := &restored{t: t, store: first.store, host: lethetest.NewHost(secondServer)}
	r.loadEvents(name + ".second.events.jsonl")
	equal(t, "the second server's rooms", len(r.rooms), secondRooms)
	r.host.SetAccount(erin, lethetest.Account{Locked: true, Uploads: map[string]string{"a": "1", "b": "2", "c": "3"}})

	var finished []matrix.UserID
	purged := map[matrix.RoomID][]matrix.UserID{}
	cfg := secondConfig(r.store, r.host)
	cfg.Deactivation.OnFinished = func(_ context.Context, p deactivation.Progress) error {
		finished = append(finished, p.User)
		return nil
	}
	cfg.Membership.OnPurged = func(_ context.Context, room matrix.RoomID, members []matrix.UserID) error {
		purged[room] = members
		return nil
	}
	r.Lethe = sqlrig.Lethe(t, cfg)
	equal(t, "the second server's kinds of pending work", r.pendingKinds(), []string{
		"deactivation.delete", "deactivation.entered", "deactivation.finish", "deactivation.review", "deactivation.rooms",
		"deactivation.uploads", "membership.purge", "membership.purged", "redaction.report", "redaction.scan", "redaction.sweep",
	})
	thread := r.host.Timeline(r.rooms[hiddenRoom])
	hidden, err := r.Redaction.Hidden(ctx, slices.DeleteFunc(thread, func(e matrix.Event) bool { return e.Type != "m.room.message" || e.Redacted }))
	sqlrig.Check(t, err)
	equal(t, "which of the bystander and the reply is hidden", hidden, []bool{false, true})
	sweep := r.jobs(queue.Filter{Kind: "redaction.sweep"})[0].Item

	r.work()
	equal(t, "the second server's jobs", r.jobs(queue.Filter{}), nil)
	equal(t, "the messages left beside the thread", len(sqlrig.Readable(r.host, r.rooms[hiddenRoom])), 1)
	equal(t, "the spam left beyond the limit", len(sqlrig.Readable(r.host, r.rooms[spammedRoom])), spam-sweepLimit)
	report, err := r.Redaction.SweepStatus(ctx, sweep)
	sqlrig.Check(t, err)
	equal(t, "the sweep's report", report, redaction.SweepReport{Status: "complete", Redacted: sweepLimit, Failed: map[matrix.EventID]string{}})

	account, _ := r.host.Account(erin)
	equal(t, "Erin's uploads", slices.Collect(maps.Keys(account.Uploads)), nil)
	equal(t, "the finished deactivations", finished, []matrix.UserID{erin})
	invited := r.host.Timeline(r.rooms[invitingRoom])
	equal(t, "the answer to the invite", invited[len(invited)-1].Membership(), matrix.Leave)
	equal(t, "the purged rooms", purged, map[matrix.RoomID][]matrix.UserID{
		r.rooms[erinsOldRoom]: {erin}, r.rooms[begunRoom]: {frank}, r.rooms[waitingRoom]: {frank}, "!room7:second.example": {frank},
	})
	for _, room := range r.rooms {
		equal(t, "whether the host has dropped "+string(room), len(r.host.Timeline(room)) == 0, purged[room] != nil)
	}
}
