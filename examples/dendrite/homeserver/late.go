package homeserver

import (
	"context"

	"github.com/matrix-org/dendrite/federationapi/api"
	"github.com/matrix-org/gomatrixserverlib"
)

// lateFederation stands in for the federation component until that exists.
//
// It and the roomserver each need the other, and each starts on its stream at
// once. In Dendrite's own order, a message left over from a crash can reach the
// roomserver before that is complete, which panics. So we complete it first.
type lateFederation struct {
	api.RoomserverFederationAPI
	keys  gomatrixserverlib.KeyRing
	ready chan struct{} // closed once the other fields are set
}

// QueryJoinedHostServerNamesInRoom is what the roomserver's input calls before
// any other use of federation.
func (l *lateFederation) QueryJoinedHostServerNamesInRoom(ctx context.Context, req *api.QueryJoinedHostServerNamesInRoomRequest, res *api.QueryJoinedHostServerNamesInRoomResponse) error {
	<-l.ready
	return l.RoomserverFederationAPI.QueryJoinedHostServerNamesInRoom(ctx, req, res)
}
