package redaction

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/lethe/lethe/internal/marker"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/strip"
	"github.com/lethe/lethe/matrix"
)

// A Sweep asks for the events of one sender to be redacted, newest first,
// soft-failed ones included (MSC4194).
//
// A sweep never takes a redaction, an event that is already redacted, or room
// state. It does take the sender's own member events, if they hold something to
// remove, such as a display name, except a restricted join in room version 8. It
// follows no relations, so nobody else's event goes.
type Sweep struct {
	Requester matrix.UserID // the local user who asks, and who sends the redactions
	Sender    matrix.UserID // whose events go; local or remote

	// Rooms is where to look. [Service.Sweep] takes exactly one room. For
	// [Service.StartSweep] and [Service.DryRunSweep], an empty list means every
	// room that [Config.RoomsOf] yields.
	Rooms []matrix.RoomID

	Reason string // goes on every redaction

	// Limit is the most events to take in each room; default 1000. Events that a
	// sweep never takes do not count.
	Limit int

	// After and Before, unless zero, bound the events' timestamps, inclusively.
	After, Before time.Time

	// AsSender sends the redactions in the name of Sender, if that user is local.
	// Where the room or the host refuses that, Requester sends them. Set it only
	// for a server administrator, since it acts in another user's name.
	// [Service.Sweep] ignores it.
	AsSender bool
}

// A SweepReport says how far a [Sweep] has got.
type SweepReport struct {
	// Status is "scheduled", "active", "complete" or "failed". A sweep is
	// complete once it has been through every room, even if Failed is not empty.
	// It has failed if the job for a room was given up or discarded.
	Status string

	Redacted   int // how many events were redacted
	SoftFailed int // how many of those were soft-failed

	// More, which only [Service.Sweep] sets, says that another call would find
	// more to redact. More is true only if Redacted is positive, so a loop on More
	// ends.
	More bool

	// Failed gives the reason for each event that should have been redacted and
	// was not: a [Skip], or the host's refusal as a client may read it.
	Failed map[matrix.EventID]string
}

// A choice is a valid Sweep as it applies to each room, and as a job stores it.
type choice struct {
	Sender   matrix.UserID   `json:"sender"`
	Actors   []matrix.UserID `json:"actors"` // who may send, in order of preference
	Reason   string          `json:"reason,omitempty"`
	Limit    int             `json:"limit"`
	Earliest int64           `json:"earliest"`
	Latest   int64           `json:"latest"`
}

// CanSweep reports whether [Config.EventsBy] is set. Without it, every call
// about a [Sweep] is refused with 404 M_UNRECOGNIZED.
func (s *Service) CanSweep() bool { return s.cfg.EventsBy != nil }

func errCannotSweep() error {
	return matrix.Errorf(404, "M_UNRECOGNIZED", "this server cannot redact by sender")
}

func (s *Service) choiceOf(w Sweep) (choice, error) {
	if !s.CanSweep() {
		return choice{}, errCannotSweep()
	}
	err := cmp.Or(w.Requester.Validate(), w.Sender.Validate())
	for _, room := range w.Rooms {
		err = cmp.Or(err, room.Validate())
	}
	switch {
	case err != nil:
		return choice{}, err
	case w.Limit < 0:
		return choice{}, matrix.Errorf(400, "M_INVALID_PARAM", "the limit must not be negative")
	case !s.ours(w.Requester):
		return choice{}, matrix.Errorf(400, "M_INVALID_PARAM", "the requester must be a local user")
	}
	c := choice{
		Sender: w.Sender, Actors: []matrix.UserID{w.Requester}, Reason: w.Reason,
		Limit: cmp.Or(w.Limit, 1000), Earliest: math.MinInt64, Latest: math.MaxInt64,
	}
	local := w.Sender.Server() == w.Requester.Server() || s.cfg.ServerName != "" && s.ours(w.Sender)
	if w.AsSender && local && w.Sender != w.Requester {
		c.Actors = []matrix.UserID{w.Sender, w.Requester}
	}
	if !w.After.IsZero() {
		c.Earliest = w.After.UnixMilli()
	}
	if !w.Before.IsZero() {
		c.Latest = w.Before.UnixMilli()
	}
	return c, nil
}

// roomsOf returns the rooms of a valid sweep, each once.
func (s *Service) roomsOf(ctx context.Context, w Sweep) ([]matrix.RoomID, error) {
	rooms := slices.Clone(w.Rooms)
	if len(rooms) > 0 {
		return distinct(rooms), nil
	}
	if s.cfg.RoomsOf == nil {
		return nil, matrix.Errorf(400, "M_INVALID_PARAM", "this server cannot list a user's rooms, so the request must name them")
	}
	for room, err := range s.cfg.RoomsOf(ctx, w.Sender) {
		if err != nil {
			return nil, fmt.Errorf("redaction: listing the sender's rooms: %w", err)
		}
		rooms = append(rooms, room)
	}
	return distinct(rooms), nil
}

// checkSwept says whether a sweep takes one of its sender's events. Permission is a
// separate question.
func checkSwept(version matrix.RoomVersion, e matrix.Event) Skip {
	switch {
	case e.Redacted:
		return SkipRedacted
	case e.Type == matrix.TypeRedaction:
		return SkipProtected
	case e.StateKey != nil && (e.Type != matrix.TypeMember || *e.StateKey != string(e.Sender) || !holdsWords(version, e)):
		return SkipState
	case strip.BreaksJoin(version, e): // a server that joins later would reject the ban too
		return SkipProtected
	}
	return ""
}

// holdsWords reports whether redacting a member event would remove anything
// that its sender wrote.
func holdsWords(version matrix.RoomVersion, member matrix.Event) bool {
	for key, value := range rawjson.Value(member.Content).Members() {
		switch key {
		case "displayname", "avatar_url", "reason": // some servers always write these
			if value.IsNull() || string(value) == `""` {
				continue
			}
		case "join_authorised_via_users_server": // a server wrote it
			if matrix.UserID(value.Text()).Validate() == nil {
				continue
			}
		}
		if !marker.Is(key, value) && !strip.Keeps(&version, []byte(matrix.TypeMember), key) {
			return true
		}
	}
	return false
}

// A cursor is a place in the listing of a sender's events in one room.
type cursor struct {
	From string `json:"from,omitempty"`
	End  bool   `json:"end,omitempty"`
}

// nextPage lists up to n more events and moves the cursor past them.
func (s *Service) nextPage(ctx context.Context, room matrix.RoomID, c choice, at *cursor, n int) ([]matrix.EventID, error) {
	ids, next, err := s.cfg.EventsBy(ctx, room, c.Sender, at.From, n)
	if err == nil && next != "" && next == at.From {
		err = errors.New("the host returned the cursor that it was given")
	}
	if err != nil {
		return nil, fmt.Errorf("redaction: listing the sender's events: %w", err)
	}
	*at = cursor{From: next, End: next == ""}
	return ids, nil
}

// sentEvents loads listed events, in their order and each once. It does not
// trust the listing: an event of another sender or room is left out, as is one
// outside the sweep's range of time.
func (s *Service) sentEvents(ctx context.Context, room matrix.RoomID, c choice, ids []matrix.EventID) ([]matrix.Event, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	byID, err := s.events(ctx, room, ids)
	events := make([]matrix.Event, 0, len(byID))
	for _, id := range ids {
		if e, ok := byID[id]; ok && e.Sender == c.Sender && e.Room == room && c.Earliest <= e.Timestamp && e.Timestamp <= c.Latest {
			events = append(events, e)
		}
		delete(byID, id)
	}
	return events, err
}

// DryRunSweep returns what [Service.StartSweep] would decide now, and changes
// nothing. It gives one decision for each of the sender's events between w.After
// and w.Before, room by room and newest first, and stops in each room at w.Limit.
// It refuses the requests that StartSweep refuses.
func (s *Service) DryRunSweep(ctx context.Context, w Sweep) ([]Decision, error) {
	c, err := s.choiceOf(w)
	if err != nil {
		return nil, err
	}
	rooms, err := s.roomsOf(ctx, w)
	if err != nil {
		return nil, err
	}
	var decisions []Decision
	for _, room := range rooms {
		if decisions, err = s.dryRunRoom(ctx, room, c, decisions); err != nil {
			return nil, err
		}
	}
	return decisions, nil
}

func (s *Service) dryRunRoom(ctx context.Context, room matrix.RoomID, c choice, decisions []Decision) ([]Decision, error) {
	actors, err := s.redactors(ctx, room, c.Actors...)
	if err != nil {
		return nil, err
	}
	for at, taken := (cursor{}), 0; !at.End && taken < c.Limit; {
		ids, err := s.nextPage(ctx, room, c, &at, s.cfg.Batch)
		if err != nil {
			return nil, err
		}
		events, err := s.sentEvents(ctx, room, c, ids)
		if err != nil {
			return nil, err
		}
		for i := 0; i < len(events) && taken < c.Limit; i++ {
			skip := checkSwept(actors[0].version, events[i])
			if skip == "" {
				taken++
				if skip, err = s.permitAny(ctx, actors, events[i]); err != nil {
					return nil, err
				}
			}
			decisions = append(decisions, Decision{Room: room, Event: events[i].ID, Skip: skip})
		}
	}
	return decisions, nil
}

// permitAny returns no Skip if one of the actors may redact e, and otherwise
// that of the last.
func (s *Service) permitAny(ctx context.Context, actors []redactor, e matrix.Event) (skip Skip, err error) {
	for _, r := range actors {
		if skip, err = s.permit(ctx, r, e); skip == "" {
			break
		}
	}
	return skip, err
}
