package adapters

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/matrix-org/dendrite/roomserver/storage/tables"
	"github.com/matrix-org/gomatrix"
	"github.com/matrix-org/gomatrixserverlib"
	"github.com/matrix-org/gomatrixserverlib/spec"
	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/adapter/hostkit"
	"github.com/lethe/lethe/matrix"
)

type invite struct{ id, json string }

func (i invite) server() matrix.ServerName {
	return matrix.UserID(gjson.Get(i.json, "sender").Str).Server()
}

// remoteInvite returns the invite that out rejects, if only its sender's server
// can take the rejection.
func (h *Host) remoteInvite(ctx context.Context, out matrix.Outgoing) (*invite, error) {
	if out.Type != matrix.TypeMember {
		return nil, nil
	}
	invites, err := hostkit.Query(ctx, h.RoomDB, func(i *invite) []any { return []any{new(int), &i.id, &i.json} },
		selectInvites+`NOT retired AND target_nid`+keyIs+` AND NOT EXISTS (SELECT 1 FROM roomserver_membership
		WHERE room_nid = i.room_nid AND target_local AND membership_nid = $3)`, out.Room, out.Sender, tables.MembershipStateJoin)
	if len(invites) == 0 || invites[0].server() == out.Sender.Server() {
		return nil, err
	}
	return &invites[0], err
}

// reject does the handshake that Dendrite's PerformLeave does, which can carry
// no content and hides a failure.
func (h *Host) reject(ctx context.Context, out matrix.Outgoing, i invite) (id matrix.EventID, _ error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	us, them := h.Config.Global.ServerName, spec.ServerName(i.server())
	template, err := h.FedClient.MakeLeave(ctx, us, them, string(out.Room), string(out.Sender))
	// A server that knows no such invite has withdrawn it, which nobody tells
	// us, or has yet to store it, as it gets our signature first.
	refusal, _ := errors.AsType[gomatrix.HTTPError](err)
	unknown := refusal.Code == http.StatusForbidden || err == nil && !strings.Contains(fmt.Sprint(template.LeaveEvent.AuthEvents), i.id)
	if unknown && time.Since(time.UnixMilli(gjson.Get(i.json, "origin_server_ts").Int())) < time.Minute {
		return "", errors.New("the inviting server does not know the invite yet")
	}
	if err == nil {
		var event gomatrixserverlib.PDU
		if event, err = h.build(template.RoomVersion, template.LeaveEvent, out, nil); err == nil {
			id, err = matrix.EventID(event.EventID()), h.FedClient.SendLeave(ctx, us, them, event)
		}
	}
	if err != nil && !unknown {
		return "", err
	}
	updater, err := h.RoomStore.MembershipUpdater(ctx, string(out.Room), string(out.Sender), true, template.RoomVersion)
	if err != nil {
		return "", err
	}
	return id, errors.Join(updater.Delete(), updater.Commit())
}
