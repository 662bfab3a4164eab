package homeserver

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

// RoomVersion is the version of every room.
const RoomVersion = "11"

// An Event is a stored event. Its content is in Content.VeryRaw.
type Event struct {
	event.Event
	Position int64 // rises with each event that is stored, and is never reused
	Origin   Origin
}

// An Origin says which request made an event. Each field is optional.
type Origin struct {
	Key    string // a second event with this key is not stored
	Device id.DeviceID
	TxnID  string // shown to Device as unsigned.transaction_id
}

// NewEvent returns an event that is yet to be sent.
func NewEvent(room id.RoomID, sender id.UserID, eventType string, stateKey *string, content []byte) *Event {
	return &Event{Event: event.Event{
		RoomID: room, Sender: sender, Type: event.NewEventType(eventType), StateKey: stateKey, Content: event.Content{VeryRaw: content},
	}}
}

// text returns a string in the content, or "". A nil event has no content.
func (e *Event) text(key string) string {
	if e == nil {
		return ""
	}
	return gjson.GetBytes(e.Content.VeryRaw, key).Str
}

// Select returns the events that a condition on the events table selects, oldest
// first.
func (s *Server) Select(ctx context.Context, where string, args ...any) ([]*Event, error) {
	return selectEvents(ctx, s.DB, where, args...)
}

func selectEvents(ctx context.Context, db querier, where string, args ...any) (events []*Event, _ error) {
	err := eachRow(ctx, db, func(rows *sql.Rows) error {
		var e Event
		var redaction []byte
		events = append(events, &e)
		err := rows.Scan(&e.Position, &e.ID, &e.RoomID, &e.Sender, &e.Type.Type, &e.StateKey, (*[]byte)(&e.Content.VeryRaw),
			&e.Timestamp, &e.Origin.Device, &e.Origin.TxnID, &redaction)
		if err != nil || redaction == nil {
			return err
		}
		return json.Unmarshal(redaction, &e.Unsigned.RedactedBecause)
	}, `
		SELECT position, event_id, room_id, sender, type, state_key, content, sent_at, device_id, txn_id, (
			SELECT json_object('event_id', event_id, 'sender', sender, 'type', type, 'origin_server_ts', sent_at, 'content', json(content))
			FROM events AS redaction WHERE redaction.event_id = events.redacted_by
		) FROM events WHERE `+where+` ORDER BY position`, args...)
	return events, err
}

// StateEvent returns a room's current event of a type and a state key, or nil.
func (s *Server) StateEvent(ctx context.Context, room id.RoomID, eventType, key string) (*Event, error) {
	return stateEvent(ctx, s.DB, room, eventType, key)
}

func stateEvent(ctx context.Context, db querier, room id.RoomID, eventType, key string) (*Event, error) {
	return first(selectEvents(ctx, db,
		`position = (SELECT max(position) FROM events WHERE room_id = ? AND type = ? AND state_key = ?)`, room, eventType, key))
}

func first(events []*Event, err error) (*Event, error) {
	if err != nil || len(events) == 0 {
		return nil, err
	}
	return events[0], nil
}

// Send is [Append] in a transaction of its own.
func (s *Server) Send(ctx context.Context, e *Event) error {
	return s.Transact(ctx, func(tx *sql.Tx) error { return Append(ctx, tx, e) })
}

// Append checks an event against the room's rules, stores it, and sets its ID. A
// redaction takes effect at once. If an event with e's Origin.Key is stored
// already, Append only sets e's ID to that event's.
func Append(ctx context.Context, tx *sql.Tx, e *Event) error {
	err := tx.QueryRowContext(ctx, `SELECT event_id FROM events WHERE send_key = ?`, e.Origin.Key).Scan(&e.ID)
	if !errors.Is(err, sql.ErrNoRows) {
		return err
	}
	if err := normalise(ctx, tx, e); err != nil {
		return err
	}
	if err := authorise(ctx, tx, e); err != nil {
		return err
	}
	if err := insert(ctx, tx, e); err != nil || e.Type.Type != event.EventRedaction.Type {
		return err
	}
	return redact(ctx, tx, e)
}

func insert(ctx context.Context, tx *sql.Tx, e *Event) error {
	e.ID, e.Timestamp = id.EventID("$"+rand.Text()), time.Now().UnixMilli()
	_, err := tx.ExecContext(ctx, `
		INSERT INTO events (event_id, room_id, sender, type, state_key, content, sent_at, send_key, device_id, txn_id)
		VALUES (?, ?, ?, ?, ?, ?, ?, nullif(?, ''), ?, ?)`,
		e.ID, e.RoomID, e.Sender, e.Type.Type, e.StateKey, string(e.Content.VeryRaw), e.Timestamp,
		e.Origin.Key, e.Origin.Device, e.Origin.TxnID)
	return err
}

// CreateRoom makes a room that others can join once they are invited.
func (s *Server) CreateRoom(ctx context.Context, creator id.UserID) (id.RoomID, error) {
	room := id.RoomID("!" + rand.Text() + ":" + s.Name)
	return room, s.Transact(ctx, func(tx *sql.Tx) error {
		for _, e := range []*Event{
			NewEvent(room, creator, event.StateCreate.Type, new(""), fmt.Appendf(nil, `{"room_version":%q}`, RoomVersion)),
			NewEvent(room, creator, event.StateMember.Type, new(string(creator)), []byte(`{"membership":"join"}`)),
			NewEvent(room, creator, event.StatePowerLevels.Type, new(""), fmt.Appendf(nil, `{"users":{%q:100}}`, creator)),
		} {
			if err := insert(ctx, tx, e); err != nil {
				return err
			}
		}
		return nil
	})
}
