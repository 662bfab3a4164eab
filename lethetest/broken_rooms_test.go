package lethetest_test

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// A brokenHost makes the one mistake that it names.
type brokenHost struct {
	*lethetest.Host
	mistake string
	stored  map[matrix.EventID]time.Time
	refused map[string]error // by key
}

// onHost adapts a suite that takes a host and its fixture.
func onHost(suite func(testing.TB, brokenHost, lethetest.Fixture)) func(testing.TB, string) {
	return func(t testing.TB, mistake string) {
		h := brokenHost{lethetest.NewHost("example.org"), mistake, map[matrix.EventID]time.Time{}, map[string]error{}}
		h.Subscribe(func(_ context.Context, e matrix.Event) error {
			h.stored[e.ID] = time.Now()
			return nil
		})
		suite(t, h, fixtureOf(h.Host, "10"))
	}
}

func TestRedactionHostSuiteCatches(t *testing.T) {
	catches(t, "redaction.Host", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestRedactionHost(t, h, f) }),
		flaw{"lists 20 children", "Children yields every child"},
		flaw{"loses a child between pages", "Children yields every child"},
		flaw{"lists only relation types that it knows", "Children yields relations of every type"},
		flaw{"lists no state events as children", "Children yields relations of every type"},
		flaw{"lists no children of a redacted parent", "Children goes on yielding"},
		flaw{"indexes within the lag", ""},
		flaw{"indexes later than the lag", "Children yields relations of every type"},
		flaw{"never sets Redacted", "once Send returns, Events says that the target is redacted, and no other\nafter Send, Events still reports $"},
		flaw{"reports the room asked for", "an event has the room that it is in"},
		flaw{"drops NUL", "Events returns messages and state"},
		flaw{"fails on an unknown event", "Events takes any number"},
		flaw{"answers in reverse", "what the room's rules refuse"},
		flaw{"reports a refusal as passing", "what the room's rules refuse"},
		flaw{"fails the batch for one item", "what the room's rules refuse"},
		flaw{"remembers a refused key", "a key that was refused"},
		flaw{"sends other content", "Send takes a batch"},
		flaw{"has the wrong room version", "State has the room's version"},
	)
}

func TestMembershipHostSuiteCatches(t *testing.T) {
	catches(t, "membership.Host", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestMembershipHost(t, h, f) }),
		flaw{"knows no knocks", "State shows each change"},
		flaw{"knows no knocks", "History has a user's past"},
		flaw{"knows no remote invites", "State shows an invite to a room on another"},
		flaw{"knows no remote invites", "History has an invite to a room on another"},
		flaw{"has only current state as history", "History has a user's past"},
		flaw{"lists 100 past events", "History yields every event"},
		flaw{"ignores Server", "History by Server"},
		flaw{"goes on after the caller stops", "History yields every event"},
		flaw{"fails on an unknown room", "an unknown room is the zero State"},
	)
}

func TestErasureHostSuiteCatches(t *testing.T) {
	catches(t, "erasure.Host", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestErasureHost(t, h, f) }),
		flaw{"sets no positions", "positions rise"},
		flaw{"counts positions in each room", "positions rise"},
		flaw{"reports the next position", "positions rise"},
		flaw{"sets no positions in history", "History has past visibility"},
		flaw{"has only current state as history", "History has past visibility"},
	)
}

func TestDeactivationHostSuiteCatches(t *testing.T) {
	catches(t, "deactivation.Host", onHost(func(t testing.TB, h brokenHost, f lethetest.Fixture) { lethetest.TestDeactivationHost(t, h, f) }),
		flaw{"knows no knocks", "Rooms yields joins, invites and knocks"},
		flaw{"lists no invites", "Rooms yields joins, invites and knocks"},
		flaw{"knows no remote invites", "Rooms yields an invite to a room on another"},
		flaw{"lists 20 rooms", "Rooms yields every room"},
		flaw{"sends other content", "Send ends a join, an invite and a knock"},
		flaw{"answers in reverse", "Send ends a join, an invite and a knock"},
		flaw{"reports a refusal as passing", "what the room's rules refuse"},
	)
}

// report returns the events as the host would report them.
func (h brokenHost) report(asked matrix.RoomID, events []matrix.Event) (reported []matrix.Event) {
	for _, e := range events {
		switch {
		case h.mistake == "never sets Redacted":
			e.Redacted = false
		case h.mistake == "never sets SoftFailed":
			e.SoftFailed = false
		case h.mistake == "gives timestamps in seconds":
			e.Timestamp /= 1000
		case h.mistake == "reports the room asked for":
			e.Room = asked
		case h.mistake == "drops NUL":
			e.Content = []byte(strings.ReplaceAll(string(e.Content), `\u0000`, ""))
		case h.mistake == "sets no positions":
			e.Position = 0
		case h.mistake == "counts positions in each room":
			e.Position = int64(1 + slices.IndexFunc(h.Timeline(e.Room), func(other matrix.Event) bool { return other.ID == e.ID }))
		case h.mistake == "knows no knocks" && e.Membership() == matrix.Knock,
			h.mistake == "knows no remote invites" && e.Sender.Server() != "example.org":
			continue
		}
		reported = append(reported, e)
	}
	return reported
}

func (h brokenHost) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	state, err := h.Host.State(ctx, room, keys)
	switch state.Events = h.report(room, state.Events); {
	case h.mistake == "fails on an unknown room" && state.Version.ID == "":
		err = errors.New("no rows in result set")
	case h.mistake == "has the wrong room version" && state.Version.ID != "":
		state.Version, err = matrix.LookupRoomVersion("9")
	}
	return state, err
}

func (h brokenHost) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	events, err := h.Host.Events(ctx, room, ids)
	if h.mistake == "fails on an unknown event" && len(events) < len(ids) {
		err = errors.New("no rows in result set")
	}
	return h.report(room, events), err
}

func (h brokenHost) Position(ctx context.Context) (int64, error) {
	position, err := h.Host.Position(ctx)
	if h.mistake == "reports the next position" {
		position++
	}
	return position, err
}

func (h brokenHost) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	switch h.mistake {
	case "ignores Server":
		q.Server = ""
	case "goes on after the caller stops":
		return func(yield func(matrix.Event, error) bool) {
			for e, err := range h.Host.History(ctx, room, q) {
				yield(e, err)
			}
		}
	}
	return edited(h.Host.History(ctx, room, q), func(events []matrix.Event) []matrix.Event {
		switch h.mistake {
		case "has only current state as history":
			events = events[max(len(events)-1, 0):]
		case "lists 100 past events":
			events = first(100, events)
		case "sets no positions in history":
			for i := range events {
				events[i].Position = 0
			}
		}
		return h.report(room, events)
	})
}

func (h brokenHost) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return seq.Load(func() (listed []matrix.EventID, _ error) {
		ids, err := seq.Collect(h.Host.Children(ctx, room, parent))
		family, _ := h.Host.Events(ctx, room, append(ids, parent))
		for i, e := range family[:len(ids)] {
			relation, _ := e.Relation()
			switch age := time.Since(h.stored[e.ID]); {
			case h.mistake == "lists 20 children" && i >= 20,
				h.mistake == "loses a child between pages" && i == 100,
				h.mistake == "lists only relation types that it knows" && !strings.HasPrefix(relation.Type, "m."),
				h.mistake == "lists no state events as children" && e.StateKey != nil,
				h.mistake == "lists no children of a redacted parent" && family[len(ids)].Redacted,
				h.mistake == "indexes within the lag" && age < 5*time.Second,
				h.mistake == "indexes later than the lag" && age < 6*time.Second:
			default:
				listed = append(listed, e.ID)
			}
		}
		return listed, err
	})
}

func (h brokenHost) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return edited(h.Host.Rooms(ctx, user), func(rooms []deactivation.Room) []deactivation.Room {
		if h.mistake == "lists 20 rooms" {
			return first(20, rooms)
		}
		return slices.DeleteFunc(rooms, func(room deactivation.Room) bool {
			state, _ := h.State(ctx, room.ID, []matrix.StateKey{matrix.MemberKey(user)})
			return !state.Membership(user).Active() || h.mistake == "lists no invites" && room.Membership == matrix.Invite
		})
	})
}

func (h brokenHost) Send(ctx context.Context, batch []matrix.Outgoing) (results []matrix.Sent, _ error) {
	for _, out := range batch {
		account, _ := h.Account(out.Sender)
		switch {
		case h.mistake == "sends other content":
			out.Content = []byte(`{"membership":"leave"}`)
		case h.mistake == "sends nothing for a locked user" && account.Locked:
			return nil, errors.New("the user is deactivated")
		case h.mistake == "remembers a refused key" && h.refused[out.Key] != nil:
			results = append(results, matrix.Sent{Err: h.refused[out.Key]})
			continue
		}
		sent, err := h.Host.Send(ctx, []matrix.Outgoing{out})
		if err != nil {
			return nil, err
		}
		switch h.refused[out.Key] = sent[0].Err; {
		case sent[0].Err != nil && h.mistake == "fails the batch for one item":
			return nil, sent[0].Err
		case sent[0].Err != nil && h.mistake == "reports a refusal as passing":
			sent[0].Err = errors.New(sent[0].Err.Error())
		}
		results = append(results, sent[0])
	}
	if h.mistake == "answers in reverse" {
		slices.Reverse(results)
	}
	return results, nil
}
