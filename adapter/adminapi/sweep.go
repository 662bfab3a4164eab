package adminapi

import (
	"cmp"
	"errors"
	"log/slog"
	"math"
	"time"

	"github.com/lethe/lethe/internal/rawjson"
	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// parseSweep reads the body of POST /user/{user}/redact. It is strict wherever a
// lenient reading would redact more than was meant.
func parseSweep(body []byte, limits matrix.Limits) (redaction.Sweep, error) {
	object, err := reqbody.ParseOptional(body, limits)
	if err != nil {
		return redaction.Sweep{}, err
	}
	var fields reqbody.Fields
	rooms := fields.Strings(object, "rooms")
	limit, _ := fields.Natural(object, "limit", "events")
	s := redaction.Sweep{
		Reason:   fields.String(object, "reason"),
		Limit:    int(min(limit, math.MaxInt32)),
		AsSender: !fields.Bool(object, "use_admin"),
		After:    instant(&fields, object, "after_ts"),
		Before:   instant(&fields, object, "before_ts"),
	}
	switch {
	case fields.Err != nil:
		return redaction.Sweep{}, fields.Err
	case object.Get("rooms").IsNull():
		return redaction.Sweep{}, matrix.Errorf(400, "M_MISSING_PARAM", "rooms is required; an empty array means every room")
	case !s.Before.IsZero() && s.After.After(s.Before):
		return redaction.Sweep{}, invalid("after_ts must not be later than before_ts")
	}
	for i, room := range rooms {
		if refusal, bad := errors.AsType[*matrix.Error](matrix.RoomID(room).Validate()); bad {
			return redaction.Sweep{}, invalid("rooms[%d]: %s", i, refusal.Message)
		}
		s.Rooms = append(s.Rooms, matrix.RoomID(room))
	}
	return s, nil
}

// instant reads a time in milliseconds, or returns the zero time if there is none.
func instant(fields *reqbody.Fields, object rawjson.Value, key string) time.Time {
	ms, ok := fields.Natural(object, key, "milliseconds")
	if !ok {
		return time.Time{}
	}
	// As milliseconds, ten digits are early in 1970, so after_ts would bound nothing.
	if ms >= 1e9 && ms < 1e10 || time.UnixMilli(ms).UTC().Year() > 9999 {
		fields.Err = cmp.Or(fields.Err, invalid("%s must be in milliseconds since 1970, and %d looks like another unit", key, ms))
	}
	return time.UnixMilli(ms)
}

func (a *API) askedSweep(c *call) (redaction.Sweep, error) {
	sender := matrix.UserID(c.arg)
	if err := sender.Validate(); err != nil {
		return redaction.Sweep{}, err
	}
	c.log(slog.String("user", c.arg))
	s, err := parseSweep(c.body, a.cfg.Limits)
	s.Requester, s.Sender = c.admin, sender
	return s, err
}

type sweepID struct {
	ID string `json:"redact_id"`
}

func (a *API) sweep(c *call) (sweepID, error) {
	s, err := a.askedSweep(c)
	if err != nil {
		return sweepID{}, err
	}
	id, err := a.cfg.Redaction.StartSweep(c.Context(), s)
	c.log(slog.Any("rooms", s.Rooms), slog.Bool("use_admin", !s.AsSender), slog.String("redact_id", id))
	return sweepID{id}, err
}

type sweepView struct {
	Status   string                    `json:"status"`
	Failed   map[matrix.EventID]string `json:"failed_redactions"`
	Redacted int                       `json:"redacted"`
}

func (a *API) sweepStatus(c *call) (sweepView, error) {
	if len(c.arg) > maxText || !isText(c.arg) {
		return sweepView{}, matrix.Errorf(404, "M_NOT_FOUND", "there is no such redact_id")
	}
	report, err := a.cfg.Redaction.SweepStatus(c.Context(), c.arg)
	return sweepView{report.Status, report.Failed, report.Redacted}, err
}

func (a *API) trySweep(c *call) (decisions, error) {
	s, err := a.askedSweep(c)
	if err != nil {
		return decisions{}, err
	}
	return decide(c, func() ([]redaction.Decision, error) { return a.cfg.Redaction.DryRunSweep(c.Context(), s) })
}
