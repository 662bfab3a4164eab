package homeserver

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"maps"
	"slices"

	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

// normalise sorts the keys of an event's content and drops repeated ones, so that
// Go, SQLite and every client read the content alike.
func normalise(ctx context.Context, tx *sql.Tx, e *Event) error {
	var valid bool // for SQLite too, which has a limit on depth
	if err := tx.QueryRowContext(ctx, `SELECT json_valid(?)`, string(e.Content.VeryRaw)).Scan(&valid); err != nil {
		return err
	}
	// The first decoding refuses what mautrix could not read back, such as 1e999.
	var content map[string]any
	decoder := json.NewDecoder(bytes.NewReader(e.Content.VeryRaw))
	decoder.UseNumber()
	if !valid || json.Unmarshal(e.Content.VeryRaw, new(event.Content)) != nil || decoder.Decode(&content) != nil || content == nil {
		return &Error{400, "M_BAD_JSON", "the content must be a JSON object, with numbers in range and at most 1,000 levels"}
	}
	var err error
	e.Content.VeryRaw, err = json.Marshal(content)
	return err
}

// authorise applies a room's rules. They are simpler than the
// specification's: there are no restricted joins and no third-party invites, and
// changing the power levels takes the highest level in the room.
func authorise(ctx context.Context, tx *sql.Tx, e *Event) error {
	levels, err := powerLevels(ctx, tx, e)
	if err != nil {
		return err
	}
	member, err := stateEvent(ctx, tx, e.RoomID, event.StateMember.Type, string(e.Sender))
	if err != nil {
		return err
	}
	joined, level := member.text("membership") == "join", levels.GetUserLevel(e.Sender)
	eventType := event.Type{Type: e.Type.Type, Class: event.MessageEventType}
	if e.StateKey != nil {
		eventType.Class = event.StateEventType
	}
	switch {
	case eventType == event.StateMember:
		return authoriseMember(ctx, tx, e, levels, joined)
	case !joined:
		return forbidden("the sender is not in the room")
	case eventType.Type == event.StateCreate.Type || eventType.Type == event.StateMember.Type:
		return forbidden("this type of event cannot be sent in this way")
	case level < levels.GetEventLevel(eventType):
		return forbidden("the sender's power level is too low")
	case eventType == event.StatePowerLevels:
		return authoriseLevels(e, levels)
	}
	return nil
}

func powerLevels(ctx context.Context, tx *sql.Tx, e *Event) (*event.PowerLevelsEventContent, error) {
	current, err := stateEvent(ctx, tx, e.RoomID, event.StatePowerLevels.Type, "")
	if current == nil {
		return nil, cmp.Or(err, forbidden("there is no such room"))
	}
	levels := new(event.PowerLevelsEventContent)
	return levels, json.Unmarshal(current.Content.VeryRaw, levels)
}

func authoriseLevels(e *Event, levels *event.PowerLevelsEventContent) error {
	if json.Unmarshal(e.Content.VeryRaw, new(event.PowerLevelsEventContent)) != nil {
		return &Error{400, "M_BAD_JSON", "each power level must be an integer"}
	}
	for _, other := range levels.Users {
		if other > levels.GetUserLevel(e.Sender) {
			return forbidden("another user has a higher power level")
		}
	}
	return nil
}

func authoriseMember(ctx context.Context, tx *sql.Tx, e *Event, levels *event.PowerLevelsEventContent, senderJoined bool) error {
	previous, err := stateEvent(ctx, tx, e.RoomID, event.StateMember.Type, *e.StateKey)
	if err != nil {
		return err
	}
	joinRules, err := stateEvent(ctx, tx, e.RoomID, event.StateJoinRules.Type, "")
	if err != nil {
		return err
	}
	was, rule := cmp.Or(previous.text("membership"), "leave"), joinRules.text("join_rule")
	own, level := *e.StateKey == string(e.Sender), levels.GetUserLevel(e.Sender)
	outranks := senderJoined && level > levels.GetUserLevel(id.UserID(*e.StateKey))

	allowed := false
	switch e.text("membership") {
	case "join":
		allowed = own && (was == "join" || was == "invite" || rule == "public" && was != "ban")
	case "knock":
		allowed = own && rule == "knock" && (was == "leave" || was == "knock")
	case "invite":
		allowed = senderJoined && level >= levels.Invite() && was != "join" && was != "ban"
	case "ban":
		allowed = outranks && level >= levels.Ban()
	case "leave":
		allowed = own && was != "leave" && was != "ban" || outranks && level >= levels.Kick() && (was != "ban" || level >= levels.Ban())
	}
	if !allowed {
		return forbidden("the room's rules do not allow this change of membership")
	}
	return nil
}

// kept lists the keys of the content that survive a redaction in room version 11.
var kept = map[string][]string{
	"m.room.member":             {"membership"},
	"m.room.join_rules":         {"join_rule", "allow"},
	"m.room.history_visibility": {"history_visibility"},
	"m.room.power_levels":       {"ban", "events", "events_default", "invite", "kick", "redact", "state_default", "users", "users_default"},
	"m.room.redaction":          {"redacts"},
}

// redact strips the event that a redaction names.
func redact(ctx context.Context, tx *sql.Tx, redaction *Event) error {
	target, err := first(selectEvents(ctx, tx, `room_id = ? AND event_id = ?`, redaction.RoomID, redaction.text("redacts")))
	if target == nil {
		return cmp.Or[error](err, &Error{404, "M_NOT_FOUND", "there is no such event in this room"})
	}
	levels, err := powerLevels(ctx, tx, redaction)
	if err != nil {
		return err
	}
	if target.Type.Type == event.StateCreate.Type || target.Sender != redaction.Sender && levels.GetUserLevel(redaction.Sender) < levels.Redact() {
		return forbidden("the sender may not redact this event")
	}
	var content map[string]json.RawMessage
	if err := json.Unmarshal(target.Content.VeryRaw, &content); err != nil {
		return err
	}
	maps.DeleteFunc(content, func(key string, _ json.RawMessage) bool { return !slices.Contains(kept[target.Type.Type], key) })
	stripped, err := json.Marshal(content)
	if err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, `UPDATE events SET content = ?, redacted_by = coalesce(redacted_by, ?) WHERE event_id = ?`,
		string(stripped), redaction.ID, target.ID)
	return err
}
