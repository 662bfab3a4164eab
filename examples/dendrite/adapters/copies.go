package adapters

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/setup/jetstream"
	"github.com/matrix-org/gomatrixserverlib"
	"github.com/nats-io/nats.go"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

// Dendrite redacts an event in the roomserver and in sync's timeline. It leaves
// whole the copies in notifications, in sync's current state and in invites, and
// what other events quote under "unsigned". This file redacts those.

// A shelf is a table that holds events as JSON.
type shelf struct {
	db                 *sql.DB
	table, key, column string
	id, from           string // SQL for an event's ID, and for the rows of the room $1
	quoting            string // SQL for the rows that may quote state
	path               string // to the event, within the JSON
}

func (h *Host) shelves() []shelf {
	const headered, ofRoom, all = "headered_event_json", ` WHERE room_id = $1`, `TRUE`
	return []shelf{
		{h.SyncDB, "syncapi_current_room_state", "event_id", headered, "event_id", ofRoom, all, ""},
		{h.SyncDB, "syncapi_output_room_events", "event_id", headered, "event_id", ofRoom, all, ""},
		{h.SyncDB, "syncapi_invite_events", "event_id", headered, "event_id", ofRoom, all, ""},
		{h.UserDB, "userapi_notifications", "id", "notification_json", "event_id", ofRoom, all, "event."},
		{h.RoomDB, "roomserver_invites", "invite_event_id", "invite_event_json", "invite_event_id", ` WHERE ` + inRoom, all, ""},
		{h.RoomDB, "roomserver_event_json", "event_nid", "event_json", "event_id",
			` JOIN roomserver_events USING (event_nid) WHERE ` + inRoom, `event_type_nid = 5`, ""}, // m.room.member
	}
}

// A redacted is an event as the roomserver has it after its redaction.
type redacted struct {
	matrix.Event
	because string         // the redaction, as JSON for a client
	redacts matrix.EventID // if the event is a redaction itself
	intact  []string       // the contents of the unredacted state events with its key
}

// redactCopies handles the next redactions on the roomserver's output stream.
func (h *Host) redactCopies(ctx context.Context) error {
	messages, err := h.redactions.Fetch(500, nats.Context(ctx))
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrTimeout) {
		return nil // a quiet spell
	}
	targets, notices := map[matrix.RoomID][]matrix.EventID{}, map[matrix.RoomID][]*nats.Msg{}
	for _, m := range messages {
		if rooms.OutputType(m.Header.Get(jetstream.RoomEventType)) != rooms.OutputTypeRedactedEvent {
			_ = m.Ack() // if an answer is lost, the message comes again
			continue
		}
		room, id := matrix.RoomID(m.Header.Get(jetstream.RoomID)), gjson.GetBytes(m.Data, "redacted_event.RedactedEventID").Str
		targets[room], notices[room] = append(targets[room], matrix.EventID(id)), append(notices[room], m)
	}
	for room, ids := range targets {
		failure := h.redactCopiesIn(ctx, room, ids)
		for _, m := range notices[room] {
			if failure != nil {
				_ = m.NakWithDelay(time.Second)
			} else {
				_ = m.Ack()
			}
		}
		err = cmp.Or(err, failure)
	}
	return err
}

func (h *Host) redactCopiesIn(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) error {
	targets, err := h.loadRedacted(ctx, ids)
	if err != nil || len(targets) == 0 {
		return err // or nil: the room has been purged since
	}
	passes := 1
	if slices.ContainsFunc(targets, func(t redacted) bool { return t.StateKey != nil }) {
		passes = 2 // during the first, an event on its way may quote the state as it was
	}
	for range passes {
		if err := h.CatchUp(ctx); err != nil {
			return err
		}
		for _, s := range h.shelves() {
			if err := h.redactShelf(ctx, s, room, targets); err != nil {
				return fmt.Errorf("redacting copies in %s: %w", s.table, err)
			}
		}
	}
	return nil
}

func (h *Host) loadRedacted(ctx context.Context, ids []matrix.EventID) (targets []redacted, _ error) {
	list, args := in(ids)
	rows, err := hostkit.Query(ctx, h.RoomDB, func(r *storedJSON) []any { return []any{&r.id, &r.json} },
		`SELECT event_id, event_json FROM roomserver_events JOIN roomserver_event_json USING (event_nid) WHERE event_id `+list, args...)
	for _, row := range rows {
		e, err := matrix.ParseEvent([]byte(row.json))
		if err != nil || !e.Redacted {
			continue // nothing is removed on doubtful grounds
		}
		e.ID = row.id
		t, unsigned := redacted{Event: e}, gjson.Get(row.json, "unsigned")
		t.because = set(unsigned.Get("redacted_because.PDU.{content,origin_server_ts,redacts,sender,type}").Raw, "event_id", unsigned.Get("redacted_by").Raw)
		if e.Type == matrix.TypeRedaction {
			// Redacting it has removed the name of its target.
			of, err := hostkit.Query[matrix.EventID](ctx, h.RoomDB, nil, `SELECT redacts_event_id FROM roomserver_redactions WHERE redaction_event_id = $1`, e.ID)
			if err != nil {
				return nil, err
			}
			t.redacts = cmp.Or(of...)
		}
		if e.StateKey != nil {
			for other, err := range h.History(ctx, e.Room, matrix.HistoryQuery{Type: e.Type, Key: *e.StateKey}) {
				if err != nil {
					return nil, err
				} else if !other.Redacted {
					t.intact = append(t.intact, canonical(string(other.Content)))
				}
			}
		}
		targets = append(targets, t)
	}
	return targets, err
}

type storedJSON struct {
	key, json string
	id        matrix.EventID
}

// punctuation is what JSON or LIKE may spell in a way of its own.
var punctuation = regexp.MustCompile(`[^A-Za-z0-9]+`)

func (h *Host) redactShelf(ctx context.Context, s shelf, room matrix.RoomID, targets []redacted) error {
	text, args := `CAST(`+s.column+` AS TEXT)`, []any{room} // on SQLite it may be a BLOB
	var marks, quotes []string
	mark := func(arg any) string {
		args = append(args, arg)
		return fmt.Sprint("$", len(args))
	}
	for _, t := range targets {
		if marks = append(marks, mark(t.ID)); t.redacts != "" {
			marks = append(marks, mark(t.redacts))
		}
	}
	for _, t := range targets {
		if t.StateKey != nil {
			quotes = append(quotes, text+` LIKE `+mark(punctuation.ReplaceAllString(" replaces_state "+string(t.ID)+" ", "%")))
		}
	}
	selection := `SELECT ` + s.key + `, ` + s.id + `, ` + text + ` FROM ` + s.table + s.from + ` AND `
	statement := selection + s.id + ` IN (` + strings.Join(marks, ",") + `)`
	if quotes != nil {
		statement += ` UNION ` + selection + s.quoting + ` AND (` + text + ` LIKE '%invite_room_state%' OR ` + strings.Join(quotes, " OR ") + `)`
	}
	rows, err := hostkit.Query(ctx, s.db, func(r *storedJSON) []any { return []any{&r.key, &r.id, &r.json} }, statement, args...)
	if err != nil {
		return err
	}
	// Twice over, as one target may be the redaction whose reason a later one copies in.
	targets, changed := slices.Repeat(targets, 2), map[storedJSON]string{}
	for _, row := range rows {
		event := row.json
		for _, t := range targets {
			event = t.removeFrom(event, s.path, row.id)
		}
		if event != row.json {
			changed[row] = event
		}
	}
	if len(changed) == 0 {
		return nil
	}
	err = h.Write(s.db, func(tx *sql.Tx) error {
		for row, event := range changed {
			// Dendrite may have replaced or redacted the row since it was read.
			result, err := tx.ExecContext(ctx, `UPDATE `+s.table+` SET `+s.column+` = $1 WHERE `+s.key+` = $2 AND `+text+` = $3`, event, row.key, row.json)
			if err != nil {
				return err
			}
			if n, err := result.RowsAffected(); n == 0 {
				return cmp.Or(err, errors.New("a row has changed meanwhile"))
			}
		}
		return nil
	})
	if s.table == "roomserver_event_json" {
		for row := range changed {
			h.UncacheEvent(gjson.Parse(row.key).Int())
		}
	}
	return err
}

// removeFrom takes what t said out of the stored event with the given ID, which is
// at path in doc.
func (t redacted) removeFrom(doc, path string, id matrix.EventID) string {
	content, unsigned := string(t.Content), path+"unsigned."
	switch {
	case id == t.ID && !gjson.Get(doc, unsigned+"redacted_because").Exists():
		doc = set(set(doc, path+"content", content), unsigned+"redacted_because", t.because)
	case id == t.redacts && gjson.Get(doc, unsigned+"redacted_because").Exists():
		because := unsigned + "redacted_because."
		if gjson.Get(doc, because+"PDU").Exists() { // the roomserver's spelling
			because += "PDU."
		}
		// The target may name another of its redactions.
		if by := cmp.Or(gjson.Get(doc, because+"event_id").Str, gjson.Get(doc, unsigned+"redacted_by").Str); by == string(t.ID) {
			doc = set(doc, because+"content", content)
		}
	}
	if t.StateKey == nil {
		return doc
	}
	if gjson.Get(doc, unsigned+"replaces_state").Str == string(t.ID) {
		doc = set(doc, unsigned+"prev_content", content)
	}
	// The state that comes with an invite has no IDs. What no intact event says was t's.
	for i, shown := range gjson.Get(doc, unsigned+"invite_room_state").Array() {
		if shown.Get("type").Str == t.Type && shown.Get("state_key").Str == *t.StateKey && shown.Get("sender").Str == string(t.Sender) &&
			!slices.Contains(t.intact, canonical(shown.Get("content").Raw)) {
			doc = set(doc, fmt.Sprint(unsigned, "invite_room_state.", i, ".content"), content)
		}
	}
	return doc
}

// set leaves doc as it is rather than break it.
func set(doc, path, value string) string {
	if edited, err := sjson.SetRaw(doc, path, value); err == nil && json.Valid([]byte(edited)) {
		return edited
	}
	return doc
}

func canonical(content string) string {
	if text, err := gomatrixserverlib.CanonicalJSON([]byte(content)); err == nil {
		return string(text)
	}
	return content
}
