package lethetest_test

import (
	"context"
	"errors"
	"iter"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func TestSweepHostSuiteCatches(t *testing.T) {
	suite := func(t testing.TB, h brokenHost, f lethetest.Fixture) {
		lethetest.TestSweepHost(t, redaction.Config{Host: h, EventsBy: h.EventsBy, RoomsOf: h.RoomsOf}, f)
	}
	catches(t, "redaction.Config", onHost(suite),
		flaw{"lists oldest first", "EventsBy lists a sender's events"},
		flaw{"lists every sender", "EventsBy lists a sender's events"},
		flaw{"lists only messages", "EventsBy lists a sender's events"},
		flaw{"lists a sender's events a second late", "EventsBy lists a sender's events"},
		flaw{"lists a sender's last 100 events", "EventsBy pages through every event"},
		flaw{"ignores the limit", "EventsBy pages through every event"},
		flaw{"ignores the cursor", "EventsBy pages through every event"},
		flaw{"pages by offset", "a cursor keeps its place"},
		flaw{"fails on a sender without events", "a sender without events"},
		flaw{"leaves out redacted events", ""},
		flaw{"gives timestamps in seconds", "Events gives an event's timestamp"},
		flaw{"lists no soft-failed events", "a soft-failed event is listed"},
		flaw{"never sets SoftFailed", "a soft-failed event is listed"},
		flaw{"lists only current rooms", "RoomsOf yields"},
	)
}

// EventsBy takes the position of the last event listed for its cursor.
func (h brokenHost) EventsBy(_ context.Context, room matrix.RoomID, sender matrix.UserID, from string, limit int) (ids []matrix.EventID, next string, _ error) {
	events := slices.DeleteFunc(h.Timeline(room), func(e matrix.Event) bool {
		return e.Sender != sender && h.mistake != "lists every sender" ||
			h.mistake == "lists only messages" && e.Type != "m.room.message" ||
			h.mistake == "lists a sender's events a second late" && time.Since(h.stored[e.ID]) < time.Second ||
			h.mistake == "leaves out redacted events" && e.Redacted ||
			h.mistake == "lists no soft-failed events" && e.SoftFailed
	})
	if h.mistake != "lists oldest first" {
		slices.Reverse(events)
	}
	switch h.mistake {
	case "lists a sender's last 100 events":
		events = first(100, events)
	case "ignores the limit":
		limit = 1000
	case "ignores the cursor":
		from = ""
	case "pages by offset":
		for i := range events {
			events[i].Position = -int64(i)
		}
	case "fails on a sender without events":
		if len(events) == 0 {
			return nil, "", errors.New("no rows in result set")
		}
	}
	if before, err := strconv.ParseInt(from, 10, 64); err == nil {
		events = slices.DeleteFunc(events, func(e matrix.Event) bool { return e.Position >= before })
	}
	for _, e := range first(limit, events) {
		ids, next = append(ids, e.ID), strconv.FormatInt(e.Position, 10)
	}
	return ids, next, nil
}

func (h brokenHost) RoomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error] {
	return edited(h.Host.RoomsOf(ctx, user), func(rooms []matrix.RoomID) []matrix.RoomID {
		return slices.DeleteFunc(rooms, func(room matrix.RoomID) bool {
			state, _ := h.State(ctx, room, []matrix.StateKey{matrix.MemberKey(user)})
			return h.mistake == "lists only current rooms" && !state.Membership(user).Active()
		})
	})
}

func TestRedactionStoreSuiteCatchesMistakesInTheOptionalMethods(t *testing.T) {
	suite := func(t testing.TB, mistake string) {
		lethetest.TestRedactionStore(t, brokenLister{memstore.New(), mistake})
	}
	catches(t, "redaction.Store", suite,
		flaw{"pages by parent alone", "RoomOrders pages through"},
		flaw{"lists no records", "RoomOrders pages through"},
		flaw{"removes a parent's every order", "DeleteOrders removes"},
		flaw{"keeps the first of a part", "SaveReport writes over"},
		flaw{"keeps reports for ever", "each part of a report expires"},
	)
}

// A brokenLister makes the one mistake that it names.
type brokenLister struct {
	*memstore.Store
	mistake string
}

func (s brokenLister) RoomOrders(ctx context.Context, room matrix.RoomID, after redaction.OrderID, limit int) ([]redaction.Order, error) {
	if s.mistake == "pages by parent alone" {
		after.Key = "~"
	}
	orders, err := s.Store.RoomOrders(ctx, room, after, limit)
	return slices.DeleteFunc(orders, func(o redaction.Order) bool { return s.mistake == "lists no records" && len(o.RelTypes) == 0 }), err
}

func (s brokenLister) DeleteOrders(ctx context.Context, room matrix.RoomID, ids []redaction.OrderID) error {
	if s.mistake == "removes a parent's every order" {
		for _, id := range ids {
			orders, _ := s.Orders(ctx, room, id.Parent)
			for _, o := range orders {
				ids = append(ids, redaction.OrderID{Parent: id.Parent, Key: o.Key()})
			}
		}
	}
	return s.Store.DeleteOrders(ctx, room, ids)
}

func (s brokenLister) SaveReport(ctx context.Context, id string, parts map[string][]byte, expires time.Time) error {
	switch stored, _ := s.Report(ctx, id); s.mistake {
	case "keeps the first of a part":
		return errors.Join(s.Store.SaveReport(ctx, id, parts, expires), s.Store.SaveReport(ctx, id, stored, expires))
	case "keeps reports for ever":
		expires = expires.AddDate(100, 0, 0)
	}
	return s.Store.SaveReport(ctx, id, parts, expires)
}

func TestTheHostKeepsASoftFailedEventFromClientsAndFromTheState(t *testing.T) {
	host := lethetest.NewHost("example.org")
	f := fixtureOf(host, "11")
	user := f.NewUser()
	room, key := f.NewRoom(user.ID), matrix.StateKey{Type: "m.room.topic"}
	f.SoftFail(matrix.Event{Room: room, Sender: user.ID, Type: key.Type, StateKey: new(""), Content: []byte(`{"topic":"withheld"}`)})

	messages := httptest.NewRecorder()
	host.ServeHTTP(messages, httptest.NewRequest(http.MethodGet, "/_matrix/client/v3/rooms/"+string(room)+"/messages?access_token="+user.Token, nil))
	for _, body := range []string{messages.Body.String(), string(f.Sync(user, ""))} {
		if strings.Contains(body, "withheld") || !strings.Contains(body, matrix.TypeCreate) {
			t.Errorf("a client reads %s", body)
		}
	}
	if state, err := host.State(t.Context(), room, []matrix.StateKey{key}); err != nil || len(state.Events) > 0 {
		t.Errorf("the state is %+v, %v", state.Events, err)
	}
}

func TestASoftFailedInviteDoesNotKeepTheHostFromPurging(t *testing.T) {
	const alice = "@alice:example.org"
	host := lethetest.NewHost("example.org")
	room := host.CreateRoom(alice, "11")
	host.Add(matrix.Event{
		Room: room, Sender: "@eve:remote.example", Type: matrix.TypeMember, StateKey: new("@bob:example.org"),
		Content: []byte(`{"membership":"invite"}`), SoftFailed: true,
	})
	var seen []matrix.EventID // all that lethe can know of
	for e, err := range host.History(t.Context(), room, matrix.HistoryQuery{Type: matrix.TypeMember, Server: "example.org"}) {
		if err != nil {
			t.Fatal(err)
		}
		seen = append(seen, e.ID)
	}
	if err := host.PurgeRoom(t.Context(), room, seen); err != nil || len(host.Timeline(room)) > 0 {
		t.Errorf("PurgeRoom returned %v, and left %d events", err, len(host.Timeline(room)))
	}
}
