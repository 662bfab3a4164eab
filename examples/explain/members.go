package main

import (
	"cmp"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
)

func members(a archive, _ options, r report) error {
	type member struct {
		room matrix.RoomID
		user string
	}
	// Without an entry the previous membership is unknown, not "leave": a file
	// is seldom a room's whole history.
	latest := map[member]matrix.Membership{}

	// A transaction that was sent twice must not turn a join into a change of
	// profile. Made-up events may share an ID, so that alone is no repeat.
	type identity struct {
		member
		id                matrix.EventID
		sender            matrix.UserID
		time              int64
		content, previous string
	}
	answered := map[identity]membership.Change{}

	for _, e := range a.history {
		if e.Type != matrix.TypeMember {
			continue
		}
		who := member{room: e.Room}
		if e.StateKey != nil {
			who.user = *e.StateKey
		}
		key := identity{who, e.ID, e.Sender, e.time, string(e.Content), string(e.PrevContent)}
		change, repeated := answered[key]
		if !repeated || e.ID == "" {
			stated := matrix.Membership(rawjson.Value(e.PrevContent).Get("membership").Text())
			change = membership.Classify(e.Event, cmp.Or(stated, latest[who]))
			answered[key], latest[who] = change, cmp.Or(e.Membership(), latest[who])
		}
		if e.background {
			continue
		}
		r.row(string(e.ID), string(change), who.user, string(e.Sender))
		if change == membership.Invalid {
			r.note("%s has no state key, or the unknown membership %q", field(string(e.ID)), e.Membership())
		}
	}
	return nil
}
