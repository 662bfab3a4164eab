package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"testing"

	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/examples/tutorial/adapters"
	"github.com/lethe/lethe/examples/tutorial/homeserver"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// This file shows what a server with a past does: it keeps a route of its own, and
// brings its data along.

const redactRoute = "PUT /_matrix/client/v3/rooms/{room}/redact/{event}/{txn}"

// redact is a host's own /redact. The target's redaction, lethe's order for the
// children and the host's audit row are stored together or not at all.
func redact(r *http.Request, host adapters.Host, l *lethe.Lethe, store *sqlstore.Store) (id.EventID, error) {
	caller, err := host.Authenticate(r)
	if err != nil {
		return "", err
	}
	if caller.User == "" {
		return "", matrix.Errorf(401, "M_MISSING_TOKEN", "this route needs an access token")
	}

	// A repeat gets the first answer, whatever its body says and whatever has changed.
	ctx, key := r.Context(), fmt.Sprintf("%q %q %s", caller.User, caller.Device, r.URL.EscapedPath())
	switch sent, err := host.Server.Select(ctx, `send_key = ?`, key); {
	case err != nil:
		return "", err
	case len(sent) > 0:
		return sent[0].ID, nil
	}

	body, err := io.ReadAll(io.LimitReader(r.Body, 1<<20))
	if err != nil {
		return "", err
	}
	req, err := redaction.ParseRequest(body, matrix.Limits{})
	if err != nil {
		return "", err
	}
	req.Caller, req.Room, req.Target = caller, matrix.RoomID(r.PathValue("room")), matrix.EventID(r.PathValue("event"))

	order, err := l.Redaction.Prepare(ctx, req) // 404, 403, or the order
	if err != nil {
		return "", err
	}
	content, err := redactionContent(req)
	if err != nil {
		return "", err
	}
	e := homeserver.NewEvent(id.RoomID(req.Room), id.UserID(caller.User), matrix.TypeRedaction, nil, content)
	e.Origin = homeserver.Origin{Key: key, Device: id.DeviceID(caller.Device), TxnID: r.PathValue("txn")}

	err = host.Server.Transact(ctx, func(tx *sql.Tx) error {
		if err := homeserver.Append(ctx, tx, e); err != nil { // also strips the target
			return err
		}
		if err := l.Redaction.Place(store.WithTx(ctx, tx), order); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `INSERT OR IGNORE INTO audit VALUES (?)`, e.ID)
		return err
	})
	return e.ID, err
}

// redactionContent returns the content of the target's redaction.
func redactionContent(req redaction.Request) ([]byte, error) {
	content := map[string]json.RawMessage{}
	if req.Extra != nil {
		if err := json.Unmarshal(req.Extra, &content); err != nil {
			return nil, err
		}
	}
	content["redacts"], _ = json.Marshal(req.Target) // a string always marshals
	if req.Reason != "" {
		content["reason"], _ = json.Marshal(req.Reason)
	}
	return json.Marshal(content)
}

func TestOwnRedactRouteInItsOwnTransaction(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.config.HTTP.Keep = []string{redactRoute}
	s.router.HandleFunc(redactRoute, func(w http.ResponseWriter, r *http.Request) {
		event, err := redact(r, s.host, s.lethe, s.config.Store.(*sqlstore.Store))
		if err != nil {
			clientapi.WriteError(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(map[string]id.EventID{"event_id": event})
	})
	s.start()

	alice, bob := s.register(), s.register()
	room := s.publicRoom(alice, bob)
	root := s.say(alice, room)
	reply := s.reply(bob, room, root)
	route, body := path("PUT /rooms/%s/redact/%s/1", room, root), `{"with_rel_types":["m.thread"],"org.example.bridge":1}`
	s.do("", route, body).want(401)
	s.do(bob.Token, route, body).want(403)

	// There is no audit table yet, so the transaction's last statement fails.
	s.do(alice.Token, route, body).want(500)
	orders, err := s.lethe.Redaction.Orders(t.Context(), room, redaction.OrderID{}, 10)
	check(t, err)
	pending, err := s.lethe.Redaction.Pending(t.Context(), alice.ID, room)
	check(t, err)
	if len(orders) > 0 || pending || s.redacted(bob, room, root) || !s.read(bob, room, reply).Get("content.body").Exists() {
		t.Fatalf("the rollback did not undo everything; orders: %v, work pending: %t", orders, pending)
	}

	check(t, s.server.Exec(t.Context(), `CREATE TABLE audit (event_id TEXT PRIMARY KEY)`))
	sent := s.do(alice.Token, route, body).eventID()
	if got := s.read(bob, room, reply).want(200); got.Get("content.body").Exists() || !s.redacted(bob, room, root) {
		t.Errorf("after the 200 the root must be redacted, and the reply hidden: %s", got.Raw)
	}
	await(t, "the reply is redacted", func() bool { return s.redacted(bob, room, reply) })
	if got, want := s.read(bob, room, sent).Get("content").Raw, `{"org.example.bridge":1,"redacts":"`+string(root)+`"}`; got != want {
		t.Errorf("the redaction's content is %s, want %s", got, want)
	}

	repeat := func() {
		if again := s.do(alice.Token, route, `{"with_rel_types":["*"]}`).eventID(); again != sent {
			t.Errorf("a repeat is answered with %s, want %s", again, sent)
		}
	}
	// Clients may choose their device IDs, so another user's request is no repeat.
	check(t, s.server.Exec(t.Context(), `UPDATE devices SET device_id = (SELECT device_id FROM devices WHERE user_id = ?)`, alice.ID))
	s.do(bob.Token, route, body).want(403)

	repeat()
	s.do(alice.Token, path("POST /rooms/%s/leave", room), "{}").want(200)
	repeat()
	if orders, err = s.lethe.Redaction.Orders(t.Context(), room, redaction.OrderID{}, 10); err != nil || len(orders) != 1 {
		t.Errorf("after the repeats the orders are %v, %v; want only the first", orders, err)
	}
}

// importForgets tells lethe of the rooms that users forgot before it arrived.
func importForgets(ctx context.Context, db *sql.DB, l *lethe.Lethe) error {
	// A stale flag would make a second import forget a room that its user has left since.
	if _, err := db.ExecContext(ctx, `UPDATE memberships SET forgotten = FALSE WHERE membership IN ('join', 'invite', 'knock')`); err != nil {
		return err
	}
	type forget struct {
		user matrix.UserID
		room matrix.RoomID
	}
	fields := func(f *forget) []any { return []any{&f.user, &f.room} }
	forgets, err := hostkit.Query(ctx, db, fields, `SELECT user_id, room_id FROM memberships WHERE forgotten`)
	if err != nil {
		return err
	}
	for _, f := range forgets {
		if err := l.Membership.Import(ctx, f.user, f.room); err != nil {
			return err
		}
	}
	return nil
}

func TestImportOfOldForgets(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	alice, bob := s.register(), s.register()
	forgotten, remembered, rejoined := s.publicRoom(alice, bob), s.publicRoom(alice, bob), s.publicRoom(alice, bob)
	for _, room := range []matrix.RoomID{forgotten, remembered, rejoined} {
		s.do(bob.Token, path("POST /rooms/%s/leave", room), "{}").want(200)
	}
	check(t, s.server.Exec(t.Context(), `CREATE TABLE memberships (user_id TEXT, room_id TEXT, membership TEXT, forgotten BOOLEAN)`))
	check(t, s.server.Exec(t.Context(), `INSERT INTO memberships VALUES (?1, ?2, 'leave', 1), (?1, ?3, 'join', 1), (?1, ?4, 'leave', 0)`,
		bob.ID, forgotten, rejoined, remembered))
	s.do(bob.Token, path("POST /rooms/%s/join", rejoined), "{}").want(200) // which makes that row stale

	s.start()
	messages := func(room matrix.RoomID) response { return s.do(bob.Token, path("GET /rooms/%s/messages", room), "") }
	messages(forgotten).want(200)
	for range 2 {
		check(t, importForgets(t.Context(), s.server.DB, s.lethe))
		messages(forgotten).want(403)
		messages(remembered).want(200)
		messages(rejoined).want(200)
	}
	left := s.do(bob.Token, "GET /sync", "").want(200).Get("rooms.leave").Map()
	if len(left) != 1 || !left[string(remembered)].Exists() {
		t.Errorf("an initial sync has these rooms as left, want only %s: %v", remembered, left)
	}

	// The stale row does not come back to life with a later leave.
	s.do(bob.Token, path("POST /rooms/%s/leave", rejoined), "{}").want(200)
	check(t, s.server.Exec(t.Context(), `UPDATE memberships SET membership = 'leave'`))
	check(t, importForgets(t.Context(), s.server.DB, s.lethe))
	messages(rejoined).want(200)
}
