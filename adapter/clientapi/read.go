package clientapi

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/lethe/lethe/internal/listing"
	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
	"github.com/lethe/lethe/syncdelta"
)

// A reader is the user behind a request to read. Without a token it is nobody:
// the host refuses, or else everything erased is hidden.
type reader struct {
	*API
	r    *http.Request
	user matrix.UserID
}

// reader authenticates, and refuses if one of the rooms is forgotten.
func (a *API) reader(r *http.Request, rooms ...matrix.RoomID) (reader, error) {
	rd := reader{API: a, r: r}
	if a.cfg.Membership == nil && a.cfg.Erasure == nil {
		return rd, nil
	}
	caller, err := a.cfg.Auth.Authenticate(r)
	rd.user = caller.User
	for _, room := range rooms {
		if err == nil {
			err = rd.check(room)
		}
	}
	return rd, err
}

func (rd reader) check(room matrix.RoomID) error {
	if rd.cfg.Membership == nil {
		return nil
	}
	return rd.cfg.Membership.CheckRead(rd.r.Context(), rd.user, room)
}

func (rd reader) erase(room matrix.RoomID, response []byte) ([]byte, error) {
	if rd.cfg.Erasure == nil {
		return response, nil
	}
	return rd.cfg.Erasure.Filter(rd.r.Context(), erasure.Viewer{User: rd.user}, room, response)
}

func (a *API) readRoom(r *http.Request, readings []match) (filter, error) {
	room := readings[0].room
	rd, err := a.reader(r, room)
	if a.cfg.Erasure == nil {
		return nil, err
	}
	return func(response []byte) ([]byte, error) { return rd.erase(room, response) }, err
}

// readState guards the route that answers with bare content, unless it is asked
// for format=event and obliges.
func (a *API) readState(r *http.Request, readings []match) (filter, error) {
	room := readings[0].room
	rd, err := a.reader(r, room)
	if a.cfg.Erasure == nil {
		return nil, err
	}
	return func(response []byte) (_ []byte, err error) {
		if v := rawjson.Value(response); r.URL.Query().Has("format") && v.Get("sender").IsString() && v.Get("content").IsObject() {
			return rd.erase(room, response)
		}
		for _, m := range readings {
			if user, ok := strings.CutPrefix(strings.Join(m.args, "/"), matrix.TypeMember+"/"); ok && err == nil {
				response, err = a.cfg.Erasure.FilterMember(r.Context(), erasure.Viewer{User: rd.user}, room, matrix.UserID(user), response)
			}
		}
		return response, err
	}, err
}

// readAcross guards the routes that serve events of several rooms.
func (a *API) readAcross(r *http.Request, _ []match) (filter, error) {
	var rooms []matrix.RoomID
	for _, room := range r.URL.Query()["room_id"] {
		rooms = append(rooms, matrix.RoomID(room))
	}
	rd, err := a.reader(r, rooms...)
	return func(response []byte) ([]byte, error) {
		var failure error
		verdicts := map[matrix.RoomID]error{}
		response, err := listing.Drop(response, func(room matrix.RoomID, _ matrix.EventID) bool {
			if _, ok := verdicts[room]; !ok && failure == nil {
				verdicts[room] = rd.check(room)
				if refusal, ok := errors.AsType[*matrix.Error](verdicts[room]); !ok || refusal.Status != http.StatusForbidden {
					failure = verdicts[room]
				}
			}
			return verdicts[room] != nil
		})
		if err := cmp.Or(err, failure); err != nil {
			return nil, err
		}
		// The old /events/{event} answers with one event, of whatever room.
		if err := rd.check(matrix.RoomID(rawjson.Value(response).Get("room_id").Text())); err != nil {
			return nil, err
		}
		return rd.erase("", response)
	}, err
}

func (a *API) sync(r *http.Request, _ []match) (filter, error) {
	rd, err := a.reader(r)
	if err != nil {
		return nil, err
	}
	req := syncdelta.Request{User: rd.user, Initial: r.URL.Query().Get("since") == ""}
	if req.Sliding = strings.EqualFold(r.Method, http.MethodPost); req.Sliding {
		req.Initial = r.URL.Query().Get("pos") == "" && !mayHavePos(r)
	}
	askForWholeEvents(r)
	if a.cfg.Membership != nil {
		req.Forgotten = func(rooms []matrix.RoomID) ([]matrix.RoomID, error) {
			return a.cfg.Membership.Forgotten(r.Context(), rd.user, rooms...)
		}
	}
	return func(response []byte) ([]byte, error) {
		response, err := syncdelta.Filter(response, req)
		if err != nil {
			return nil, err
		}
		return rd.erase("", response)
	}, nil
}

// askForWholeEvents takes event_fields out of an inline filter, as a server may:
// without its sender and type an event could not be filtered.
func askForWholeEvents(r *http.Request) {
	query := r.URL.Query()
	for i, filter := range query["filter"] {
		if rawjson.CheckObject([]byte(filter)) == nil && rawjson.Value(filter).Get("event_fields") != nil {
			query["filter"][i] = string(rawjson.Without([]byte(filter), "event_fields"))
			r.URL = new(*r.URL)
			r.URL.RawQuery = query.Encode()
		}
	}
}

// mayHavePos looks for pos in a sliding sync's body, and leaves the body to be
// read again. In doubt it says yes: a tombstone too many does no harm.
func mayHavePos(r *http.Request) bool {
	if r.Body == nil {
		return false
	}
	start, over, err := readAtMost(r.Body, 1<<20)
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), r.Body), r.Body}
	return over || err != nil || rawjson.Value(start).Get("pos").Text() != ""
}
