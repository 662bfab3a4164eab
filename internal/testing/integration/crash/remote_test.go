//go:build unix

package crash

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"net/http"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

// A call holds the arguments of any method of a host.
type call struct {
	Room    matrix.RoomID
	User    matrix.UserID
	Events  []matrix.EventID
	Keys    []matrix.StateKey
	Query   matrix.HistoryQuery
	Batch   []matrix.Outgoing
	Binding deactivation.Binding
	Token   string
	From    string
	Limit   int
	Name    string // of an upload or a file
}

// A reply holds the results of any method of a host.
type reply struct {
	State    matrix.State
	Events   []matrix.Event
	IDs      []matrix.EventID
	Rooms    []deactivation.Room
	Bindings []deactivation.Binding
	Refusals []*wireError // one for each of IDs
	Names    []string
	RoomIDs  []matrix.RoomID
	Next     string
	Position int64
	Caller   matrix.Caller
}

// A wireError is encoded field by field, so that it keeps its status.
type wireError matrix.Error

// answer makes a call on the real host.
func answer(ctx context.Context, h *lethetest.Host, method string, c call) (r reply, err error) {
	switch method {
	case "State":
		r.State, err = h.State(ctx, c.Room, c.Keys)
	case "Events":
		r.Events, err = h.Events(ctx, c.Room, c.Events)
	case "History":
		r.Events, err = seq.Collect(h.History(ctx, c.Room, c.Query))
	case "Children":
		r.IDs, err = seq.Collect(h.Children(ctx, c.Room, c.Events[0]))
	case "EventsBy":
		r.IDs, r.Next, err = h.EventsBy(ctx, c.Room, c.User, c.From, c.Limit)
	case "RoomsOf":
		r.RoomIDs, err = seq.Collect(h.RoomsOf(ctx, c.User))
	case "Rooms":
		r.Rooms, err = seq.Collect(h.Rooms(ctx, c.User))
	case "Position":
		r.Position, err = h.Position(ctx)
	case "Bindings":
		r.Bindings, err = h.Bindings(ctx, c.User)
	case "Lock":
		err = h.Lock(ctx, c.User)
	case "EraseData":
		err = h.EraseData(ctx, c.User)
	case "PurgeRoom":
		err = h.PurgeRoom(ctx, c.Room, c.Events)
	case "Uploads":
		r.Names, err = seq.Collect(h.Uploads(ctx, c.User))
	case "DeleteUpload":
		err = h.DeleteUpload(ctx, c.User, c.Name)
	case "Authenticate":
		req, _ := http.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
		req.Header.Set("Authorization", c.Token)
		r.Caller, err = h.Authenticate(req)
	case "Send":
		var sent []matrix.Sent
		sent, err = h.Send(ctx, c.Batch)
		for _, s := range sent {
			refusal, _ := errors.AsType[*matrix.Error](s.Err)
			r.IDs, r.Refusals = append(r.IDs, s.ID), append(r.Refusals, (*wireError)(refusal))
		}
	}
	return r, err
}

// A remote is a worker's view of the host: the URL under which it calls.
type remote string

func (h remote) call(ctx context.Context, method string, c call) (r reply, err error) {
	body, err := json.Marshal(c)
	if err != nil {
		return r, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, string(h)+"/"+method, bytes.NewReader(body))
	if err != nil {
		return r, err
	}
	status, body, err := do(req)
	if err != nil {
		return r, err
	}
	if status != http.StatusOK {
		return r, errors.New(string(body))
	}
	return r, json.Unmarshal(body, &r)
}

func do(req *http.Request) (status int, body []byte, err error) {
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, nil, err
	}
	body, err = io.ReadAll(resp.Body)
	return resp.StatusCode, body, errors.Join(err, resp.Body.Close())
}

func (h remote) State(ctx context.Context, room matrix.RoomID, keys []matrix.StateKey) (matrix.State, error) {
	r, err := h.call(ctx, "State", call{Room: room, Keys: keys})
	return r.State, err
}

func (h remote) Events(ctx context.Context, room matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	r, err := h.call(ctx, "Events", call{Room: room, Events: ids})
	return r.Events, err
}

func (h remote) History(ctx context.Context, room matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) {
		r, err := h.call(ctx, "History", call{Room: room, Query: q})
		return r.Events, err
	})
}

func (h remote) Children(ctx context.Context, room matrix.RoomID, parent matrix.EventID) iter.Seq2[matrix.EventID, error] {
	return seq.Load(func() ([]matrix.EventID, error) {
		r, err := h.call(ctx, "Children", call{Room: room, Events: []matrix.EventID{parent}})
		return r.IDs, err
	})
}

func (h remote) EventsBy(ctx context.Context, room matrix.RoomID, sender matrix.UserID, from string, limit int) ([]matrix.EventID, string, error) {
	r, err := h.call(ctx, "EventsBy", call{Room: room, User: sender, From: from, Limit: limit})
	return r.IDs, r.Next, err
}

func (h remote) RoomsOf(ctx context.Context, user matrix.UserID) iter.Seq2[matrix.RoomID, error] {
	return seq.Load(func() ([]matrix.RoomID, error) {
		r, err := h.call(ctx, "RoomsOf", call{User: user})
		return r.RoomIDs, err
	})
}

func (h remote) Rooms(ctx context.Context, user matrix.UserID) iter.Seq2[deactivation.Room, error] {
	return seq.Load(func() ([]deactivation.Room, error) {
		r, err := h.call(ctx, "Rooms", call{User: user})
		return r.Rooms, err
	})
}

func (h remote) Position(ctx context.Context) (int64, error) {
	r, err := h.call(ctx, "Position", call{})
	return r.Position, err
}

func (h remote) Bindings(ctx context.Context, user matrix.UserID) ([]deactivation.Binding, error) {
	r, err := h.call(ctx, "Bindings", call{User: user})
	return r.Bindings, err
}

func (h remote) Lock(ctx context.Context, user matrix.UserID) error {
	_, err := h.call(ctx, "Lock", call{User: user})
	return err
}

func (h remote) EraseData(ctx context.Context, user matrix.UserID) error {
	_, err := h.call(ctx, "EraseData", call{User: user})
	return err
}

func (h remote) Unbind(ctx context.Context, user matrix.UserID, b deactivation.Binding) error {
	_, err := h.call(ctx, "Unbind", call{User: user, Binding: b})
	return err
}

// Purge, like DeleteUpload, takes two steps. After the first, only lethe knows that
// the second is still to do.
func (h remote) Purge(ctx context.Context, room matrix.RoomID, seen []matrix.EventID) error {
	_, err := h.call(ctx, "PurgeRoom", call{Room: room, Events: seen})
	if err == nil {
		_, err = h.call(ctx, "DeleteFile", call{Name: string(room)})
	}
	return err
}

func (h remote) Uploads(ctx context.Context, user matrix.UserID) iter.Seq2[string, error] {
	return seq.Load(func() ([]string, error) {
		r, err := h.call(ctx, "Uploads", call{User: user})
		return r.Names, err
	})
}

func (h remote) DeleteUpload(ctx context.Context, user matrix.UserID, id string) error {
	_, err := h.call(ctx, "DeleteUpload", call{User: user, Name: id})
	if err == nil {
		_, err = h.call(ctx, "DeleteFile", call{Name: id})
	}
	return err
}

func (h remote) Authenticate(req *http.Request) (matrix.Caller, error) {
	r, err := h.call(req.Context(), "Authenticate", call{Token: req.Header.Get("Authorization")})
	return r.Caller, err
}

// CheckPassword knows no password: the workers take a token as proof enough.
func (remote) CheckPassword(context.Context, deactivation.Identifier, string) (matrix.UserID, error) {
	return "", nil
}

func (h remote) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	r, err := h.call(ctx, "Send", call{Batch: batch})
	sent := make([]matrix.Sent, len(r.IDs))
	for i, id := range r.IDs {
		if sent[i].ID = id; r.Refusals[i] != nil {
			sent[i].Err = (*matrix.Error)(r.Refusals[i])
		}
	}
	return sent, err
}
