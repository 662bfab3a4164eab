package homeserver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/matrix-org/dendrite/setup/jetstream"
	"github.com/nats-io/nats.go"
)

// Write runs f in a transaction on one of the databases of Dendrite's components,
// in turn with that component's own writes.
func (s *Server) Write(db *sql.DB, f func(*sql.Tx) error) error { return s.writers[db].Do(db, nil, f) }

// CatchUp waits until sync, notifications and federation have stored all that the
// roomserver had announced at the call. Each follows the roomserver at its own pace.
func (s *Server) CatchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	names := &s.Config.Global.JetStream
	stream, err := s.Streams.StreamInfo(names.Prefixed(jetstream.OutputRoomEvent), nats.Context(ctx))
	if err != nil {
		return fmt.Errorf("reading the roomserver's output stream: %w", err)
	}
	for _, component := range []string{"SyncAPI", "UserAPI", "FederationAPI"} {
		for ; ; time.Sleep(20 * time.Millisecond) {
			c, err := s.Streams.ConsumerInfo(stream.Config.Name, names.Durable(component+"RoomServerConsumer")+"Pull", nats.Context(ctx))
			if err != nil {
				return fmt.Errorf("waiting for Dendrite's %s: %w", component, err)
			}
			if c.AckFloor.Stream >= stream.State.LastSeq || idle(c) {
				break
			}
		}
	}
	return nil
}

// Queued reports whether the roomserver has events of a room still to store.
func (s *Server) Queued(ctx context.Context, room string) (bool, error) {
	names := &s.Config.Global.JetStream
	stream := names.Prefixed(jetstream.InputRoomEvent)
	c, err := s.Streams.ConsumerInfo(stream, names.Prefixed("RoomInput"+jetstream.Tokenise(room)), nats.Context(ctx))
	if !errors.Is(err, nats.ErrConsumerNotFound) {
		return err == nil && !idle(c), err
	}
	// A quiet room gets its consumer only after its next event has been queued.
	_, err = s.Streams.GetLastMsg(stream, names.Prefixed(jetstream.InputRoomEventSubj(room)), nats.Context(ctx))
	if errors.Is(err, nats.ErrMsgNotFound) {
		return false, nil
	}
	return err == nil, err
}

func idle(c *nats.ConsumerInfo) bool { return c.NumPending == 0 && c.NumAckPending == 0 }

// fillSearchIndex has sync index its events in the background. So deleting the
// index is a way to rid it of what has been purged or redacted.
func (s *Server) fillSearchIndex(conn *nats.Conn) {
	if _, err := conn.Request(s.Config.Global.JetStream.Prefixed(jetstream.InputFulltextReindex), nil, 10*time.Second); err != nil {
		slog.Error("the new search index may lack the events from before this start", "error", err)
	}
}

// dropUnusedNames deletes the state keys and event types that no room uses any
// more. The roomserver numbers each once for all rooms, and takes a number some
// time before it stores the event, so this is safe only before it has started.
func (s *Server) dropUnusedNames(ctx context.Context) error {
	// The lowest numbers are Dendrite's constants.
	_, err := s.RoomDB.ExecContext(ctx, `
		DELETE FROM roomserver_event_types AS t WHERE event_type_nid > 7
			AND NOT EXISTS (SELECT 1 FROM roomserver_events e WHERE e.event_type_nid = t.event_type_nid);
		DELETE FROM roomserver_event_state_keys WHERE event_state_key_nid IN (
			SELECT event_state_key_nid FROM roomserver_event_state_keys k WHERE event_state_key_nid > 1
				AND NOT EXISTS (SELECT 1 FROM roomserver_events e WHERE e.event_state_key_nid = k.event_state_key_nid)
			EXCEPT SELECT target_nid FROM roomserver_membership EXCEPT SELECT sender_nid FROM roomserver_membership
			EXCEPT SELECT target_nid FROM roomserver_invites EXCEPT SELECT sender_nid FROM roomserver_invites
			EXCEPT SELECT reporting_user_nid FROM roomserver_reported_events EXCEPT SELECT event_sender_nid FROM roomserver_reported_events)`)
	return err
}
