package lethetest

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// TestSweepHost checks what redaction by sender asks of a host: cfg.EventsBy,
// cfg.RoomsOf if it is set, and the Timestamp and SoftFailed of the events from
// cfg.Host. It reads no other field of cfg. It needs the fixture's NewUser,
// NewRoom and Send, and uses SoftFail. It sends some 200 events.
func TestSweepHost(t testing.TB, cfg redaction.Config, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	if cfg.Host == nil || cfg.EventsBy == nil {
		t.Fatalf("lethetest: this suite needs the configuration's Host and EventsBy")
	}
	run(t, "redaction.Config", senderRules(cfg, f), softFailRules(cfg, f), roomsOfRules(cfg, f))
}

// A sender is a member of a scene, and the events that they sent there.
type sender struct {
	scene
	cfg  redaction.Config
	user matrix.UserID
	sent []matrix.EventID // newest first
}

func newSender(cfg redaction.Config, f Fixture, messages int) *sender {
	s := &sender{scene: f.newScene(), cfg: cfg, user: f.NewUser().ID}
	s.note(s.move(s.user, matrix.Join))
	for range messages {
		s.note(s.say(s.user))
	}
	return s
}

func (s *sender) note(e matrix.Event) { s.sent = slices.Insert(s.sent, 0, e.ID) }

func (s *sender) page(ctx context.Context, from string, limit int) ([]matrix.EventID, string) {
	ids, next, err := s.cfg.EventsBy(ctx, s.room, s.user, from, limit)
	succeed(err)
	expect(len(ids) <= limit, "EventsBy returned %d events for a limit of %d", len(ids), limit)
	expect(next == "" || next != from, "EventsBy returned the cursor that it was given, %q", from)
	return ids, next
}

// rest follows a listing to its end.
func (s *sender) rest(ctx context.Context, from string, limit int) (all []matrix.EventID) {
	for range 1000 {
		ids, next := s.page(ctx, from, limit)
		if all, from = append(all, ids...), next; next == "" {
			return all
		}
	}
	failf("EventsBy has not ended after 1000 pages, for %d events", len(s.sent))
	return nil
}

func senderRules(cfg redaction.Config, f Fixture) []rule {
	return []rule{
		{"EventsBy lists a sender's events of every type, newest first and at once, and nobody else's", func(ctx context.Context) {
			s := newSender(cfg, f, 1)
			s.say(s.creator)
			s.note(s.send(s.user, "m.room.encrypted", nil, `{"algorithm":"m.megolm.v1.aes-sha2","ciphertext":"AAAA"}`))
			elsewhere := f.sceneOf(s.user)
			elsewhere.say(s.user)
			s.note(s.send(s.user, ourTypes+"message", nil, `{}`))
			equal("EventsBy", s.rest(ctx, "", 100), s.sent)

			s.move(s.user, matrix.Ban) // about the user, but another's event
			equal("EventsBy, once the sender is banned", s.rest(ctx, "", 100), s.sent)
		}},
		{"EventsBy pages through every event, however many", func(ctx context.Context) {
			s := newSender(cfg, f, 130)
			for _, limit := range []int{1, 7, 100, 131, 1000} {
				equal("EventsBy", s.rest(ctx, "", limit), s.sent)
			}
		}},
		{"a cursor keeps its place while events are redacted and added, and may be used again", func(ctx context.Context) {
			s := newSender(cfg, f, 8)
			want := s.sent
			first, next := s.page(ctx, "", 3)
			for _, id := range first {
				sendAll(ctx, cfg.Host, redactionOf(ctx, cfg.Host, matrix.Event{ID: id, Room: s.room}, s.creator))
			}
			s.say(s.user)
			expect(next != "", "EventsBy ended after %d of %d events", len(first), len(want))
			for range 2 {
				equal("EventsBy", slices.Concat(first, s.rest(ctx, next, 3)), want)
			}
		}},
		{"a sender without events, or an unknown room, is no error for EventsBy", func(ctx context.Context) {
			s := newSender(cfg, f, 0)
			local := s.user
			for _, s.user = range []matrix.UserID{f.NewUser().ID, someUser()} {
				equal("EventsBy", s.rest(ctx, "", 100), nil)
			}
			s.user, s.room = local, unknownRoom(local)
			equal("EventsBy", s.rest(ctx, "", 100), nil)
		}},
		{"Events gives an event's timestamp in milliseconds, and does not call it soft-failed", func(ctx context.Context) {
			s := newSender(cfg, f, 1)
			e := eventOf(ctx, cfg.Host, s.room, s.sent[0])
			expect(time.Since(time.UnixMilli(e.Timestamp)).Abs() < time.Hour, "an event that was sent just now has the Timestamp %d", e.Timestamp)
			expect(!e.SoftFailed, "an accepted event is SoftFailed")
		}},
	}
}

func softFailRules(cfg redaction.Config, f Fixture) []rule {
	return f.given("SoftFail", rule{"a soft-failed event is listed, is marked as such, and can be redacted", func(ctx context.Context) {
		s := newSender(cfg, f, 1)
		id := f.SoftFail(matrix.Event{Room: s.room, Sender: s.user, Type: "m.room.message", Content: []byte(`{"body":"late","msgtype":"m.text"}`)})
		expect(slices.Contains(s.rest(ctx, "", 100), id), "EventsBy does not list the soft-failed event")
		e := eventOf(ctx, cfg.Host, s.room, id)
		expect(e.SoftFailed, "Events does not set SoftFailed")
		sendAll(ctx, cfg.Host, redactionOf(ctx, cfg.Host, e, s.creator))
		expect(eventOf(ctx, cfg.Host, s.room, id).Redacted, "after Send, Events still reports the soft-failed event as not redacted")
	}})
}

func roomsOfRules(cfg redaction.Config, f Fixture) []rule {
	const text = "RoomsOf yields the rooms that a user is in, has left or is banned from"
	if cfg.RoomsOf == nil {
		return []rule{{text: text + " (needs Config.RoomsOf)"}}
	}
	return []rule{{text, func(ctx context.Context) {
		user := f.NewUser().ID
		equal("RoomsOf", collect(cfg.RoomsOf(ctx, user)), nil)
		var want []matrix.RoomID
		for _, then := range []matrix.Membership{"", matrix.Leave, matrix.Ban, matrix.Invite} {
			s := f.newScene()
			if s.move(user, matrix.Join); then == matrix.Invite { // after sending, so it counts too
				s.move(user, matrix.Leave)
			}
			if want = append(want, s.room); then != "" {
				s.move(user, then)
			}
		}
		sameSet("RoomsOf", collect(cfg.RoomsOf(ctx, user)), want, printed)
		stopEarly(cfg.RoomsOf(ctx, user))
	}}}
}
