package model

import (
	"context"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
)

const purgeAfter = 30 * time.Second

// abandon has everyone leave a room and forget it. The fault awaits one of them.
func (w *world) abandon(a action, room matrix.RoomID) {
	for _, u := range w.users {
		past := w.memberEvents(u, room)
		if len(past) > 0 && past[len(past)-1].enters() {
			w.logf("%s leaves %s: %s", u.id, room, w.host.SetMembership(room, u.id, u.id, matrix.Leave).ID)
		}
	}
	for i, u := range w.users {
		if i == a.User {
			w.forget(a, u, room)
		} else if a.Kind%10 != i {
			w.forget(action{Verb: forget, Process: a.Process}, u, room)
		}
	}
}

// Purge judges a deletion at the moment when the host agrees to it.
func (s seams) Purge(c ctx, room matrix.RoomID, seen []matrix.EventID) error {
	w := s.w
	return s.do(c, "Purge", func(c ctx) error {
		if err := w.host.PurgeRoom(c, room, seen); err != nil {
			w.logf("  the host refuses to purge %s: %v", room, err)
			// The host's check is for the race that lethe cannot close, and no other.
			overtook := slices.ContainsFunc(w.users, func(u *user) bool { return w.lastEntry(u, room) > taskOf(c).claim.at })
			w.require(overtook, "only the host's check saved %s, which nobody entered during the attempt", room)
			w.seen["a purge that a member's return overtook"]++
			return err
		}
		if w.logf("  %s is purged", room); !w.purged[room] {
			w.purged[room] = true
			w.overtaken[room] = slices.ContainsFunc(w.tasks, func(t *task) bool { return t != taskOf(c) })
			w.seen["a purge"]++
			w.judgePurge(taskOf(c), room)
		}
		return nil
	})
}

func (w *world) judgePurge(t *task, room matrix.RoomID) {
	for _, u := range w.users {
		past, entered := w.memberEvents(u, room), w.lastEntry(u, room)
		if entered == 0 {
			continue
		}
		last := past[len(past)-1]
		w.require(!last.enters(), "%s is purged, and %s has the membership %s", room, u.id, last.Content)
		forgot := w.AutoForget ||
			slices.ContainsFunc(u.forgets[room], func(s *span) bool { return !s.refused() && s.ended > entered }) ||
			slices.ContainsFunc(u.closings, func(c *closing) bool { return !c.refused() && c.undone.ended > min(entered, t.claim.at) })
		w.require(forgot, "%s is purged, and %s remembers it", room, u.id)
		for _, e := range past {
			w.require(!e.enters() || time.Since(e.at) >= purgeAfter, "%s is purged only %v after %s entered", room, time.Since(e.at), u.id)
		}
	}
}

// judgePurges checks that no abandoned room is left, and nothing of a purged one.
func (w *world) judgePurges(fates []fate) {
	for _, room := range w.rooms {
		abandoned := w.purging()
		for i, u := range w.users {
			must, _ := w.forgets(u, fates[i], room)
			abandoned = abandoned && (must || fates[i].closed || w.lastEntry(u, room) == 0)
		}
		w.require(!abandoned || w.purged[room], "%s is abandoned, and not purged", room)
	}
	for _, e := range w.messages {
		// A task that the purge overtook may store its orders afterwards, and a plain
		// store cannot delete any.
		if w.purged[e.Room] && !w.overtaken[e.Room] && !w.PlainStore {
			orders, err := w.store.Orders(context.Background(), e.Room, e.ID)
			w.require(err == nil && len(orders) == 0, "%s is purged, and %d orders on %s stay; error: %v", e.Room, len(orders), e.ID, err)
		}
	}
}

// purging is off for two instances, since the model gives them one host.
func (w *world) purging() bool { return w.Purge && w.Layout != twoInstances }
