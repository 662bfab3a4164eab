package adapters

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/setup/jetstream"
	"github.com/nats-io/nats.go"

	"github.com/lethe/lethe/matrix"
)

var errEarly = errors.New("the event is not in the room's state yet")

// subscribe joins the roomserver's output stream, which then keeps each message
// until we acknowledge it, across a crash too.
func (h *Host) subscribe() (*nats.Subscription, error) {
	const name = "Lethe"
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

func (h *Host) deliver(ctx context.Context, message []byte) error {
	var output rooms.OutputEvent
	switch err := json.Unmarshal(message, &output); {
	case err != nil:
		return err
	case output.NewRoomEvent != nil:
		e := convert(output.NewRoomEvent.Event)
		// Dendrite announces an event before it commits the state that follows.
		if e.Membership() != "" {
			if accepted, err := h.accepted(ctx, e.ID); len(accepted) == 0 {
				return cmp.Or(err, errEarly)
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
