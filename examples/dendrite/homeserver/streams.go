package homeserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// realign moves each stream's numbering past what its consumers have had. When
// the process is killed, a stream can come back having forgotten how far it had
// counted. Its consumers remember, and would pass over as many new messages.
func realign(ctx context.Context, js nats.JetStreamContext) error {
	for stream := range js.Streams(nats.Context(ctx)) {
		name, state := stream.Config.Name, stream.State
		var delivered uint64
		for c := range js.Consumers(name, nats.Context(ctx)) {
			delivered = max(delivered, c.Delivered.Stream)
		}
		if delivered <= state.LastSeq {
			continue
		}
		slog.WarnContext(ctx, "a stream is behind its consumers", "stream", name, "last", state.LastSeq, "delivered", delivered, "messages", state.Msgs)
		// Only a purge can set the numbering, so what is there goes in again.
		var kept []*nats.Msg
		for seq := state.FirstSeq; seq <= state.LastSeq && uint64(len(kept)) < state.Msgs; seq++ {
			if m, err := js.GetMsg(name, seq, nats.Context(ctx)); err == nil {
				kept = append(kept, &nats.Msg{Subject: m.Subject, Header: m.Header, Data: m.Data})
			} else if !errors.Is(err, nats.ErrMsgNotFound) {
				return err
			}
		}
		if err := js.PurgeStream(name, &nats.StreamPurgeRequest{Sequence: delivered + 1}, nats.Context(ctx)); err != nil {
			return err
		}
		for _, m := range kept {
			if _, err := js.PublishMsg(m, nats.Context(ctx)); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// redeliver puts back the messages that were being worked on when the last
// process died. Left alone, each would come again only after a time-out, over
// two minutes for a room's input, and so after the events that build on it,
// which Dendrite would reject.
func redeliver(ctx context.Context, js nats.JetStreamContext, conn *nats.Conn) error {
	for stream := range js.StreamNames(nats.Context(ctx)) {
		for c := range js.Consumers(stream, nats.Context(ctx)) {
			if c.NumAckPending == 0 || c.Config.Durable == "" {
				continue
			}
			// The server ignores those in the range that are not pending.
			for seq := c.AckFloor.Stream + 1; seq <= c.Delivered.Stream; seq++ {
				subject := fmt.Sprintf("$JS.ACK.%s.%s.1.%d.%d.0.0", stream, c.Name, seq, c.Delivered.Consumer)
				if _, err := conn.RequestWithContext(ctx, subject, []byte("-NAK")); err != nil {
					return err
				}
			}
		}
	}
	return ctx.Err()
}

// drain waits a while for Dendrite's components to run out of messages. One that
// is stopped in the middle of a message panics, or drops those still queued.
func drain(js nats.JetStreamContext, consumerPrefix string) {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	// Twice in a row, as a message may move to a stream that was looked at already.
	for quiet := 0; quiet < 2 && ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		quiet++
		for stream := range js.StreamNames(nats.Context(ctx)) {
			for c := range js.Consumers(stream, nats.Context(ctx)) {
				if strings.HasPrefix(c.Name, consumerPrefix) && (c.NumPending > 0 || c.NumAckPending > 0) {
					quiet = 0
				}
			}
		}
	}
}
