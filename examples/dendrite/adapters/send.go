package adapters

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	rooms "github.com/matrix-org/dendrite/roomserver/api"
	"github.com/matrix-org/dendrite/roomserver/types"
	"github.com/matrix-org/gomatrixserverlib"
	"github.com/matrix-org/gomatrixserverlib/spec"
	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"

	"github.com/lethe/lethe/matrix"
)

// An item is one event to send, and the place for its outcome.
type item struct {
	matrix.Outgoing
	*matrix.Sent
}

// Send implements the Send method of the redaction and deactivation Hosts.
// Dendrite has no place for idempotency keys, and this server no application
// service that could choose a timestamp.
func (h *Host) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	sent, byRoom := make([]matrix.Sent, len(batch)), map[matrix.RoomID][]item{}
	for i, out := range batch {
		byRoom[out.Room] = append(byRoom[out.Room], item{out, &sent[i]})
	}
	var group errgroup.Group // side by side, so that a dead server holds up no other room
	group.SetLimit(8)
	for _, items := range byRoom {
		group.Go(func() error {
			h.sendInRoom(ctx, items)
			return nil
		})
	}
	return sent, group.Wait()
}

// sendInRoom builds each event on the one before and queues them together,
// which spares all but the first a state query and a round trip.
func (h *Host) sendInRoom(ctx context.Context, items []item) {
	keys := []matrix.StateKey{{Type: matrix.TypePowerLevels}, {Type: spec.MRoomJoinRules}}
	for _, it := range items {
		keys = append(keys, matrix.MemberKey(it.Sender))
	}
	tip, failure := h.latest(ctx, items[0].Room, slices.Compact(keys))
	var chain []*types.HeaderedEvent
	var queued []item
	for _, it := range items {
		var invite *invite
		if invite, it.Err = h.remoteInvite(ctx, it.Outgoing); invite != nil {
			it.ID, it.Err = h.reject(ctx, it.Outgoing, *invite)
		} else if it.Err = cmp.Or(it.Err, failure); it.Err == nil {
			var event *types.HeaderedEvent
			if event, it.Err = h.extend(&tip, it.Outgoing); it.Err == nil {
				it.ID, chain, queued = matrix.EventID(event.EventID()), append(chain, event), append(queued, it)
				failure = h.expectEcho(ctx, it.Outgoing, it.ID)
			}
		}
	}
	if len(queued) == 0 {
		return
	}
	// Dendrite gives one error for all, and none for a soft failure.
	var accepted []matrix.EventID
	if failure == nil {
		failure = h.input(ctx, chain)
	}
	if failure == nil {
		ids := make([]matrix.EventID, len(queued))
		for i, it := range queued {
			ids[i] = it.ID
		}
		accepted, failure = h.accepted(ctx, ids...)
	}
	for _, it := range queued {
		if !slices.Contains(accepted, it.ID) {
			it.ID, it.Err = "", errors.Join(cmp.Or(failure, errors.New("the roomserver did not accept the event")), h.cancelEcho(ctx, it.Outgoing, it.ID))
		}
	}
}

// input queues events of ours with the roomserver, and waits until it has had them.
func (h *Host) input(ctx context.Context, events []*types.HeaderedEvent) error {
	server := h.Config.Global.ServerName
	return rooms.SendEvents(ctx, h.RoomserverAPI, rooms.KindNew, events, server, server, server, nil, false)
}

// extend builds out at the tip of its room, and makes it the tip.
func (h *Host) extend(tip *rooms.QueryLatestEventsAndStateResponse, out matrix.Outgoing) (*types.HeaderedEvent, error) {
	auth := gomatrixserverlib.NewAuthEvents(gomatrixserverlib.ToPDUs(tip.StateEvents))
	prev := tip.LatestEvents[:min(len(tip.LatestEvents), 20)] // the specification's limit
	event, err := h.build(tip.RoomVersion, gomatrixserverlib.ProtoEvent{Depth: tip.Depth, PrevEvents: prev}, out, &auth)
	if err == nil {
		err = gomatrixserverlib.Allowed(event, &auth, func(_ spec.RoomID, sender spec.SenderID) (*spec.UserID, error) {
			return spec.NewUserID(string(sender), true)
		})
	}
	if invalid, ok := errors.AsType[gomatrixserverlib.EventValidationError](err); ok && invalid.Code == gomatrixserverlib.EventValidationTooLarge {
		return nil, matrix.Errorf(413, "M_TOO_LARGE", "the event would be too large")
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", matrix.ErrPermanent, err)
	}
	headered := &types.HeaderedEvent{PDU: event}
	if tip.LatestEvents, tip.Depth = []string{event.EventID()}, tip.Depth+1; out.StateKey != nil {
		tip.StateEvents = append(tip.StateEvents, headered)
	}
	return headered, nil
}

// build signs out at the place in its room that proto gives. Without auth, proto
// has the auth events too.
func (h *Host) build(version gomatrixserverlib.RoomVersion, proto gomatrixserverlib.ProtoEvent, out matrix.Outgoing, auth *gomatrixserverlib.AuthEvents) (gomatrixserverlib.PDU, error) {
	rules, err := gomatrixserverlib.GetRoomVersion(version)
	if err != nil {
		return nil, err
	}
	proto.RoomID, proto.SenderID, proto.Type, proto.StateKey = string(out.Room), string(out.Sender), out.Type, out.StateKey
	// Dendrite reads a redaction's target from the top level in every room version.
	proto.Content, proto.Redacts = spec.RawJSON(out.Content), cmp.Or(string(out.Redacts), gjson.GetBytes(out.Content, "redacts").Str)
	builder, us := rules.NewEventBuilderFromProtoEvent(&proto), &h.Config.Global
	if auth != nil {
		if err := builder.AddAuthEvents(auth); err != nil {
			return nil, err
		}
	}
	return builder.Build(time.Now(), us.ServerName, us.KeyID, us.PrivateKey)
}
