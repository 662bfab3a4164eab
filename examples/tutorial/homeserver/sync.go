package homeserver

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

// PutAccountData stores a user's account data, for a room or else globally, and
// wakes their syncs.
func (s *Server) PutAccountData(ctx context.Context, user id.UserID, room id.RoomID, dataType string, content json.RawMessage) error {
	return s.Exec(ctx, `REPLACE INTO account_data (user_id, room_id, type, content) VALUES (?, ?, ?, ?)`, user, room, dataType, []byte(content))
}

// A syncToken says how far a client has read in each of the two tables.
type syncToken struct{ events, data int64 }

type syncResponse struct {
	NextBatch   string                              `json:"next_batch"`
	AccountData eventList                           `json:"account_data"`
	Rooms       map[string]map[id.RoomID]syncedRoom `json:"rooms"` // by membership
}

type syncedRoom struct {
	Timeline    eventList `json:"timeline,omitzero"`
	InviteState eventList `json:"invite_state,omitzero"`
	KnockState  eventList `json:"knock_state,omitzero"`
	AccountData eventList `json:"account_data,omitzero"`
}

type eventList struct {
	Events []*Event `json:"events,omitempty"`
}

func (s *Server) serveSync(r *http.Request, d Device) (syncResponse, error) {
	query := r.URL.Query()
	var since syncToken
	if _, err := fmt.Sscanf(cmp.Or(query.Get("since"), "0_0"), "%d_%d", &since.events, &since.data); err != nil {
		return syncResponse{}, &Error{400, "M_INVALID_PARAM", "since is not a token of this server"}
	}
	milliseconds, _ := strconv.Atoi(query.Get("timeout"))
	timeout := time.After(time.Duration(milliseconds) * time.Millisecond)
	for {
		changed := s.nextChange()
		response, err := s.sync(r.Context(), d, since)
		if news := len(response.Rooms)+len(response.AccountData.Events) > 0; err != nil || news || query.Get("since") == "" {
			return response, err
		}
		select {
		case <-changed:
		case <-timeout:
			return response, nil
		case <-r.Context().Done():
			return response, nil
		}
	}
}

func (s *Server) sync(ctx context.Context, d Device, since syncToken) (syncResponse, error) {
	// What is stored after this moment is left for the next sync.
	var now syncToken
	err := s.DB.QueryRowContext(ctx, `
		SELECT (SELECT coalesce(max(position), 0) FROM events), (SELECT coalesce(max(position), 0) FROM account_data)`).Scan(&now.events, &now.data)
	if err != nil {
		return syncResponse{}, err
	}
	data, err := s.accountDataBetween(ctx, d.User, since.data, now.data)
	if err != nil {
		return syncResponse{}, err
	}
	members, err := s.Select(ctx, `position IN (
		SELECT max(position) FROM events WHERE type = 'm.room.member' AND state_key = ? AND position <= ? GROUP BY room_id)`, d.User, now.events)
	if err != nil {
		return syncResponse{}, err
	}
	response := syncResponse{fmt.Sprintf("%d_%d", now.events, now.data), eventList{data[""]}, map[string]map[id.RoomID]syncedRoom{}}
	for _, member := range members {
		events, err := s.timeline(ctx, d, member.RoomID)
		if err != nil {
			return syncResponse{}, err
		}
		room, section := syncedRoom{AccountData: eventList{data[member.RoomID]}}, member.text("membership")
		switch changed := member.Position > since.events; {
		case changed && section == "invite":
			room.InviteState.Events = []*Event{member}
		case changed && section == "knock":
			room.KnockState.Events = []*Event{member}
		case changed || section == "join":
			// A user who has just joined gets the room from its start.
			whole := changed && section == "join"
			room.Timeline.Events = slices.DeleteFunc(events, func(e *Event) bool {
				return e.Position > now.events || e.Position <= since.events && !whole
			})
		}
		if len(room.Timeline.Events)+len(room.InviteState.Events)+len(room.KnockState.Events)+len(room.AccountData.Events) > 0 {
			response.add(section, member.RoomID, room)
		}
	}
	return response, nil
}

func (r syncResponse) add(membership string, roomID id.RoomID, room syncedRoom) {
	if membership == "ban" {
		membership = "leave"
	}
	if r.Rooms[membership] == nil {
		r.Rooms[membership] = map[id.RoomID]syncedRoom{}
	}
	r.Rooms[membership][roomID] = room
}

// accountDataBetween returns a user's account data by room, with the global data
// under "".
func (s *Server) accountDataBetween(ctx context.Context, user id.UserID, after, upTo int64) (map[id.RoomID][]*Event, error) {
	data := map[id.RoomID][]*Event{}
	return data, eachRow(ctx, s.DB, func(rows *sql.Rows) error {
		var room id.RoomID
		var e event.Event
		err := rows.Scan(&room, &e.Type.Type, (*[]byte)(&e.Content.VeryRaw))
		data[room] = append(data[room], &Event{Event: e})
		return err
	}, `SELECT room_id, type, content FROM account_data WHERE user_id = ? AND position > ? AND position <= ?`, user, after, upTo)
}
