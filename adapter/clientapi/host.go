package clientapi

import (
	"errors"
	"net/http"

	"github.com/lethe/lethe/capabilities"
	"github.com/lethe/lethe/matrix"
)

// hostRoutes lists the host's routes that the configured features bear on.
func (a *API) hostRoutes() (routes []route) {
	add := func(on bool, prepare func(*http.Request, []match) (filter, error), methods []string, patterns ...string) {
		for _, p := range patterns {
			if on {
				routes = append(routes, route{methods: methods, pattern: pattern(p), prepare: prepare})
			}
		}
	}
	c := a.cfg
	get, post := []string{http.MethodGet, http.MethodHead}, []string{http.MethodPost}
	guarding := c.Membership != nil || a.rewrites()

	add(c.AccountData != nil || c.Redaction != nil, a.versions, get, "versions")
	add(c.Membership != nil, a.capabilities, get, "capabilities")
	add(c.Membership != nil && c.Membership.AutoForget(), a.leave, post, "rooms/{room}/leave")
	add(guarding || c.AccountData != nil, a.sync, append(post, get...), "sync")
	add(guarding, a.readState, get, "rooms/{room}/state/{}/...")
	add(guarding, a.readRoom, get,
		"rooms/{room}/messages", "rooms/{room}/context/...", "rooms/{room}/event/...", "rooms/{room}/relations/...",
		"rooms/{room}/threads", "rooms/{room}/state", "rooms/{room}/members", "rooms/{room}/joined_members",
		"rooms/{room}/initialSync", "rooms/{room}/timestamp_to_event", "rooms/{room}/aliases")
	add(guarding, a.readAcross, get, "notifications", "initialSync", "events/...")
	add(guarding, a.readAcross, post, "search")

	clientRoutes := len(routes)
	add(c.Erasure != nil, a.federation, get, "event/...", "backfill/{room}", "state/{room}", "event_auth/{room}/...")
	add(c.Erasure != nil, a.federation, post, "get_missing_events/{room}")
	add(c.Erasure != nil, a.federation, []string{http.MethodPut}, "send_join/{room}/...", "peek/{room}/...")
	for i := clientRoutes; i < len(routes); i++ {
		routes[i].federation = true
	}
	return routes
}

func (a *API) versions(*http.Request, []match) (filter, error) {
	ours := a.features()
	return onSuccess(func(response []byte) ([]byte, error) { return ours.AddTo(response, a.cfg.Names) }), nil
}

func (a *API) capabilities(*http.Request, []match) (filter, error) {
	ours := capabilities.Capabilities{AutoForget: a.cfg.Membership.AutoForget()}
	return onSuccess(func(response []byte) ([]byte, error) { return ours.AddTo(response, a.cfg.Names) }), nil
}

// leave forgets the room before the 200, where the event hook might do it a
// moment after. The hook is the durable way, so a failure here is only logged.
func (a *API) leave(r *http.Request, readings []match) (filter, error) {
	caller, err := a.authenticate(r)
	return onSuccess(func(response []byte) ([]byte, error) {
		// A refusal means that the user is back already, or not out yet.
		if err := a.cfg.Membership.Forget(r.Context(), caller.User, readings[0].room); err != nil && !errors.Is(err, matrix.ErrPermanent) {
			a.cfg.Logger.WarnContext(r.Context(), "a room was not forgotten at once", "user", caller.User, "error", err)
		}
		return response, nil
	}), err
}
