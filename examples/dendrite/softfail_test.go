package main

import (
	"fmt"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/roomserver/types"
	"github.com/matrix-org/gomatrixserverlib"
	"github.com/matrix-org/gomatrixserverlib/spec"
	"maunium.net/go/mautrix/id"

	"github.com/lethe/lethe/examples/dendrite/homeserver"
	"github.com/lethe/lethe/matrix"
)

// softFail has Dendrite soft-fail a message. The message is built first, and
// arrives while u, the room's creator, has everybody else muted.
func (u user) softFail(s *homeserver.Server, e matrix.Event) matrix.EventID {
	u.tb.Helper()
	var tip rooms.QueryLatestEventsAndStateResponse
	check(u.tb, s.RoomserverAPI.QueryLatestEventsAndState(u.ctx, &rooms.QueryLatestEventsAndStateRequest{RoomID: string(e.Room)}, &tip))
	builder := gomatrixserverlib.MustGetRoomVersion(tip.RoomVersion).NewEventBuilderFromProtoEvent(&gomatrixserverlib.ProtoEvent{
		RoomID: string(e.Room), SenderID: string(e.Sender), Type: e.Type, Content: spec.RawJSON(e.Content), Depth: tip.Depth, PrevEvents: tip.LatestEvents,
	})
	check(u.tb, builder.AddAuthEvents(new(gomatrixserverlib.NewAuthEvents(gomatrixserverlib.ToPDUs(tip.StateEvents)))))
	us := &s.Config.Global
	event := must(builder.Build(time.Now(), us.ServerName, us.KeyID, us.PrivateKey))(u.tb)

	room := id.RoomID(e.Room)
	levels := u.get(path("v3", "rooms", room, "state", matrix.TypePowerLevels)).ok().Raw
	u.setState(room, matrix.TypePowerLevels, "", fmt.Sprintf(`{"events_default":100,"users":{%q:100}}`, u.UserID))
	check(u.tb, rooms.SendEvents(u.ctx, s.RoomserverAPI, rooms.KindNew, []*types.HeaderedEvent{{PDU: event}}, us.ServerName, us.ServerName, "", nil, false))
	u.setState(room, matrix.TypePowerLevels, "", levels)
	return matrix.EventID(event.EventID())
}
