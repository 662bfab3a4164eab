package main

import (
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe/matrix"
)

// A slowReader is a client that calls stall before it takes a response's body.
type slowReader struct {
	http.ResponseWriter
	stall func()
}

func (w slowReader) Write(p []byte) (int, error) {
	w.stall()
	return w.ResponseWriter.Write(p)
}

// The index passes over soft-failed and backfilled events during a backfill. It
// must come back for them, however many events have been stored since.
func TestTheIndexAfterALongBackfill(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, db database) {
		r := serveHere(t, db(t))
		s, host := &server{tb: t, url: r.url}, r.host
		alice, spammer := s.register(t, "alice"), s.register(t, "mallory")
		joined := alice.createRoom("10", spammer)
		room, sender, parent := matrix.RoomID(joined), matrix.UserID(spammer.UserID), matrix.EventID(alice.say(joined, "parent"))
		children := func() (ids []matrix.EventID) {
			for child, err := range host.Children(t.Context(), room, parent) {
				check(t, err)
				ids = append(ids, child)
			}
			return ids
		}

		// A backfill counts until the requests for /messages have ended.
		reading, resume := make(chan struct{}), make(chan struct{})
		endBackfill := sync.OnceFunc(func() { close(resume) })
		defer endBackfill()
		go r.handler.ServeHTTP(slowReader{httptest.NewRecorder(), sync.OnceFunc(func() { close(reading); <-resume })},
			httptest.NewRequestWithContext(t.Context(), "GET", path("v3", "rooms", room, "messages")+"?dir=b&limit=1&access_token="+alice.AccessToken, nil))
		<-reading
		check(t, host.RoomserverAPI.PerformBackfill(t.Context(), &rooms.PerformBackfillRequest{RoomID: string(room)}, new(rooms.PerformBackfillResponse)))

		spam := alice.softFail(host.Server, matrix.Event{
			Room: room, Sender: sender, Type: "m.room.message",
			Content: fmt.Appendf(nil, `{"body":"spam","m.relates_to":{"rel_type":"m.thread","event_id":%q}}`, parent),
		})
		manyEvents := `SELECT setval('roomserver_event_nid_seq', nextval('roomserver_event_nid_seq') + 5000)`
		if host.Config.RoomServer.Database.ConnectionString.IsSQLite() {
			manyEvents = `UPDATE sqlite_sequence SET seq = seq + 5000 WHERE name = 'roomserver_events'`
		}
		check(t, host.Write(host.RoomDB, func(tx *sql.Tx) error {
			_, err := tx.Exec(manyEvents)
			return err
		}))
		later := matrix.EventID(alice.relate(joined, id.EventID(parent), "m.thread", "later"))
		if got := children(); !slices.Equal(got, []matrix.EventID{later}) {
			t.Fatalf("during the backfill the children are %q, want only %s", got, later)
		}
		endBackfill()

		sent, _, err := host.EventsBy(t.Context(), room, sender, "", 10)
		if check(t, err); !slices.Contains(sent, spam) {
			t.Errorf("the sender's events are %q, without %s", sent, spam)
		}
		if got := children(); !slices.Contains(got, spam) {
			t.Errorf("the children are %q, without %s", got, spam)
		}
	})
}
