package clientapi

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reading"
	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
)

// authenticate lends the host a copy of the request without its body, which a call
// of FormValue would use up.
func (a *API) authenticate(r *http.Request) (matrix.Caller, error) {
	bodiless := *r
	bodiless.Body = http.NoBody
	return a.cfg.Auth.Authenticate(&bodiless)
}

// reader describes a request to read, and says which user makes it. Without a token
// there is no user: either the host refuses, or everything erased is hidden.
func (a *API) reader(r *http.Request, rooms ...matrix.RoomID) (reading.Request, error) {
	req := reading.Request{Rooms: rooms, SkipEvents: !a.rewrites()}
	if a.cfg.Membership == nil && a.cfg.Erasure == nil {
		return req, nil
	}
	caller, err := a.authenticate(r)
	req.User = caller.User
	return req, err
}

func (a *API) filter(ctx context.Context, req reading.Request) filter {
	return func(response []byte) ([]byte, error) { return a.read(ctx, req, response) }
}

func (a *API) readRoom(r *http.Request, readings []match) (filter, error) {
	return a.guardRoom(r, readings[0].room, nil)
}

// readState guards the route that answers with bare content, unless it is asked
// for format=event and obliges.
func (a *API) readState(r *http.Request, readings []match) (filter, error) {
	var keys []matrix.StateKey
	for _, m := range readings {
		if key := (matrix.StateKey{Type: m.args[0], Key: strings.Join(m.args[1:], "/")}); !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return a.guardRoom(r, readings[0].room, keys)
}

func (a *API) guardRoom(r *http.Request, room matrix.RoomID, state []matrix.StateKey) (filter, error) {
	req, err := a.reader(r, room)
	if err != nil {
		return nil, err
	}
	if !a.rewrites() { // the response need not be held back
		return nil, a.cfg.Membership.CheckRead(r.Context(), req.User, room)
	}
	req.State = state
	formatted := req.State != nil && slices.ContainsFunc(r.URL.Query()["format"], func(format string) bool { return format != "content" })
	return func(response []byte) ([]byte, error) {
		if v := rawjson.Value(response); formatted && v.Get("sender").IsString() && v.Get("content").IsObject() {
			req.State = nil
		}
		return a.read(r.Context(), req, response)
	}, nil
}

// readAcross guards the routes that serve events of several rooms.
func (a *API) readAcross(r *http.Request, _ []match) (filter, error) {
	var rooms []matrix.RoomID
	for _, room := range r.URL.Query()["room_id"] {
		rooms = append(rooms, matrix.RoomID(room))
	}
	if rooms != nil {
		rooms = slices.Insert(rooms, 0, "") // the host may ignore the parameter
	}
	req, err := a.reader(r, rooms...)
	return a.filter(r.Context(), req), err
}

func (a *API) sync(r *http.Request, _ []match) (filter, error) {
	req, err := a.reader(r)
	if err != nil {
		return nil, err
	}
	query := r.URL.Query()
	req.Shape, req.Initial = reading.Sync, query.Get("since") == ""
	if strings.EqualFold(r.Method, http.MethodPost) {
		req.Shape, req.Initial = reading.Sliding, query.Get("pos") == "" && !mayHavePos(r)
	}
	askForWholeEvents(r, query)
	return onSuccess(a.filter(r.Context(), req)), nil
}

// askForWholeEvents takes event_fields out of an inline filter, as a server may:
// without its sender and type an event could not be filtered. It does so in each
// place from which a handler can read the query.
func askForWholeEvents(r *http.Request, query url.Values) {
	filters, changed := query["filter"], false
	for i, filter := range filters {
		if rawjson.CheckObject([]byte(filter)) == nil && rawjson.Value(filter).Get("event_fields") != nil {
			filters[i], changed = string(rawjson.Without([]byte(filter), "event_fields")), true
		}
	}
	if !changed {
		return
	}
	r.URL = new(*r.URL)
	r.URL.RawQuery = query.Encode()
	if path, _, ok := strings.Cut(r.RequestURI, "?"); ok {
		r.RequestURI = path + "?" + r.URL.RawQuery
	}
	if r.Form != nil {
		r.Form = maps.Clone(r.Form)
		r.Form["filter"] = filters
	}
}

// mayHavePos looks for pos in a sliding sync's body, and leaves the body to be
// read again. In doubt it says yes: a tombstone too many does no harm.
func mayHavePos(r *http.Request) bool {
	if r.Body == nil {
		return false
	}
	start, over, err := web.ReadAtMost(r.Body, 1<<20)
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), r.Body), r.Body}
	return over || err != nil || rawjson.Value(start).Get("pos").Text() != ""
}
