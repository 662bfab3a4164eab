package lethe

import (
	"context"
	"errors"
	"net/http"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A Lethe is the features of one homeserver, wired together. It is safe for
// concurrent use.
type Lethe struct {
	// The services, for the host's own code and its operator's tools. The service
	// of a feature that is off is nil. Do not assign to these fields.
	AccountData  *accountdata.Service
	Redaction    *redaction.Service
	Membership   *membership.Service
	Erasure      *erasure.Service
	Deactivation *deactivation.Service
	Queue        *queue.Queue // nil if there is no store, as with account data alone

	api   *clientapi.API
	admin *adminapi.API
}

// Middleware wraps the host's handler for client and federation requests.
// Package clientapi lists the routes that are answered and those that are
// filtered. With Config.Admin, the middleware must also get the requests under
// /_synapse/admin and /_lethe/admin.
//
// Middleware panics if Config.HTTP was left empty, as a ServeMux does for a bad
// pattern: a handler that let requests through would serve what must be hidden.
func (l *Lethe) Middleware(next http.Handler) http.Handler {
	if l.api == nil {
		panic("lethe: Middleware needs Config.HTTP.Auth, which is not set")
	}
	if next = l.api.Middleware(next); l.admin != nil {
		next = l.admin.Middleware(next)
	}
	return next
}

// OnEvent is the event hook. Call it for every event once it is stored, whether
// local, federated, backfilled or soft-failed, and for invites to rooms on other
// servers: at least once, in any order, however late. After an error, the host
// must deliver the event again. OnEvent keeps no reference to e.
//
// OnEvent may call the host's adapters, so first commit the event and release
// any lock that the adapters take.
//
// An event that is neither a relation nor a membership change costs no
// allocation and no store call.
func (l *Lethe) OnEvent(ctx context.Context, e matrix.Event) error {
	var redacting, forgetting, leaving error
	if l.Redaction != nil {
		redacting = l.Redaction.OnEvent(ctx, e)
	}
	if l.Membership != nil {
		forgetting = l.Membership.OnEvent(ctx, e)
	}
	if l.Deactivation != nil {
		leaving = l.Deactivation.OnEvent(ctx, e)
	}
	return errors.Join(redacting, forgetting, leaving)
}

// Run does the background work until ctx ends, and returns once it has stopped.
// Any number of processes may run on one store. A host with a scheduler of its
// own calls Queue.Step instead.
func (l *Lethe) Run(ctx context.Context) {
	if l.Queue == nil {
		<-ctx.Done()
		return
	}
	l.Queue.Run(ctx)
}
