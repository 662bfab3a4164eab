package clientapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

func (a *API) redactionRoutes() []route {
	put, post := []string{http.MethodPut}, []string{http.MethodPost}
	byUser := route{methods: post, pattern: pattern("rooms/{room}/redact/user/{}"), action: RedactUser, serve: a.redactUser}
	if !a.cfg.Redaction.CanSweep() {
		// The host may have this route, which the next would take for its own.
		byUser.serve, byUser.prepare = nil, func(*http.Request, []match) (filter, error) { return nil, nil }
	}
	// The two without a transaction ID are not in the specification, but old
	// clients and bots use them. A guest may send any type of event, and may not
	// use /redact: https://spec.matrix.org/latest/client-server-api/#guest-access.
	return []route{
		byUser,
		{methods: put, pattern: pattern("rooms/{room}/redact/{}/{}"), action: Redact, serve: a.redact},
		{methods: post, pattern: pattern("rooms/{room}/redact/{}"), action: Redact, serve: a.redact},
		{methods: put, pattern: pattern("rooms/{room}/send/m.room.redaction/{}"), action: Redact, guests: true, serve: a.sendRedaction},
		{methods: post, pattern: pattern("rooms/{room}/send/m.room.redaction"), action: Redact, guests: true, serve: a.sendRedaction},
	}
}

func (a *API) redact(r *http.Request, m match, caller matrix.Caller) ([]byte, error) {
	body, err := web.ReadBody(r, a.cfg.Limits.Body)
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
	body, err := web.ReadBody(r, a.cfg.Limits.Body)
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

// The limits of one request by sender.
const defaultUserLimit, largestUserLimit = 25, 100

// redactUser serves MSC4194.
func (a *API) redactUser(r *http.Request, m match, caller matrix.Caller) ([]byte, error) {
	limit, err := userLimit(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	body, err := web.ReadBody(r, a.cfg.Limits.Body)
	if err != nil {
		return nil, err
	}
	object, err := reqbody.ParseOptional(body, a.cfg.Limits)
	if err != nil {
		return nil, err
	}
	var fields reqbody.Fields
	sweep := redaction.Sweep{
		Requester: caller.User, Sender: matrix.UserID(m.args[0]), Rooms: []matrix.RoomID{m.room},
		Reason: fields.String(object, "reason"), Limit: limit,
	}
	if fields.Err != nil {
		return nil, fields.Err
	}
	report, err := a.cfg.Redaction.Sweep(r.Context(), sweep)
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, `{"is_more_events":%t,"redacted_events":{"total":%d,"soft_failed":%d}}`,
		report.More, report.Redacted, report.SoftFailed), nil
}

// userLimit refuses a query that it cannot read, where to take the default might
// redact more than was asked for.
func userLimit(rawQuery string) (int, error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return 0, matrix.Errorf(400, "M_INVALID_PARAM", "the query string is malformed")
	}
	if !query.Has("limit") {
		return defaultUserLimit, nil
	}
	digits := strings.TrimPrefix(query.Get("limit"), "+")
	limit, _ := strconv.Atoi(digits) // which gives the largest int for a larger number
	if limit < 1 || strings.Trim(digits, "0123456789") != "" {
		return 0, matrix.Errorf(400, "M_INVALID_PARAM", "limit must be an integer of at least 1")
	}
	return min(limit, largestUserLimit), nil
}
