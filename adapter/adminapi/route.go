package adminapi

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/lethe/lethe/internal/web"
)

const (
	synapse  = "/_synapse/admin/v1/"
	operator = "/_lethe/admin/v1/"
	dryRun   = operator + "dry_run/"

	whoIsAdmin = synapse + "users/{user}/admin"
)

type route struct {
	method  string
	pattern string // with at most one wildcard, in braces
	serve   handler

	lacks       string // what would turn the route on, if it is off
	contentType string // unless it is JSON
}

func (a *API) allRoutes() (routes []route) {
	const get, post, del = http.MethodGet, http.MethodPost, http.MethodDelete
	var lacks string
	needing := func(what string, on bool) {
		if lacks = what; on {
			lacks = ""
		}
	}
	add := func(method, pattern string, serve handler) {
		routes = append(routes, route{method: method, pattern: pattern, serve: serve, lacks: lacks})
	}
	add(get, whoIsAdmin, asJSON(a.isAdmin))

	needing("job queue", a.cfg.Queue != nil)
	routes = append(routes, route{method: get, pattern: operator + "metrics", serve: a.metrics, lacks: lacks, contentType: metricsType})
	add(get, operator+"job_counts", asJSON(a.jobCounts))
	add(get, operator+"jobs", asJSON(a.jobs))
	add(post, operator+"jobs/{id}/retry", asJSON(onJob(a.cfg.Queue.Retry)))
	add(del, operator+"jobs/{id}", asJSON(onJob(a.cfg.Queue.Discard)))

	needing("deactivation", a.cfg.Deactivation != nil)
	add(post, synapse+"deactivate/{user}", asJSON(a.deactivate))
	add(get, operator+"deactivations", asJSON(a.deactivations))
	add(get, operator+"deactivations/{user}", asJSON(a.deactivation))
	add(post, operator+"deactivations/{user}/reactivate", asJSON(a.reactivate))
	add(get, dryRun+"deactivate/{user}", asJSON(a.tryDeactivate))

	needing("redaction", a.cfg.Redaction != nil)
	add(get, operator+"rooms/{room}/orders", asJSON(a.orders))
	add(del, operator+"orders/{id}", asJSON(a.withdraw))
	add(post, dryRun+"rooms/{room}/redact", asJSON(a.tryRedact))

	needing("redaction by sender", a.cfg.Redaction != nil && a.cfg.Redaction.CanSweep())
	add(get, synapse+"user/redact_status/{id}", asJSON(a.sweepStatus))
	add(post, synapse+"user/{user}/redact", asJSON(a.sweep))
	add(post, dryRun+"user/{user}/redact", asJSON(a.trySweep))

	needing("forgetting of rooms", a.cfg.Membership != nil)
	add(get, operator+"purges", asJSON(a.purges))
	add(get, dryRun+"purge/{room}", asJSON(a.tryPurge))
	return routes
}

func (rt *route) synapses() bool { return strings.HasPrefix(rt.pattern, synapse) }

// leaveToHost drops the routes under /_synapse that the host keeps, or that are off.
func (a *API) leaveToHost(keep []string) error {
	var kept []string
	for _, entry := range keep {
		words := strings.Fields(entry)
		m, ok := match{}, len(words) == 1 || len(words) == 2
		if ok {
			m, ok = a.find(words[len(words)-1])
		}
		if !ok || !m.synapses() || len(words) == 2 && !strings.EqualFold(words[0], m.method) {
			return fmt.Errorf(`adminapi: Config.Keep has %q, which is none of the four routes under %s; an entry looks like "POST %[2]sdeactivate/{userId}"`, entry, synapse)
		}
		kept = append(kept, m.pattern)
	}
	a.routes = slices.DeleteFunc(a.routes, func(rt route) bool {
		return rt.synapses() && (rt.lacks != "" || slices.Contains(kept, rt.pattern))
	})
	return nil
}

// A match is the route that a path names. Under /_lethe it may be a route without
// serve, which stands for all that do not exist.
type match struct {
	route
	arg        string
	misspelled bool // only a lenient router would find the route
}

// match reads a path only as it is written, for two reasons. A reverse proxy often
// blocks these routes by their prefix, and another spelling would get past it.
// Resolving the dots in "@a/../@b:hs" would name another user.
//
// A path that only a lenient router would take for one of the routes is marked as
// misspelled. Passed on, it could reach the host's own version of that route.
func (a *API) match(method string, u *url.URL) (match, bool) {
	if !strings.Contains(u.Path, "/admin/") {
		return match{}, false
	}
	written := writtenPath(u)
	m, ok := a.find(written)
	if !ok {
		for _, segments := range web.Readings(u) {
			escaped := make([]string, len(segments))
			for i, segment := range segments {
				escaped[i] = url.PathEscape(segment)
			}
			if m, ok = a.find("/" + strings.Join(escaped, "/")); ok {
				m.misspelled = true
				break
			}
		}
	}
	switch {
	case ok && m.pattern == whoIsAdmin && method == http.MethodPut:
		return match{}, false // it makes an administrator, which is the host's business
	case !ok && strings.HasPrefix(written, operator):
		return match{route: route{pattern: operator}}, true
	}
	return m, ok
}

// writtenPath is EscapedPath, which for a path with a raw quote or accent in it
// would turn each escaped slash into a real one.
func writtenPath(u *url.URL) string {
	if decoded, err := url.PathUnescape(u.RawPath); err == nil && decoded == u.Path {
		return u.RawPath
	}
	return u.EscapedPath()
}

// find looks up an escaped path, which may end in a slash.
func (a *API) find(path string) (match, bool) {
	path = strings.TrimSuffix(path, "/")
	for _, rt := range a.routes {
		if arg, ok := rt.match(path); ok {
			return match{route: rt, arg: arg}, true
		}
	}
	return match{}, false
}

func (rt *route) match(path string) (arg string, ok bool) {
	before, rest, wild := strings.Cut(rt.pattern, "{")
	if !wild {
		return "", path == rt.pattern
	}
	_, after, _ := strings.Cut(rest, "}")
	path, starts := strings.CutPrefix(path, before)
	path, ends := strings.CutSuffix(path, after)
	arg, err := url.PathUnescape(path)
	if !starts || !ends || err != nil || arg == "" {
		return "", false
	}
	// Some tools do not encode an ID. It may then have slashes, but only between
	// its sigil and its colon.
	if last := strings.LastIndexByte(path, '/'); last >= 0 {
		head, _ := url.PathUnescape(path[:last]) // part of what has just been decoded
		return arg, strings.IndexAny(head, "@!") == 0 && !strings.Contains(head, ":") && strings.Contains(arg, ":")
	}
	return arg, true
}
