package adminapi

import (
	"log/slog"

	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

type adminView struct {
	Admin bool `json:"admin"`
}

func (a *API) isAdmin(c *call) (adminView, error) {
	if c.arg == string(c.admin) {
		return adminView{true}, nil
	}
	user, err := a.localUser(c)
	if err != nil {
		return adminView{}, err
	}
	if a.cfg.IsAdmin == nil {
		return adminView{}, matrix.Errorf(404, "M_UNRECOGNIZED", "on this server an administrator can ask this only of themselves")
	}
	admin, err := a.cfg.IsAdmin(c.Context(), user)
	return adminView{admin}, err
}

func parseDeactivate(body []byte, limits matrix.Limits) (deactivation.Request, error) {
	object, err := reqbody.ParseOptional(body, limits)
	if err != nil {
		return deactivation.Request{}, err
	}
	var fields reqbody.Fields
	req := deactivation.Request{Erase: fields.Bool(object, "erase")}
	return req, fields.Err
}

func (a *API) deactivate(c *call) (none deactivation.Result, _ error) {
	user, err := a.localUser(c)
	if err != nil {
		return none, err
	}
	req, err := parseDeactivate(c.body, a.cfg.Limits)
	if err != nil {
		return none, err
	}
	c.log(slog.Bool("erase", req.Erase))
	return a.cfg.Deactivation.Deactivate(c.Context(), user, req)
}

type reactivation struct {
	Unlocked bool `json:"unlocked"` // if not, that is still to be done
}

// reactivate does not ask whether the user is deactivated, so that it can be
// repeated after Unlock has failed.
func (a *API) reactivate(c *call) (reactivation, error) {
	user, err := a.localUser(c)
	if err == nil {
		err = a.cfg.Deactivation.Cancel(c.Context(), user)
	}
	if err != nil || a.cfg.Unlock == nil {
		return reactivation{}, err
	}
	return reactivation{Unlocked: true}, a.cfg.Unlock(c.Context(), user)
}

type deactivationView struct {
	User         matrix.UserID `json:"user_id"`
	Since        int64         `json:"since_ts"`
	Erase        bool          `json:"erase"`
	Phase        string        `json:"phase"`
	Rooms        int           `json:"rooms_pending"`
	RoomsTotal   int           `json:"rooms_total"`
	Uploads      int           `json:"uploads_pending"`
	UploadsTotal int           `json:"uploads_total"`
	Unbinds      int           `json:"unbinds_pending"`
	GivenUp      int           `json:"jobs_given_up"`
}

func viewDeactivation(p deactivation.Progress) deactivationView {
	return deactivationView{
		User: p.User, Since: millis(p.Since), Erase: p.Erase, Phase: p.Phase, Rooms: p.Rooms, RoomsTotal: p.RoomsTotal,
		Uploads: p.Uploads, UploadsTotal: p.UploadsTotal, Unbinds: p.Unbinds, GivenUp: len(p.GivenUp),
	}
}

func (a *API) deactivations(c *call) (page[deactivationView], error) {
	return listing(c, a.cfg.Deactivation.List, viewDeactivation)
}

func (a *API) deactivation(c *call) (deactivationView, error) {
	user, err := a.localUser(c)
	if err != nil {
		return deactivationView{}, err
	}
	p, found, err := a.cfg.Deactivation.Progress(c.Context(), user)
	if err == nil && !found {
		err = matrix.Errorf(404, "M_NOT_FOUND", "this user is not deactivated")
	}
	return viewDeactivation(p), err
}

// A step is one thing that a deactivation would deal with: a room or an upload.
type step struct {
	Room       matrix.RoomID     `json:"room_id,omitempty"`
	Membership matrix.Membership `json:"membership,omitempty"`
	Upload     string            `json:"upload,omitempty"`
}

type planView struct {
	Rooms   int `json:"rooms"`
	Uploads int `json:"uploads"`
	page[step]
}

func (a *API) tryDeactivate(c *call) (v planView, _ error) {
	user, err := a.localUser(c)
	if err != nil {
		return v, err
	}
	v.page, err = computed(c, func() ([]step, error) {
		plan, err := a.cfg.Deactivation.DryRun(c.Context(), user)
		v.Rooms, v.Uploads = len(plan.Rooms), len(plan.Uploads)
		rooms := views(plan.Rooms, func(r deactivation.Room) step { return step{Room: r.ID, Membership: r.Membership} })
		return append(rooms, views(plan.Uploads, func(id string) step { return step{Upload: id} })...), err
	})
	return v, err
}
