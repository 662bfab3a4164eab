package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe/examples/dendrite/homeserver"
	"github.com/lethe/lethe/matrix"
)

// holdFile, in a server's data directory, holds back every redaction but those of
// the events that it lists. Being a file, it outlasts a kill.
const holdFile = "hold-redactions"

// holdRedactions keeps the server's redactions from its roomserver, except those
// of the given events, until release is called or the test ends.
func (s *server) holdRedactions(tb testing.TB, except ...id.EventID) (release func()) {
	tb.Helper()
	var list strings.Builder
	for _, eventID := range except {
		list.WriteString(eventID.String() + "\n")
	}
	name := filepath.Join(s.flag("-data"), holdFile)
	check(tb, os.WriteFile(name, []byte(list.String()), 0o600))
	release = func() { check(tb, os.RemoveAll(name)) }
	tb.Cleanup(release)
	return release
}

// obeyHolds is the server's side of holdRedactions.
func obeyHolds(s *homeserver.Server) {
	s.RoomserverAPI = holder{s.RoomserverAPI, filepath.Join(string(s.Config.Global.JetStream.StoragePath), holdFile)}
}

type holder struct {
	rooms.RoomserverInternalAPI
	file string
}

func (h holder) InputRoomEvents(ctx context.Context, req *rooms.InputRoomEventsRequest, res *rooms.InputRoomEventsResponse) {
	for ; slices.ContainsFunc(req.InputRoomEvents, h.holds); time.Sleep(10 * time.Millisecond) {
		if err := ctx.Err(); err != nil {
			res.ErrMsg = err.Error()
			return
		}
	}
	h.RoomserverInternalAPI.InputRoomEvents(ctx, req, res)
}

func (h holder) holds(input rooms.InputRoomEvent) bool {
	if input.Event.Type() != matrix.TypeRedaction {
		return false
	}
	except, err := os.ReadFile(h.file)
	return !errors.Is(err, fs.ErrNotExist) && !slices.Contains(strings.Fields(string(except)), input.Event.Redacts())
}
