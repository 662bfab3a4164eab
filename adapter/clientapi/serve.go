package clientapi

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/capabilities"
	"github.com/lethe/lethe/internal/reqbody"
	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

const emptyObject = "{}"

func (a *API) ownRoutes() (routes []route) {
	post := []string{http.MethodPost}
	if a.cfg.AccountData != nil {
		methods := []string{http.MethodGet, http.MethodPut, http.MethodDelete}
		for _, p := range []string{"user/{}/account_data/{}", "user/{}/rooms/{room}/account_data/{}"} {
			routes = append(routes, route{methods: methods, pattern: pattern(p), action: WriteAccountData, serve: a.accountData})
		}
	}
	if a.cfg.Redaction != nil {
		routes = append(routes, a.redactionRoutes()...)
	}
	if a.cfg.Membership != nil {
		routes = append(routes, route{methods: post, pattern: pattern("rooms/{room}/forget"), action: Forget, serve: a.forget})
	}
	if a.cfg.Deactivation != nil {
		routes = append(routes,
			route{methods: post, pattern: pattern("account/deactivate"), action: Deactivate, optional: true, serve: a.deactivate})
	}
	return routes
}

// features says what the configured routes let /versions advertise.
func (a *API) features() capabilities.Versions {
	redacts := a.cfg.Redaction != nil
	return capabilities.Versions{
		DeleteAccountData: a.cfg.AccountData != nil,
		RedactRelated:     redacts,
		RedactViaSend:     redacts,
		RedactBySender:    redacts && a.cfg.Redaction.CanSweep(),
	}
}

// serve answers one of our own routes, or returns the error to answer with.
func (a *API) serve(w http.ResponseWriter, r *http.Request, m match) error {
	if m.suspect {
		return matrix.Errorf(400, "M_INVALID_PARAM", "an escaped slash does not separate the parts of a path")
	}
	if r.Method == http.MethodOptions {
		web.WriteJSON(w, http.StatusOK, []byte(emptyObject))
		return nil
	}
	if !slices.Contains(m.methods, r.Method) {
		w.Header().Set("Allow", strings.Join(m.methods, ", ")+", OPTIONS")
		return matrix.Errorf(405, "M_UNRECOGNIZED", "this route takes %s", strings.Join(m.methods, ", "))
	}
	caller, err := a.authenticate(r)
	if err != nil {
		return err
	}
	if caller.User == "" && !m.optional {
		return matrix.Errorf(401, "M_MISSING_TOKEN", "this route needs an access token")
	}
	if caller.Guest && !m.guests { // https://spec.matrix.org/latest/client-server-api/#guest-access
		return matrix.Errorf(403, "M_GUEST_ACCESS_FORBIDDEN", "guests may not use this route")
	}
	if a.cfg.RateLimit != nil && r.Method != http.MethodGet {
		if wait := a.cfg.RateLimit(web.Bodiless(r), caller, m.action); wait > 0 {
			return &matrix.Error{Status: 429, Code: "M_LIMIT_EXCEEDED", Message: "too many requests", RetryAfter: wait}
		}
	}
	response, err := m.serve(r, m, caller)
	if err == nil {
		web.WriteJSON(w, http.StatusOK, response)
	}
	return err
}

func (a *API) accountData(r *http.Request, m match, caller matrix.Caller) ([]byte, error) {
	service := a.cfg.AccountData
	key := accountdata.Key{User: matrix.UserID(m.args[0]), Room: m.room, Type: m.args[1]}
	if r.Method == http.MethodGet {
		if err := service.CheckRead(caller.User, key); err != nil {
			return nil, err
		}
		return service.Get(r.Context(), key)
	}
	if err := service.CheckWrite(caller.User, key); err != nil {
		return nil, err
	}
	if r.Method == http.MethodDelete {
		return []byte(emptyObject), service.Delete(r.Context(), key)
	}
	body, err := web.ReadBody(r, a.cfg.Limits.AccountData)
	if err != nil {
		return nil, err
	}
	content, err := accountdata.ParseContent(body, a.cfg.Limits)
	if err != nil {
		return nil, err
	}
	return []byte(emptyObject), service.Set(r.Context(), key, content)
}

func (a *API) forget(r *http.Request, m match, caller matrix.Caller) ([]byte, error) {
	body, err := web.ReadBody(r, a.cfg.Limits.Body)
	if err != nil {
		return nil, err
	}
	if _, err := reqbody.ParseOptional(body, a.cfg.Limits); err != nil {
		return nil, err
	}
	return []byte(emptyObject), a.cfg.Membership.Forget(r.Context(), caller.User, m.room)
}

func (a *API) deactivate(r *http.Request, _ match, caller matrix.Caller) ([]byte, error) {
	body, err := web.ReadBody(r, a.cfg.Limits.Body)
	if err != nil {
		return nil, err
	}
	req, err := deactivation.ParseRequest(body, a.cfg.Limits)
	if err != nil {
		return nil, err
	}
	user, err := a.cfg.Deactivation.Authorize(r.Context(), caller, req)
	if err != nil {
		return nil, err
	}
	result, err := a.cfg.Deactivation.Deactivate(r.Context(), user, req)
	if err != nil {
		return nil, err
	}
	return json.Marshal(result)
}
