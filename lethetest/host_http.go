package lethetest

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
)

// ServeHTTP serves enough of the client API to see lethe's effects. Besides
// /_matrix/client/versions, that is, under /_matrix/client/v3:
//
//	GET  /capabilities
//	GET  /sync                        with since and timeout; left rooms included
//	GET  /rooms/{room}/messages       the whole timeline, newest first
//	GET  /rooms/{room}/event/{event}
//	PUT  /rooms/{room}/send/{type}/{txn}
//	POST /rooms/{room}/join
//	POST /rooms/{room}/leave
//
// Anyone who is not banned may join, and anyone who ever had a membership may
// read.
func (h *Host) ServeHTTP(w http.ResponseWriter, r *http.Request) { h.mux.ServeHTTP(w, r) }

func (h *Host) routes() *http.ServeMux {
	const v3 = " /_matrix/client/v3"
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, struct{}{}, matrix.Errorf(404, "M_UNRECOGNIZED", "there is no such route"))
	})
	mux.HandleFunc("GET /_matrix/client/versions", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, json.RawMessage(`{"versions":["v1.18"]}`), nil)
	})
	mux.Handle("GET"+v3+"/capabilities", authenticated(h, func(*http.Request, matrix.Caller) (json.RawMessage, error) {
		return json.RawMessage(`{"capabilities":{"m.change_password":{"enabled":false}}}`), nil
	}))
	mux.Handle("GET"+v3+"/sync", authenticated(h, h.serveSync))
	mux.Handle("GET"+v3+"/rooms/{room}/messages", authenticated(h, h.serveMessages))
	mux.Handle("GET"+v3+"/rooms/{room}/event/{event}", authenticated(h, h.serveEvent))
	mux.Handle("PUT"+v3+"/rooms/{room}/send/{type}/{txn}", authenticated(h, h.serveSend))
	mux.Handle("POST"+v3+"/rooms/{room}/join", authenticated(h, h.serveJoin))
	mux.Handle("POST"+v3+"/rooms/{room}/leave", authenticated(h, h.serveLeave))
	return mux
}

func authenticated[T any](h *Host, serve func(*http.Request, matrix.Caller) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var response T
		caller, err := h.Authenticate(r)
		if err == nil && caller.User == "" {
			err = matrix.Errorf(401, "M_MISSING_TOKEN", "this route needs an access token")
		}
		if err == nil {
			response, err = serve(r, caller)
		}
		reply(w, response, err)
	})
}

func reply[T any](w http.ResponseWriter, response T, err error) {
	var body []byte
	if err == nil {
		body, err = json.Marshal(response)
	}
	w.Header().Set("Content-Type", "application/json")
	if err != nil {
		refusal := &matrix.Error{Status: 500, Code: "M_UNKNOWN", Message: err.Error()}
		errors.As(err, &refusal)
		body, _ = json.Marshal(map[string]string{"errcode": refusal.Code, "error": refusal.Message})
		w.WriteHeader(refusal.Status)
	}
	_, _ = w.Write(body)
}

type clientEvent struct {
	ID       matrix.EventID  `json:"event_id,omitempty"`
	Room     matrix.RoomID   `json:"room_id,omitempty"`
	Sender   matrix.UserID   `json:"sender,omitempty"`
	Type     string          `json:"type"`
	StateKey *string         `json:"state_key,omitempty"`
	Content  json.RawMessage `json:"content"`
	Unsigned struct {
		PrevContent     json.RawMessage `json:"prev_content,omitempty"`
		RedactedBecause *struct{}       `json:"redacted_because,omitempty"`
	} `json:"unsigned,omitzero"`
}

func toClient(e *matrix.Event) clientEvent {
	out := clientEvent{ID: e.ID, Room: e.Room, Sender: e.Sender, Type: e.Type, StateKey: e.StateKey, Content: e.Content}
	if out.Unsigned.PrevContent = e.PrevContent; e.Redacted {
		out.Unsigned.RedactedBecause = &struct{}{}
	}
	return out
}

type messages struct {
	Chunk []clientEvent `json:"chunk"`
}

func roomOf(r *http.Request) matrix.RoomID { return matrix.RoomID(r.PathValue("room")) }

func (h *Host) serveMessages(r *http.Request, caller matrix.Caller) (page messages, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	room := h.room(roomOf(r))
	if room.current(matrix.MemberKey(caller.User)) == nil {
		return page, matrix.Errorf(403, "M_FORBIDDEN", "you were never in this room")
	}
	for _, e := range slices.Backward(room.timeline) {
		if !e.SoftFailed {
			page.Chunk = append(page.Chunk, toClient(e))
		}
	}
	return page, nil
}

func (h *Host) serveEvent(r *http.Request, caller matrix.Caller) (clientEvent, error) {
	page, _ := h.serveMessages(r, caller) // a room that cannot be read has no events
	for _, e := range page.Chunk {
		if string(e.ID) == r.PathValue("event") {
			return e, nil
		}
	}
	return clientEvent{}, matrix.Errorf(404, "M_NOT_FOUND", "there is no such event")
}

type sendResponse struct {
	ID matrix.EventID `json:"event_id"`
}

func (h *Host) serveSend(r *http.Request, caller matrix.Caller) (sendResponse, error) {
	const maxEvent = 64 << 10
	body, err := io.ReadAll(io.LimitReader(r.Body, maxEvent+1))
	if err != nil {
		return sendResponse{}, err
	}
	content, err := reqbody.Parse(body, maxEvent, 0)
	if err != nil {
		return sendResponse{}, err
	}
	id, err := h.sendOne(r, matrix.Outgoing{
		Key: caller.Device + r.URL.Path, Sender: caller.User, Type: r.PathValue("type"), Content: []byte(content),
	})
	return sendResponse{id}, err
}

func (h *Host) serveLeave(r *http.Request, caller matrix.Caller) (struct{}, error) {
	_, err := h.sendOne(r, matrix.Outgoing{
		Sender: caller.User, Type: matrix.TypeMember, StateKey: new(string(caller.User)), Content: []byte(`{"membership":"leave"}`),
	})
	return struct{}{}, err
}

func (h *Host) sendOne(r *http.Request, out matrix.Outgoing) (matrix.EventID, error) {
	out.Room = roomOf(r)
	sent, err := h.Send(r.Context(), []matrix.Outgoing{out})
	if err != nil {
		return "", err
	}
	return sent[0].ID, sent[0].Err
}

type joinResponse struct {
	Room matrix.RoomID `json:"room_id"`
}

func (h *Host) serveJoin(r *http.Request, caller matrix.Caller) (joinResponse, error) {
	state, err := h.State(r.Context(), roomOf(r), []matrix.StateKey{matrix.MemberKey(caller.User)})
	if err != nil {
		return joinResponse{}, err
	}
	if state.Version.ID == "" || state.Membership(caller.User) == matrix.Ban {
		return joinResponse{}, matrix.Errorf(403, "M_FORBIDDEN", "you may not join this room")
	}
	h.SetMembership(roomOf(r), caller.User, caller.User, matrix.Join)
	return joinResponse{roomOf(r)}, nil
}
