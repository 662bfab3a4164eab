package erasure

import (
	"cmp"
	"slices"

	"github.com/lethe/lethe/internal/history"
	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

// CouldSee reports whether a user could see e, as a member, when the host's
// position was at. It takes that user's member events and the room's history
// visibility events, in any order; an event without a Position counts for
// nothing.
//
// A user who was joined at that position also sees later events, such as the
// erased user's leave. See
// https://spec.matrix.org/latest/client-server-api/#room-history-visibility.
func CouldSee(e matrix.Event, at int64, memberships, visibilities []matrix.Event) bool {
	var members roll
	for _, m := range memberships {
		members.add("", m)
	}
	return newSight(members, visibilities).couldSee(e, at)
}

// A sight is what some users could see of one room between them. A server can
// have thousands of users there, so each question is a binary search.
type sight struct {
	joined, invited tally // how many of the users were so
	joins, own      tally // how many joins, and member events, they have had
	onlyInvited     tally // 1 while the history visibility is "invited"
	onlyJoined      tally // 1 while it is "joined"
}

// A roll is what a sight needs of some users' member events.
type roll []change

type change struct {
	position        int64
	user            string
	joined, invited bool
}

func (r *roll) add(user string, e matrix.Event) {
	if now := e.Membership(); e.Position > 0 {
		*r = seq.Push(*r, change{e.Position, user, now == matrix.Join, now == matrix.Invite})
	}
}

func newSight(members roll, visibilities []matrix.Event) *sight {
	slices.SortFunc(members, func(a, b change) int { return cmp.Compare(a.position, b.position) })
	n := len(members)
	s := sight{joined: make(tally, 0, n), joins: make(tally, 0, n), own: make(tally, 0, n)}
	last := make(map[string]*change, n)
	for i, now := range members {
		before := cmp.Or(last[now.user], &change{})
		if before.position == now.position {
			continue
		}
		s.joined.add(now.position, now.joined, before.joined)
		s.invited.add(now.position, now.invited, before.invited)
		s.joins.add(now.position, now.joined, false)
		s.own.add(now.position, true, false)
		last[now.user] = &members[i]
	}
	var before string
	for _, e := range inOrder(visibilities) {
		now := history.Visibility(*e)
		s.onlyInvited.add(e.Position, now == "invited", before == "invited")
		s.onlyJoined.add(e.Position, now == "joined", before == "joined")
		before = now
	}
	return &s
}

func (s *sight) tallies() []tally {
	return []tally{s.joined, s.invited, s.joins, s.own, s.onlyInvited, s.onlyJoined}
}

// couldSee reads nothing above the position at.
func (s *sight) couldSee(e matrix.Event, at int64) bool {
	before := e.Position - 1
	switch {
	case e.Position <= 0:
		return false
	case e.Position > at:
		return s.joined.at(at) > 0
	case s.joined.at(before) > 0 || s.own.at(e.Position) > s.own.at(before):
		return true // joined, or e is the user's own member event
	case s.onlyInvited.at(before) > 0 && s.invited.at(before) > 0:
		return true
	}
	// Whatever the setting, a newcomer is shown the room's state.
	shared := s.onlyInvited.at(before)+s.onlyJoined.at(before) == 0 || e.StateKey != nil
	return shared && s.joins.at(at) > s.joins.at(e.Position)
}

// inOrder returns the events that have a position, oldest first and each once.
func inOrder(events []matrix.Event) []*matrix.Event {
	placed := make([]*matrix.Event, 0, len(events))
	for i := range events {
		if events[i].Position > 0 {
			placed = append(placed, &events[i])
		}
	}
	slices.SortStableFunc(placed, func(a, b *matrix.Event) int { return cmp.Compare(a.Position, b.Position) })
	return slices.CompactFunc(placed, func(a, b *matrix.Event) bool { return a.Position == b.Position })
}

// A tally is a count that changes at some positions.
type tally []step

type step struct{ position, count int64 }

// add notes that something starts or stops counting, at a position that is not
// below any before.
func (t *tally) add(position int64, now, before bool) {
	if now == before {
		return
	}
	next := step{position, 1}
	if before {
		next.count = -1
	}
	if n := len(*t); n > 0 {
		next.count += (*t)[n-1].count
	}
	*t = append(*t, next)
}

// at returns the count once the event at a position has taken effect.
func (t tally) at(position int64) int64 {
	after, _ := slices.BinarySearchFunc(t, position, func(s step, position int64) int {
		return cmp.Or(cmp.Compare(s.position, position), -1)
	})
	if after == 0 {
		return 0
	}
	return t[after-1].count
}
