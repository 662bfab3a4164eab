package clientapi

import (
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func (a *API) redactionRoutes() []route {
	put, post := []string{http.MethodPut}, []string{http.MethodPost}
	// The two without a transaction ID are not in the specification, but old
	// clients and bots use them. A guest may send any type of event, and may not
	// use /redact: https://spec.matrix.org/latest/client-server-api/#guest-access.
	return []route{
		{methods: put, pattern: pattern("rooms/{room}/redact/{}/{}"), action: Redact, serve: a.redact},
		{methods: post, pattern: pattern("rooms/{room}/redact/{}"), action: Redact, serve: a.redact},
		{methods: put, pattern: pattern("rooms/{room}/send/m.room.redaction/{}"), action: Redact, guests: true, serve: a.sendRedaction},
		{methods: post, pattern: pattern("rooms/{room}/send/m.room.redaction"), action: Redact, guests: true, serve: a.sendRedaction},
	}
}

func (a *API) redact(r *http.Request, m match, caller matrix.Caller) ([]byte, error) {
	body, err := readBody(r, a.cfg.Limits.Body)
	if err != nil {
		return nil, err
	}
	req, err := redaction.ParseRequest(body, a.cfg.Limits)
	if err != nil {
		return nil, err
	}
	req.Caller, req.Room, req.Target = caller, m.room, matrix.EventID(m.args[0])
	if len(m.args) > 1 {
		req.TxnID = m.args[1]
	}
	return a.answerRedaction(r, req)
}

// sendRedaction serves MSC4169.
func (a *API) sendRedaction(r *http.Request, m match, caller matrix.Caller) ([]byte, error) {
	body, err := readBody(r, a.cfg.Limits.Body)
	if err != nil {
		return nil, err
	}
	req, err := redaction.ParseSend(body, a.cfg.Limits)
	if err != nil {
		return nil, err
	}
	req.Caller, req.Room = caller, m.room
	if len(m.args) > 0 {
		req.TxnID = m.args[0]
	}
	query := r.URL.Query()
	// To ignore the delay would redact too early. To pass the request on would
	// take it past our checks, on a host that ignores the delay.
	if query.Has("org.matrix.msc4140.delay") {
		return nil, matrix.Errorf(400, "M_INVALID_PARAM", "a redaction cannot be delayed on this route")
	}
	// https://spec.matrix.org/latest/application-service-api/#timestamp-massaging
	if caller.AppService != "" && query.Has("ts") {
		if req.Timestamp, err = strconv.ParseInt(query.Get("ts"), 10, 64); err != nil || req.Timestamp < 0 {
			return nil, matrix.Errorf(400, "M_INVALID_PARAM", "ts must be a time in milliseconds since 1970")
		}
	}
	return a.answerRedaction(r, req)
}

func (a *API) answerRedaction(r *http.Request, req redaction.Request) ([]byte, error) {
	id, err := a.cfg.Redaction.Redact(r.Context(), req)
	if err != nil {
		return nil, err
	}
	return json.Marshal(struct {
		EventID matrix.EventID `json:"event_id"`
	}{id})
}
