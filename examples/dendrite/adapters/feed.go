package adapters

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/setup/jetstream"
	"github.com/nats-io/nats.go"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

var errEarly = errors.New("the event is not in the room's state yet")

// subscribe joins the roomserver's output stream, which then keeps each message
// until we acknowledge it, across a crash too.
func (h *Host) subscribe(name string) (*nats.Subscription, error) {
	stream := h.Config.Global.JetStream.Prefixed(jetstream.OutputRoomEvent)
	// Made apart: one that the subscription made would end with it.
	if _, err := h.Streams.AddConsumer(stream, &nats.ConsumerConfig{Durable: name, AckPolicy: nats.AckExplicitPolicy}); err != nil {
		return nil, err
	}
	return h.Streams.PullSubscribe("", name, nats.Bind(stream, name))
}

// consume passes the next messages of the stream to the event hook.
func (h *Host) consume(ctx context.Context) error {
	messages, err := h.feed.Fetch(100, nats.Context(ctx))
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrTimeout) {
		return nil // a quiet spell
	}
	for _, m := range messages {
		failure := h.deliver(ctx, m.Data)
		if meta, _ := m.Metadata(); failure != nil && meta != nil {
			_ = m.NakWithDelay(time.Duration(meta.NumDelivered) * 100 * time.Millisecond)
		} else if failure == nil {
			_ = m.Ack() // if either is lost, the message comes again
		}
		if !errors.Is(failure, errEarly) {
			err = cmp.Or(err, failure)
		}
	}
	return err
}

// deliver returns an error only if it may do better with the same message later.
func (h *Host) deliver(ctx context.Context, message []byte) error {
	var output rooms.OutputEvent
	switch err := json.Unmarshal(message, &output); {
	case err != nil:
		// It would be no more readable later, and unanswered messages stop the stream.
		slog.ErrorContext(ctx, "passing over an unreadable message of the roomserver's", "bytes", len(message))
	case output.NewRoomEvent != nil:
		e := convert(output.NewRoomEvent.Event)
		// Dendrite announces an event before it commits the state that follows.
		if e.Membership() != "" {
			switch committed, err := hostkit.Query[bool](ctx, h.RoomDB, nil, `SELECT sent_to_output FROM roomserver_events WHERE event_id = $1`, e.ID); {
			case len(committed) == 0:
				return err // or nil: the room has been purged since
			case !committed[0]:
				return errEarly
			}
		}
		return h.Lethe.OnEvent(ctx, e)
	case output.OldRoomEvent != nil:
		return h.Lethe.OnEvent(ctx, convert(output.OldRoomEvent.Event))
	case output.NewInviteEvent != nil:
		return h.Lethe.OnEvent(ctx, convert(output.NewInviteEvent.Event))
	case output.RetireInviteEvent != nil && output.RetireInviteEvent.Membership == string(matrix.Leave):
		// Rejecting another server's invite leaves no event here.
		return h.Lethe.OnEvent(ctx, matrix.Event{
			Room: matrix.RoomID(output.RetireInviteEvent.RoomID), Type: matrix.TypeMember,
			StateKey: new(string(output.RetireInviteEvent.TargetSenderID)), Content: []byte(`{"membership":"leave"}`),
		})
	}
	return nil
}
