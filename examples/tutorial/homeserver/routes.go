package homeserver

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"unicode/utf8"

	"maunium.net/go/mautrix/event"
	"maunium.net/go/mautrix/id"
)

// Router returns the server's client API.
func (s *Server) Router() *http.ServeMux {
	const v3 = " /_matrix/client/v3"
	mux := http.NewServeMux()
	mux.Handle("/", public(s, func(*http.Request) (empty, error) {
		return empty{}, &Error{404, "M_UNRECOGNIZED", "there is no such route"}
	}))
	mux.Handle("GET /_matrix/client/versions", public(s, constant(`{"versions":["v1.11"]}`)))
	mux.Handle("GET"+v3+"/capabilities", public(s, constant(`{"capabilities":{"m.change_password":{"enabled":false}}}`)))
	mux.Handle("POST"+v3+"/register", public(s, s.serveRegister))
	mux.Handle("POST"+v3+"/login", public(s, s.serveLogin))
	mux.Handle("GET"+v3+"/account/whoami", private(s, func(_ *http.Request, d Device) (Device, error) { return d, nil }))
	mux.Handle("GET"+v3+"/profile/{user}/displayname", public(s, s.serveDisplayName))
	mux.Handle("PUT"+v3+"/profile/{user}/displayname", private(s, s.serveSetDisplayName))
	mux.Handle("GET"+v3+"/sync", private(s, s.serveSync))
	mux.Handle("POST"+v3+"/createRoom", private(s, s.serveCreateRoom))
	mux.Handle("POST"+v3+"/rooms/{room}/join", private(s, s.serveMembership("join")))
	mux.Handle("POST"+v3+"/rooms/{room}/leave", private(s, s.serveMembership("leave")))
	mux.Handle("PUT"+v3+"/rooms/{room}/send/{type}/{txn}", private(s, s.serveSend))
	mux.Handle("PUT"+v3+"/rooms/{room}/state/{type}/{key...}", private(s, s.serveSend))
	mux.Handle("GET"+v3+"/rooms/{room}/messages", private(s, s.serveMessages))
	mux.Handle("GET"+v3+"/rooms/{room}/event/{event}", private(s, s.serveEvent))
	return mux
}

// public makes a handler that answers with the JSON of a result or a refusal.
func public[T any](s *Server, serve func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		result, err := serve(r)
		if err == nil {
			_ = json.NewEncoder(w).Encode(result) // it fails only if the client has gone
			return
		}
		refusal, ok := errors.AsType[*Error](err)
		if !ok {
			// The URL may hold an access token, so only the pattern is logged.
			s.Logger.ErrorContext(r.Context(), "a request failed", "route", r.Pattern, "error", err)
			refusal = &Error{500, "M_UNKNOWN", "internal error"}
		}
		w.WriteHeader(refusal.Status)
		_ = json.NewEncoder(w).Encode(refusal)
	}
}

// private is public for a route that needs an access token.
func private[T any](s *Server, serve func(*http.Request, Device) (T, error)) http.HandlerFunc {
	return public(s, func(r *http.Request) (none T, _ error) {
		switch d, err := s.DeviceOf(r); {
		case err != nil:
			return none, err
		case d.User == "":
			return none, &Error{401, "M_MISSING_TOKEN", "this route needs an access token"}
		default:
			return serve(r, d)
		}
	})
}

type empty struct{}

func constant(body string) func(*http.Request) (json.RawMessage, error) {
	return func(*http.Request) (json.RawMessage, error) { return json.RawMessage(body), nil }
}

func decode[T any](r *http.Request) (body T, _ error) {
	const limit = 64 << 10
	switch raw, err := io.ReadAll(io.LimitReader(r.Body, limit+1)); {
	case len(raw) > limit:
		return body, &Error{413, "M_TOO_LARGE", "the body is larger than 64 KiB"}
	case err != nil || !utf8.Valid(raw) || !json.Valid(raw):
		return body, &Error{400, "M_NOT_JSON", "the body is not JSON in UTF-8"}
	case json.Unmarshal(raw, &body) != nil:
		return body, &Error{400, "M_BAD_JSON", "the body or one of its fields has the wrong type"}
	}
	return body, nil
}

func roomOf(r *http.Request) id.RoomID { return id.RoomID(r.PathValue("room")) }

type credentials struct {
	Username   string // to register
	Identifier struct{ User string }
	Password   string
}

func (s *Server) readCredentials(r *http.Request) (credentials, error) {
	if s.Throttle(r) > 0 {
		return credentials{}, &Error{429, "M_LIMIT_EXCEEDED", "too many attempts; wait a minute"}
	}
	return decode[credentials](r)
}

func (s *Server) serveRegister(r *http.Request) (Session, error) {
	c, err := s.readCredentials(r)
	if err != nil {
		return Session{}, err
	}
	if err := s.Register(r.Context(), c.Username, c.Password); err != nil {
		return Session{}, err
	}
	return s.Login(r.Context(), c.Username, c.Password)
}

func (s *Server) serveLogin(r *http.Request) (Session, error) {
	c, err := s.readCredentials(r)
	if err != nil {
		return Session{}, err
	}
	return s.Login(r.Context(), c.Identifier.User, c.Password)
}

type profile struct {
	DisplayName string `json:"displayname,omitempty"`
}

func (s *Server) serveDisplayName(r *http.Request) (p profile, _ error) {
	err := s.DB.QueryRowContext(r.Context(), `SELECT display_name FROM accounts WHERE user_id = ?`, r.PathValue("user")).Scan(&p.DisplayName)
	if errors.Is(err, sql.ErrNoRows) {
		return p, &Error{404, "M_NOT_FOUND", "there is no such user"}
	}
	return p, err
}

func (s *Server) serveSetDisplayName(r *http.Request, d Device) (empty, error) {
	if r.PathValue("user") != string(d.User) {
		return empty{}, forbidden("this is another user's profile")
	}
	p, err := decode[profile](r)
	if err != nil {
		return empty{}, err
	}
	return empty{}, s.Exec(r.Context(), `UPDATE accounts SET display_name = ? WHERE user_id = ?`, p.DisplayName, d.User)
}

type roomResponse struct {
	Room id.RoomID `json:"room_id"`
}

func (s *Server) serveCreateRoom(r *http.Request, d Device) (roomResponse, error) {
	room, err := s.CreateRoom(r.Context(), d.User)
	return roomResponse{room}, err
}

func (s *Server) serveMembership(membership string) func(*http.Request, Device) (roomResponse, error) {
	return func(r *http.Request, d Device) (roomResponse, error) {
		e := NewEvent(roomOf(r), d.User, event.StateMember.Type, new(string(d.User)), fmt.Appendf(nil, `{"membership":%q}`, membership))
		return roomResponse{e.RoomID}, s.Send(r.Context(), e)
	}
}

type eventResponse struct {
	Event id.EventID `json:"event_id"`
}

// serveSend sends a message if the path has a transaction ID, and else state.
func (s *Server) serveSend(r *http.Request, d Device) (eventResponse, error) {
	content, err := decode[json.RawMessage](r)
	if err != nil {
		return eventResponse{}, err
	}
	e := NewEvent(roomOf(r), d.User, r.PathValue("type"), nil, content)
	if txn := r.PathValue("txn"); txn != "" {
		e.Origin = Origin{Key: string(d.ID) + r.URL.EscapedPath(), Device: d.ID, TxnID: txn}
	} else {
		e.StateKey = new(r.PathValue("key"))
	}
	err = s.Send(r.Context(), e)
	return eventResponse{e.ID}, err
}
