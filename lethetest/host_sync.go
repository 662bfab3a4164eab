package lethetest

import (
	"net/http"
	"strconv"
	"time"

	"github.com/lethe/lethe/matrix"
)

type syncResponse struct {
	NextBatch   string                                           `json:"next_batch"`
	AccountData eventList                                        `json:"account_data"`
	Rooms       map[matrix.Membership]map[matrix.RoomID]syncRoom `json:"rooms"`
}

type syncRoom struct {
	Timeline    eventList `json:"timeline"`
	AccountData eventList `json:"account_data"`
}

type eventList struct {
	Events []clientEvent `json:"events"`
}

func (h *Host) serveSync(r *http.Request, caller matrix.Caller) (syncResponse, error) {
	query := r.URL.Query()
	since, err := strconv.ParseInt("0"+query.Get("since"), 10, 64)
	if err != nil {
		return syncResponse{}, matrix.Errorf(400, "M_INVALID_PARAM", "since is not a token of this server")
	}
	wait, _ := strconv.Atoi(query.Get("timeout"))
	timeout := time.NewTimer(time.Duration(wait) * time.Millisecond)
	defer timeout.Stop()
	for {
		response, changed := h.sync(caller.User, since)
		if since == 0 || len(response.Rooms) > 0 || len(response.AccountData.Events) > 0 {
			return response, nil
		}
		select {
		case <-changed:
		case <-timeout.C:
			return response, nil
		case <-r.Context().Done():
			return response, r.Context().Err()
		}
	}
}

// sync returns what happened after a position, and a channel that closes when
// more does.
func (h *Host) sync(user matrix.UserID, since int64) (syncResponse, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	data := h.dataOf(user)
	dataIn := func(room matrix.RoomID, since int64) eventList {
		list := eventList{[]clientEvent{}}
		for _, d := range data {
			if d.Room == room && d.position > since {
				list.Events = append(list.Events, clientEvent{Type: d.Type, Content: d.Content})
			}
		}
		return list
	}
	response := syncResponse{
		NextBatch:   strconv.FormatInt(h.position, 10),
		AccountData: dataIn("", since),
		Rooms:       map[matrix.Membership]map[matrix.RoomID]syncRoom{},
	}
	for _, id := range h.memberOf[user] {
		room := h.rooms[id]
		member := room.current(matrix.MemberKey(user))
		section, dataSince := member.Membership(), since
		if !section.Active() {
			section = matrix.Leave
		}
		if member.Position > since {
			dataSince = 0 // the client may have dropped the room
		}
		out := syncRoom{Timeline: eventList{[]clientEvent{}}, AccountData: dataIn(id, dataSince)}
		for _, e := range room.timeline {
			visible := section == matrix.Join || e == member || section == matrix.Leave && e.Position < member.Position
			if e.Position > since && visible && !e.SoftFailed {
				event := toClient(e)
				event.Room = ""
				out.Timeline.Events = append(out.Timeline.Events, event)
			}
		}
		if len(out.Timeline.Events)+len(out.AccountData.Events) > 0 {
			if response.Rooms[section] == nil {
				response.Rooms[section] = map[matrix.RoomID]syncRoom{}
			}
			response.Rooms[section][id] = out
		}
	}
	return response, h.changed
}
