package adminapi

import (
	"cmp"
	"log/slog"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/redaction"
)

type orderView struct {
	ID          string         `json:"id"`
	Parent      matrix.EventID `json:"event_id"`
	Requester   matrix.UserID  `json:"requester"`
	RelTypes    []string       `json:"with_rel_types"`
	Reason      string         `json:"reason,omitempty"`
	Descendants int            `json:"descendants"`
}

func viewOrder(o redaction.Order) orderView {
	return orderView{pack(string(o.Room), string(o.Parent.ID), o.Key()), o.Parent.ID, o.Requester, o.RelTypes, o.Reason, o.Depth}
}

func parseOrderID(word string) (matrix.RoomID, redaction.OrderID, bool) {
	parts, ok := unpack(word, 3)
	if !ok {
		return "", redaction.OrderID{}, false
	}
	room, id := matrix.RoomID(parts[0]), redaction.OrderID{Parent: matrix.EventID(parts[1]), Key: parts[2]}
	return room, id, room.Validate() == nil && id.Parent.Validate() == nil
}

func (a *API) orders(c *call) (p page[orderView], _ error) {
	room := matrix.RoomID(c.arg)
	q, err := parseQuery(c.URL.RawQuery)
	if err := cmp.Or(room.Validate(), err); err != nil {
		return p, err
	}
	of, after, ok := parseOrderID(q.from)
	if q.from != "" && (!ok || of != room) {
		return p, errFrom
	}
	orders, err := a.cfg.Redaction.Orders(c.Context(), room, after, q.limit+1)
	if p.Chunk = views(orders, viewOrder); len(p.Chunk) > q.limit {
		p.Chunk, p.NextBatch = p.Chunk[:q.limit], p.Chunk[q.limit-1].ID
	}
	return p, err
}

func (a *API) withdraw(c *call) (none struct{}, err error) {
	room, id, found := parseOrderID(c.arg)
	if found {
		c.log(slog.String("room", string(room)), slog.String("event", string(id.Parent)))
		found, err = a.cfg.Redaction.Withdraw(c.Context(), room, id)
	}
	if err == nil && !found {
		err = matrix.Errorf(404, "M_NOT_FOUND", "there is no such order")
	}
	return none, err
}

type decisionView struct {
	Room  matrix.RoomID  `json:"room_id"`
	Event matrix.EventID `json:"event_id"`
	Skip  redaction.Skip `json:"skip,omitempty"`
}

// decisions is the answer of a redaction's dry run. Its totals cover every page.
type decisions struct {
	Redact int `json:"redact"`
	Skip   int `json:"skip"`
	page[decisionView]
}

func decide(c *call, run func() ([]redaction.Decision, error)) (v decisions, err error) {
	v.page, err = computed(c, func() ([]decisionView, error) {
		all, err := run()
		for _, d := range all {
			if d.Skip == "" {
				v.Redact++
			}
		}
		v.Skip = len(all) - v.Redact
		return views(all, func(d redaction.Decision) decisionView { return decisionView{d.Room, d.Event, d.Skip} }), err
	})
	return v, err
}

// parseRedact reads a redaction's body that also names its target, and perhaps the
// user who would ask.
func parseRedact(body []byte, limits matrix.Limits) (redaction.Request, error) {
	object, malformed := reqbody.ParseOptional(body, limits)
	req, err := redaction.ParseRequest(body, limits)
	var fields reqbody.Fields
	req.Target, req.Caller.User = matrix.EventID(fields.String(object, "event_id")), matrix.UserID(fields.String(object, "as"))
	if err := cmp.Or(malformed, err, fields.Err); err != nil {
		return redaction.Request{}, err
	}
	if req.Target == "" {
		return redaction.Request{}, matrix.Errorf(400, "M_MISSING_PARAM", "event_id is required")
	}
	return req, nil
}

func (a *API) tryRedact(c *call) (decisions, error) {
	req, err := parseRedact(c.body, a.cfg.Limits)
	if err != nil {
		return decisions{}, err
	}
	req.Room, req.Caller.User = matrix.RoomID(c.arg), cmp.Or(req.Caller.User, c.admin)
	return decide(c, func() ([]redaction.Decision, error) { return a.cfg.Redaction.DryRun(c.Context(), req) })
}

type purgeView struct {
	Room      matrix.RoomID `json:"room_id"`
	Abandoned bool          `json:"abandoned"`
	KeptBy    matrix.UserID `json:"kept_by,omitempty"`
	Reason    string        `json:"reason,omitempty"`
	Since     int64         `json:"since_ts,omitempty"`
	Due       int64         `json:"due_ts,omitempty"`
	GivenUp   bool          `json:"given_up,omitempty"`
}

func viewPurge(p membership.Purge) purgeView {
	return purgeView{p.Room, p.Abandoned, p.KeptBy, p.Reason, millis(p.Since), millis(p.Due), p.GivenUp}
}

func (a *API) purges(c *call) (page[purgeView], error) {
	return listing(c, a.cfg.Membership.Purges, viewPurge)
}

func (a *API) tryPurge(c *call) (purgeView, error) {
	room := matrix.RoomID(c.arg)
	if err := room.Validate(); err != nil {
		return purgeView{}, err
	}
	p, err := a.cfg.Membership.DryRun(c.Context(), room)
	return viewPurge(p), err
}
