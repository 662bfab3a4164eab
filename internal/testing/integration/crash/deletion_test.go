//go:build unix

package crash

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

// checkFiles fails the test unless the host's disk holds just one file.
func (c *cluster) checkFiles(kept string) {
	c.t.Helper()
	if _, ok := c.files.LoadAndDelete(kept); !ok {
		c.t.Errorf("the file of %s is gone", kept)
	}
	for name := range c.files.Range {
		c.t.Errorf("the file of %s is still there", name)
	}
}

func TestAPurgeIsNeverLeftHalfDone(t *testing.T) {
	t.Parallel()
	eachKill(t, func(t *testing.T, c *cluster, survive survive) {
		token := c.host.Login(sqlrig.Alice)
		var rooms []matrix.RoomID
		roots := map[matrix.RoomID]matrix.EventID{}
		for range 9 {
			thread := sqlrig.Thread(c.host, 0)
			_, err := c.lethe.Redaction.Redact(t.Context(), thread)
			sqlrig.Check(t, err)
			c.host.SetMembership(thread.Room, sqlrig.Alice, sqlrig.Alice, matrix.Leave)
			c.host.SetMembership(thread.Room, sqlrig.Bob, sqlrig.Bob, matrix.Leave)
			c.files.Store(string(thread.Room), true)
			rooms, roots[thread.Room] = append(rooms, thread.Room), thread.Target
		}
		sqlrig.Finish(t, c.lethe, c.store)
		remembered, w := rooms[0], c.start(settings{Idle: true})
		sqlrig.Check(t, c.lethe.Membership.Forget(t.Context(), sqlrig.Bob, rooms[1:]...))
		for _, room := range rooms {
			_, err := c.request(w, token, http.MethodPost, "/rooms/"+string(room)+"/forget", "")
			sqlrig.Check(t, err)
		}
		c.kill(w)

		// After the second moment the host knows nothing of a room whose file it has.
		survive(nil, moment{"PurgeRoom", 1, false}, moment{"PurgeRoom", 1, true}, moment{"DeleteFile", 1, true})

		c.checkFiles(string(remembered))
		for _, room := range rooms {
			orders, err := c.store.Orders(t.Context(), room, roots[room])
			sqlrig.Check(t, err)
			if events, stays := len(c.host.Timeline(room)), room == remembered; events > 0 != stays || len(orders) > 0 != stays {
				t.Errorf("%s has %d events and %d orders, and is remembered: %t", room, events, len(orders), stays)
			}
		}
	})
}

func TestDeletingUploadsIsNeverLeftHalfDone(t *testing.T) {
	t.Parallel()
	eachKill(t, func(t *testing.T, c *cluster, survive survive) {
		uploads := map[string]string{}
		for i := range 6 * batch {
			id := fmt.Sprint("upload", i)
			uploads[id] = "a picture"
			c.files.Store(id, true)
		}
		c.files.Store("bobs", true)
		c.host.SetAccount(sqlrig.Alice, lethetest.Account{Uploads: uploads})
		c.host.SetAccount(sqlrig.Bob, lethetest.Account{Uploads: map[string]string{"bobs": "another"}})
		w := c.start(settings{Idle: true})
		_, err := c.request(w, c.host.Login(sqlrig.Alice), http.MethodPost, "/account/deactivate", `{"erase":true}`)
		sqlrig.Check(t, err)
		c.kill(w)

		// After the second moment the host no longer lists an upload whose file it has.
		survive(nil, moment{"Uploads", 1, true}, moment{"DeleteUpload", 3, true}, moment{"DeleteFile", batch + 2, true})

		c.checkFiles("bobs")
		for user, want := range map[matrix.UserID]int{sqlrig.Alice: 0, sqlrig.Bob: 1} {
			if left, err := seq.Collect(c.host.Uploads(t.Context(), user)); err != nil || len(left) != want {
				t.Errorf("%s has the uploads %v, with the error %v; want %d", user, left, err, want)
			}
		}
	})
}
