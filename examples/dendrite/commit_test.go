package main

import (
	"database/sql"
	"testing"

	"maunium.net/go/mautrix"
)

// Dendrite announces an event on its output stream, and then commits it. These
// tests stop it in between, with a trigger that waits for a lock of theirs.
// Only PostgreSQL can hold one room's transaction while others go on.
const gateSchema = `
	CREATE TABLE gate (text TEXT);
	CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		PERFORM pg_advisory_xact_lock_shared(1) FROM gate, roomserver_event_json
			WHERE event_nid = NEW.event_nid AND strpos(event_json, text) > 0;
		RETURN NEW;
	END $$;
	CREATE TRIGGER gate BEFORE UPDATE OF sent_to_output ON roomserver_events FOR EACH ROW EXECUTE FUNCTION gate()`

const atTheGate = `FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'`

// holdCommit runs cause, and returns once an event whose JSON holds text has
// been announced. That event is not committed until release is called.
func holdCommit(t *testing.T, db *sql.DB, text string, cause func()) (release func()) {
	t.Helper()
	must(db.ExecContext(t.Context(), `INSERT INTO gate VALUES ($1)`, text))(t)
	lock := must(db.BeginTx(t.Context(), nil))(t) // which ends with the test at the latest
	must(lock.ExecContext(t.Context(), `SELECT pg_advisory_xact_lock(1)`))(t)
	cause()
	eventually(t, func() error {
		var waiting bool
		check(t, db.QueryRowContext(t.Context(), `SELECT count(*) > 0 `+atTheGate).Scan(&waiting))
		return holds(waiting, "no event with %s has reached its commit", text)
	})
	return func() { check(t, lock.Rollback()) }
}

func TestBetweenAnnouncementAndCommit(t *testing.T) {
	t.Parallel()
	s := startServer(t, postgres, "-auto-forget")
	db := must(sql.Open("postgres", s.flag("-database")))(t)
	t.Cleanup(func() { check(t, db.Close()) })
	must(db.ExecContext(t.Context(), gateSchema))(t)
	owner := s.register(t, "alice")

	t.Run("a kick that the hook gets early is still forgotten", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		held, other := alice.createRoom("10", bob), alice.createRoom("10", bob)
		kicked := make(chan error, 1)
		release := holdCommit(t, db, "a slow kick", func() {
			go func() {
				_, err := alice.KickUser(alice.ctx, held, &mautrix.ReqKickUser{UserID: bob.UserID, Reason: "a slow kick"})
				kicked <- err
			}()
		})
		// The stream is in order, so this shows that the feed has had the first.
		must(alice.KickUser(alice.ctx, other, &mautrix.ReqKickUser{UserID: bob.UserID}))(t)
		bob.awaitForgotten(other)

		release()
		check(t, <-kicked)
		bob.awaitForgotten(held)
	})

	// By then the roomserver shows the child as redacted, so lethe skips it, yet
	// sync has not been told.
	for fault, inflict := range map[string]func(t *testing.T, release func()){
		"a kill": func(_ *testing.T, release func()) {
			s.kill()
			release()
			s.start()
		},
		"a broken database connection": func(t *testing.T, release func()) {
			must(db.ExecContext(t.Context(), `SELECT pg_terminate_backend(pid, 60000) `+atTheGate))(t)
			release()
		},
	} {
		t.Run(fault+" loses no redaction", func(t *testing.T) {
			alice := owner.in(t)
			room := alice.createRoom("11")
			parent := alice.say(room, "parent")
			children := alice.relateMany(room, parent, 5)
			inflict(t, holdCommit(t, db, `"redacts":"`+children[2].String(), func() { alice.redact(room, parent, "*") }))
			alice.awaitRedacted(room, append(children, parent)...)
		})
	}

	t.Run("a redaction that was committed but never reached sync is sent again", func(t *testing.T) {
		alice := owner.in(t)
		room := alice.createRoom("11")
		parent := alice.say(room, "parent")
		child := alice.relate(room, parent, "m.thread", "child")
		alice.wantIntact(room, child)
		// A child that lethe has tried to redact is in the index.
		eventually(t, func() error {
			return db.QueryRowContext(t.Context(), `SELECT 1 FROM adapter_events WHERE parent = $1`, parent).Scan(new(int))
		})
		var whole string
		check(t, db.QueryRowContext(t.Context(), `SELECT headered_event_json FROM syncapi_output_room_events WHERE event_id = $1`, child).Scan(&whole))
		alice.redact(room, child)
		alice.awaitRedacted(room, child)

		// As Dendrite leaves it when the answer to its commit is lost.
		must(db.ExecContext(t.Context(), `UPDATE syncapi_output_room_events SET headered_event_json = $2 WHERE event_id = $1`, child, whole))(t)
		alice.wantIntact(room, child)
		alice.redact(room, parent, "*")
		alice.awaitRedacted(room, child)
	})

	t.Run("a kill loses no leave", func(t *testing.T) {
		alice, bob := owner.in(t), s.register(t, "bob")
		room := alice.createRoom("11", bob)
		release := holdCommit(t, db, markedLeave, func() { bob.deactivate() })
		s.kill()
		release()
		s.start()
		// Sync heard of the leave before the kill; this route asks the roomserver.
		eventually(t, func() error {
			member := alice.get(path("v3", "rooms", room, "state", "m.room.member", bob.UserID)).ok()
			return holds(member.Get("@ugly").Raw == markedLeave, "the roomserver has %s", member.Raw)
		})
		alice.awaitDeactivated(room, bob.UserID)
	})
}
