// Package clientapi puts lethe's features on HTTP, as one middleware that works
// around any net/http router.
//
// It answers these routes itself, under every version prefix:
//
//	GET, PUT, DELETE  /user/{user}/account_data/{type}
//	GET, PUT, DELETE  /user/{user}/rooms/{room}/account_data/{type}
//	PUT               /rooms/{room}/redact/{event}/{txn}
//	POST              /rooms/{room}/redact/{event}
//	POST              /rooms/{room}/redact/user/{user}
//	PUT               /rooms/{room}/send/m.room.redaction/{txn}
//	POST              /rooms/{room}/send/m.room.redaction
//	POST              /rooms/{room}/forget
//	POST              /account/deactivate
//
// On the host's own routes it adds lethe's flags to /versions and /capabilities,
// filters sync, refuses to read forgotten rooms, and applies erasure to the
// client and federation routes that serve events. With [redaction.Config.Hide]
// it also hides from clients what is about to be redacted. It holds such a
// response back until it is complete, and answers 500 if it cannot read or check
// it.
//
// A route whose service is not configured, and every other request, goes to the
// host untouched. So does a route that the host names in [Config.Keep]; the
// host's handler can then call the services and answer with [WriteError].
package clientapi

import (
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// An Authenticator is the host's access token check.
type Authenticator interface {
	// Authenticate says who sent a request, exactly as the host's own routes
	// would: from the header or the query, with an application service's
	// user_id. It returns the zero Caller if there is no token, and a
	// [*matrix.Error], usually 401 M_UNKNOWN_TOKEN, for a bad one. The request
	// that it is given has no body.
	Authenticate(r *http.Request) (matrix.Caller, error)
}

// An Action is a kind of request that the host may limit.
type Action string

// The actions. More may be added.
const (
	WriteAccountData Action = "write-account-data"
	Redact           Action = "redact"
	RedactUser       Action = "redact-user" // up to 100 events of one sender
	Forget           Action = "forget"
	Deactivate       Action = "deactivate" // each attempt, with or without a token
)

// Config configures an [API].
type Config struct {
	Auth Authenticator // required

	// Each service turns on its routes, its filters and its flag.
	AccountData  *accountdata.Service
	Redaction    *redaction.Service
	Membership   *membership.Service
	Erasure      *erasure.Service
	Deactivation *deactivation.Service

	// Lookup, if set, reads all that a response needs in one round trip, where the
	// services would each make their own. It must be the store of Membership,
	// Erasure and Redaction alike. lethe.New sets it where they share an
	// *sqlstore.Store.
	Lookup Lookup

	// RateLimit, if set, is asked before each action. A positive result refuses
	// the request with 429, and is how long the client should wait. Without a
	// token the caller is zero, so limit by address too: a deactivation attempt
	// is a guess at a password. The request that it is given has no body.
	RateLimit func(r *http.Request, caller matrix.Caller, action Action) time.Duration

	// Keep lists routes that the host serves itself, and that the middleware
	// must neither answer nor filter. Write each with its whole path:
	//
	//	"PUT /_matrix/client/v3/rooms/{roomId}/redact/{eventId}/{txnId}"
	//
	// An entry holds under every version prefix. Without a method it holds for
	// every method. [New] refuses an entry that names no route of the configured
	// services. The feature stays advertised, so the host's handler must do
	// what the middleware would have done.
	Keep []string

	Limits matrix.Limits

	// MaxResponse bounds a host's response that has to be held back, in bytes
	// after decompression. Default 256 MiB.
	MaxResponse int

	// Names chooses the spellings written to /versions and /capabilities; by
	// default, both.
	Names matrix.Names

	Logger *slog.Logger // optional; gets the errors that clients see only as 500
}

// An API serves lethe's part of the Matrix API. It is safe for concurrent use.
type API struct {
	cfg      Config
	routes   []route
	stripped *web.StripAlarm
}

// New returns an API.
func New(cfg Config) (*API, error) {
	if err := (need.Fields{"Auth": cfg.Auth != nil}).Check("clientapi"); err != nil {
		return nil, err
	}
	cfg.Limits = cfg.Limits.WithDefaults()
	cfg.MaxResponse = need.Positive(cfg.MaxResponse, 256<<20)
	stripped := &web.StripAlarm{Root: "_matrix", Logger: cfg.Logger}
	cfg.Logger = need.Logger(cfg.Logger)
	if cfg.Deactivation != nil && cfg.RateLimit == nil {
		cfg.Logger.Warn("clientapi: Config.RateLimit is not set, so /account/deactivate takes any number of guesses at a password")
	}
	a := &API{cfg: cfg, stripped: stripped}
	a.routes = append(a.ownRoutes(), a.hostRoutes()...)
	for _, entry := range cfg.Keep {
		if err := a.keep(entry); err != nil {
			return nil, err
		}
	}
	return a, nil
}

// Middleware wraps the host's handler for client and federation requests. Mount
// it where the path still holds "/_matrix/". Under [http.StripPrefix] it can
// answer and filter nothing; it then logs one error that names the mistake, to
// [slog.Default] if Config.Logger is not set.
func (a *API) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		web.Trace(r)
		matches := a.match(r)
		if len(matches) == 0 {
			a.stripped.Check(r, func(whole *url.URL) bool { return len(a.match(&http.Request{Method: r.Method, URL: whole})) > 0 })
			next.ServeHTTP(w, r)
			return
		}
		var err error
		if m := matches[0]; m.serve != nil {
			web.SetPattern(r, next, m.name())
			err = a.serve(w, r, m)
		} else {
			err = a.relay(w, r, next, matches)
		}
		if err != nil {
			a.writeError(w, r, matches[0].route, err)
		}
	})
}
