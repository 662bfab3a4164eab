// Package adminapi gives a server's administrators their routes, as one
// middleware that works around any net/http router.
//
// Moderation bots and admin tools already call these, under /_synapse/admin/v1:
//
//	GET     /users/{user}/admin
//	POST    /deactivate/{user}               erase
//	POST    /user/{user}/redact              rooms, reason, limit, use_admin, before_ts, after_ts
//	GET     /user/redact_status/{id}
//
// The operator's own view is under /_lethe/admin/v1:
//
//	GET     /metrics                         in Prometheus's text format
//	GET     /job_counts
//	GET     /jobs                            ?user, room, kind, state
//	POST    /jobs/{id}/retry
//	DELETE  /jobs/{id}
//	GET     /deactivations
//	GET     /deactivations/{user}
//	POST    /deactivations/{user}/reactivate
//	GET     /rooms/{room}/orders
//	DELETE  /orders/{id}
//	GET     /purges
//	POST    /dry_run/rooms/{room}/redact     event_id, as, with_rel_types
//	POST    /dry_run/user/{user}/redact      as for /user/{user}/redact
//	GET     /dry_run/deactivate/{user}
//	GET     /dry_run/purge/{room}
//
// A listing takes ?limit (default 100, at most 1000), and has a next_batch to pass
// as ?from unless it is the last page. Times are milliseconds since 1970. No answer
// holds a 3PID or a job's data. Each route is a thin caller of one of the services
// in [Config], which a host's own tools can call as well.
//
// Every route checks the caller before anything else. No token is 401. Anyone
// without [matrix.Caller.Admin] is 403, and so are a guest and an application
// service, which may be acting in an administrator's name.
//
// If the store lacks a migration or an optional method that a route needs, the
// answer is 501, and says what is missing. Any other failure is a blank 500.
//
// A route under /_synapse whose service is not configured goes to the host, as does
// every request that is not listed here and not under /_lethe/admin/v1.
package adminapi

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
)

// Config configures an [API].
type Config struct {
	ServerName       matrix.ServerName  // required
	OtherServerNames matrix.ServerNames // optional

	// Auth is required. It must set [matrix.Caller.Admin] for an administrator.
	Auth clientapi.Authenticator

	// Each service turns on its routes. Redaction by sender also needs
	// [redaction.Config.EventsBy]. Set [deactivation.Config.Exists], or a mistyped
	// user ID is deactivated like any other.
	Queue        *queue.Queue
	Redaction    *redaction.Service
	Membership   *membership.Service
	Deactivation *deactivation.Service

	// IsAdmin, if set, reports whether a local user is an administrator; an
	// unknown user is not. Without IsAdmin, GET /users/{user}/admin answers only
	// for the caller's own user ID, which is all that bots ask.
	IsAdmin func(ctx context.Context, user matrix.UserID) (bool, error)

	// Unlock, if set, lets a local user log in again. A reactivation calls it once
	// the deactivation is cancelled, and it must be harmless to repeat. Without
	// Unlock, the operator unlocks the account with the host's own tools.
	Unlock func(ctx context.Context, user matrix.UserID) error

	// Keep lists the routes under /_synapse that the host serves itself, such as
	// "POST /_synapse/admin/v1/deactivate/{userId}". The method may be left out.
	// [New] refuses an entry that names none of the four routes.
	Keep []string

	// Limits bound request bodies, as they do on the client routes.
	Limits matrix.Limits

	// Logger, if set, gets a line at level Info for each request to change
	// something, which names the administrator. It also gets the cause of each 500.
	Logger *slog.Logger
}

// An API serves the administrators' routes. It is safe for concurrent use.
type API struct {
	cfg      Config
	routes   []route
	stripped []*web.StripAlarm
}

// New returns an API. Its error names the field of cfg that is missing or wrong.
func New(cfg Config) (*API, error) {
	if err := (need.Fields{"ServerName": cfg.ServerName != "", "Auth": cfg.Auth != nil}).Check("adminapi"); err != nil {
		return nil, err
	}
	a := &API{stripped: []*web.StripAlarm{{Root: "_synapse", Logger: cfg.Logger}, {Root: "_lethe", Logger: cfg.Logger}}}
	cfg.Limits, cfg.Logger = cfg.Limits.WithDefaults(), need.Logger(cfg.Logger)
	a.cfg = cfg
	a.routes = a.allRoutes()
	if err := a.leaveToHost(cfg.Keep); err != nil {
		return nil, err
	}
	return a, nil
}

// Middleware answers the routes, and passes every other request to next. Mount it
// where it sees the whole path. To serve the routes on a listener of their own,
// pass [http.NotFoundHandler].
func (a *API) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m, ok := a.match(r.Method, r.URL)
		if !ok {
			for _, alarm := range a.stripped {
				alarm.Check(r, func(whole *url.URL) bool { _, ours := a.match(r.Method, whole); return ours })
			}
			next.ServeHTTP(w, r)
			return
		}
		web.SetPattern(r, next, m.pattern)
		w.Header().Set("Cache-Control", "no-store")
		if r.Method == http.MethodOptions { // a browser asks without the token
			web.WriteJSON(w, http.StatusOK, []byte("{}"))
			return
		}
		if err := a.serve(w, r, m); err != nil {
			web.LogFailure(a.cfg.Logger, r, m.pattern, web.WriteError(w, err), err)
		}
	})
}

// A call is a request that an administrator has made.
type call struct {
	*http.Request
	admin matrix.UserID
	arg   string // what stands for the pattern's wildcard, decoded
	body  []byte

	logged []slog.Attr // what the log should say of the action
}

func (c *call) log(attrs ...slog.Attr) { c.logged = append(c.logged, attrs...) }

// A handler returns the body of a 200.
type handler func(*call) ([]byte, error)

func asJSON[T any](answer func(*call) (T, error)) handler {
	return func(c *call) ([]byte, error) {
		value, err := answer(c)
		if err != nil {
			return nil, err
		}
		return json.Marshal(value)
	}
}

// serve answers a request, or returns the error to answer with.
func (a *API) serve(w http.ResponseWriter, r *http.Request, m match) error {
	admin, err := a.authorize(r)
	switch {
	case err != nil:
		return err
	case m.misspelled:
		return matrix.Errorf(400, "M_INVALID_PARAM", "the path has a doubled or escaped slash, or dots, where they do not belong")
	case m.serve == nil:
		return matrix.Errorf(404, "M_UNRECOGNIZED", "there is no such route")
	case r.Method != m.method:
		w.Header().Set("Allow", m.method+", OPTIONS")
		return matrix.Errorf(405, "M_UNRECOGNIZED", "this route takes %s", m.method)
	case m.lacks != "":
		return matrix.Errorf(404, "M_UNRECOGNIZED", "this route is off: the server has no %s", m.lacks)
	}
	c := &call{Request: r, admin: admin, arg: m.arg}
	if c.body, err = web.ReadBody(r, a.cfg.Limits.Body); err != nil {
		return err
	}
	body, err := m.serve(c)
	if m.method != http.MethodGet && !strings.HasPrefix(m.pattern, dryRun) {
		// Also after an error, which may have come when the work was already stored.
		a.cfg.Logger.LogAttrs(r.Context(), slog.LevelInfo, "an administrator acted", append([]slog.Attr{
			slog.String("admin", string(admin)), slog.String("action", m.method+" "+m.pattern), slog.Bool("ok", err == nil),
		}, c.logged...)...)
	}
	if errors.Is(err, errors.ErrUnsupported) { // which the administrator can mend
		return matrix.Errorf(501, "M_UNKNOWN", "%s", err.Error())
	}
	if err != nil {
		return err
	}
	if m.contentType != "" {
		web.Write(w, http.StatusOK, m.contentType, body)
	} else {
		web.WriteJSON(w, http.StatusOK, body)
	}
	return nil
}

func (a *API) authorize(r *http.Request) (matrix.UserID, error) {
	switch caller, err := a.cfg.Auth.Authenticate(web.Bodiless(r)); {
	case err != nil:
		return "", err
	case caller.User == "" && caller.AppService == "":
		return "", matrix.Errorf(401, "M_MISSING_TOKEN", "this route needs an access token")
	case !caller.Admin || caller.Guest || caller.AppService != "":
		return "", matrix.Errorf(403, "M_FORBIDDEN", "only a server administrator may use this route")
	default:
		return caller.User, nil
	}
}

// localUser returns the user that the path names, who must be one of this server.
func (a *API) localUser(c *call) (matrix.UserID, error) {
	user := matrix.UserID(c.arg)
	if err := user.Validate(); err != nil {
		return "", err
	}
	c.log(slog.String("user", c.arg))
	if user.Server() != a.cfg.ServerName && !a.cfg.OtherServerNames.Has(user.Server()) {
		return "", matrix.Errorf(400, "M_INVALID_PARAM", "this route is only for users of this server")
	}
	return user, nil
}
