package lethetest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/lethe/lethe/internal/outbox"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// TestRedactionHost checks that host keeps the contract of [redaction.Host]. It
// needs the fixture's NewUser, NewRoom and Send, and uses RemoteInvite. It sends
// some 300 events.
func TestRedactionHost(t testing.TB, host redaction.Host, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	run(t, "redaction.Host", stateRules(host, f), eventRules(host, f), childRules(host, f), redactRules(host, f))
}

// relate sends the nth of a cycle of relations of many kinds.
func (s scene) relate(parent matrix.EventID, n int) matrix.Event {
	kinds := []struct {
		eventType, relType, content string
		stateKey                    *string
	}{
		{"m.room.message", "m.thread", `"body":"reply","msgtype":"m.text",`, nil},
		{"m.reaction", "m.annotation", "", nil},
		{"m.room.message", "m.replace", `"body":"* edit","m.new_content":{"body":"edit","msgtype":"m.text"},"msgtype":"m.text",`, nil},
		{"m.room.encrypted", "m.thread", `"algorithm":"m.megolm.v1.aes-sha2","ciphertext":"AAAA",`, nil},
		{ourTypes + "message", "m.reference", "", nil},
		{"m.room.message", ourTypes + "relation", `"body":"custom","msgtype":"m.text",`, nil},
		{ourTypes + "state", "m.reference", "", new(fmt.Sprint(n))},
	}
	kind := kinds[n%len(kinds)]
	content := fmt.Sprintf(`{%s"m.relates_to":{"event_id":%q,"key":"%d","rel_type":%q}}`, kind.content, parent, n, kind.relType)
	return s.send(s.creator, kind.eventType, kind.stateKey, canonical([]byte(content)))
}

func childRules(h redaction.Host, f Fixture) []rule {
	family := func(n int) (s scene, parent matrix.Event, children []matrix.Event) {
		s = f.newScene()
		parent = s.say(s.creator)
		for i := range n {
			children = append(children, s.relate(parent.ID, i))
		}
		return s, parent, children
	}
	lists := func(ctx context.Context, parent matrix.Event, want ...matrix.Event) {
		f.eventually(func() {
			got := collect(h.Children(ctx, parent.Room, parent.ID))
			missing := slices.DeleteFunc(slices.Clone(want), func(e matrix.Event) bool { return slices.Contains(got, e.ID) })
			if len(missing) > 0 {
				failf("Children misses %d of %d; the first is of type %s: %s", len(missing), len(want), missing[0].Type, missing[0].Content)
			}
		})
	}
	return []rule{
		{"Children yields relations of every type, on events of every type", func(ctx context.Context) {
			s, parent, children := family(7)
			lists(ctx, parent, children...)
			lists(ctx, children[0], s.relate(children[0].ID, 1))
			stopEarly(h.Children(ctx, s.room, parent.ID))
		}},
		{"Children yields every child, however many", func(ctx context.Context) {
			_, parent, children := family(210)
			lists(ctx, parent, children...)
		}},
		{"Children goes on yielding once the parent, or a sibling, is redacted", func(ctx context.Context) {
			s, parent, children := family(4)
			lists(ctx, parent, children...)
			sendAll(ctx, h, redactionOf(ctx, h, parent, s.creator), redactionOf(ctx, h, children[0], s.creator))
			// An index that shows a later child has taken in the redactions.
			lists(ctx, parent, append(children[1:], s.relate(parent.ID, 4))...)
		}},
		{"an event without children, or an unknown one, is no error for Children", func(ctx context.Context) {
			s, parent, _ := family(0)
			f.eventually(func() {
				equal("Children", collect(h.Children(ctx, s.room, parent.ID)), nil)
				equal("Children", collect(h.Children(ctx, s.room, unknownEvent())), nil)
			})
		}},
	}
}

func redactionOf(ctx context.Context, h stateHost, target matrix.Event, sender matrix.UserID) matrix.Outgoing {
	out := matrix.Outgoing{Key: unique(), Room: target.Room, Sender: sender, Type: matrix.TypeRedaction}
	out.Content = []byte(rawjson.Set([]byte(`{"reason":"`+out.Key+`"}`), "redacts", rawjson.AppendString(nil, string(target.ID))))
	if !stateOf(ctx, h, target.Room, matrix.StateKey{Type: matrix.TypeCreate}).Version.RedactsInContent {
		out.Redacts = target.ID
	}
	return out
}

func sendBatch(ctx context.Context, h outbox.Sender, batch ...matrix.Outgoing) []matrix.Sent {
	sent, err := h.Send(ctx, batch)
	expect(err == nil, "Send failed the whole batch: %v", err)
	expect(len(sent) == len(batch), "Send returned %d results for %d events", len(sent), len(batch))
	return sent
}

func sendAll(ctx context.Context, h outbox.Sender, batch ...matrix.Outgoing) []matrix.Sent {
	sent := sendBatch(ctx, h, batch...)
	for i, s := range sent {
		expect(s.Err == nil, "Send refused item %d, of type %s: %v", i, batch[i].Type, s.Err)
	}
	return sent
}

// refusesOnly sends a batch of two, and expects the first alone to be refused.
func refusesOnly(ctx context.Context, h outbox.Sender, what string, bad, good matrix.Outgoing) {
	sent := sendBatch(ctx, h, bad, good)
	expect(sent[0].Err != nil, "Send reported success for %s", what)
	expect(errors.Is(sent[0].Err, matrix.ErrPermanent),
		"the refusal of %s does not match matrix.ErrPermanent, so it would be retried: %v", what, sent[0].Err)
	expect(sent[1].Err == nil, "the item after %s failed too: %v", what, sent[1].Err)
}

func redactRules(h redaction.Host, f Fixture) []rule {
	isRedacted := func(ctx context.Context, target matrix.Event, want bool) {
		got := eventOf(ctx, h, target.Room, target.ID)
		expect(got.Redacted || !want, "after Send, Events still reports %s as not redacted", target.ID)
		expect(!got.Redacted || want, "Events reports %s as redacted, though no redaction of it was accepted", target.ID)
		if want {
			equal("the content of a redacted message", canonical(got.Content), "{}")
		}
	}
	return []rule{
		{"Send takes a batch that spans rooms, and answers each item in order", func(ctx context.Context) {
			s := f.newScene()
			var batch []matrix.Outgoing
			for _, s := range []scene{s, f.sceneOf(s.creator), s, s} {
				batch = append(batch, redactionOf(ctx, h, s.say(s.creator), s.creator))
			}
			for i, sent := range sendAll(ctx, h, batch...) {
				out := batch[i]
				want := matrix.Event{ID: sent.ID, Room: out.Room, Sender: out.Sender, Type: out.Type, Content: out.Content}
				sameEvents(fmt.Sprint("the event for item ", i), []matrix.Event{eventOf(ctx, h, out.Room, sent.ID)}, want)
			}
		}},
		{"once Send returns, Events says that the target is redacted, and no other", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			s.move(user, matrix.Join)
			own, moderated, other := s.say(user), s.say(user), s.say(user)
			isRedacted(ctx, own, false) // which also fills any cache
			sendAll(ctx, h, redactionOf(ctx, h, own, user), redactionOf(ctx, h, moderated, s.creator))
			isRedacted(ctx, own, true)
			isRedacted(ctx, moderated, true)
			isRedacted(ctx, other, false)
		}},
		{"a redaction may be sent again, under the same key or another", func(ctx context.Context) {
			s := f.newScene()
			target := s.say(s.creator)
			out := redactionOf(ctx, h, target, s.creator)
			for _, out := range []matrix.Outgoing{out, out, redactionOf(ctx, h, target, s.creator)} {
				eventOf(ctx, h, s.room, sendAll(ctx, h, out)[0].ID)
			}
			isRedacted(ctx, target, true)
		}},
		{"what the room's rules refuse is a permanent error, of that item alone", func(ctx context.Context) {
			s, user := f.newScene(), f.NewUser().ID
			s.move(user, matrix.Join)
			kept := s.say(user)
			s.move(user, matrix.Leave)
			bad, good := redactionOf(ctx, h, kept, user), redactionOf(ctx, h, s.say(s.creator), s.creator)
			refusesOnly(ctx, h, "a redaction by a user who has left", bad, good)
			bad.Key, bad.Room = unique(), unknownRoom(user)
			refusesOnly(ctx, h, "a redaction in an unknown room", bad, redactionOf(ctx, h, s.say(s.creator), s.creator))
			isRedacted(ctx, kept, false)
		}},
		{"a key that was refused is sent when it comes again from another sender", func(ctx context.Context) {
			s := f.newScene()
			target := s.say(s.creator)
			out := redactionOf(ctx, h, target, f.NewUser().ID)
			sendBatch(ctx, h, out)
			out.Sender = s.creator
			eventOf(ctx, h, s.room, sendAll(ctx, h, out)[0].ID)
			isRedacted(ctx, target, true)
		}},
	}
}
