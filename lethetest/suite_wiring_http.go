package lethetest

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/lethe/lethe/internal/web"
	"github.com/lethe/lethe/matrix"
)

// A routeGroup is routes that must pass through the middleware for one reason.
type routeGroup struct {
	name   string
	on     bool
	needs  string   // the fields of lethe.Config, one of which turns the group on
	ours   bool     // the middleware answers them, so a host cannot lack them
	routes []string // each a method and a path below /_matrix
}

func (w wiring) routeGroups() []routeGroup {
	l := w.Lethe
	data, redacts, forgets, erases := l.AccountData != nil, l.Redaction != nil, l.Membership != nil, l.Erasure != nil
	return []routeGroup{
		{"the account data routes", data, "AccountData", true, []string{
			"GET /client/v3/user/{user}/account_data/org.example.none",
			"DELETE /client/r0/user/{user}/rooms/{room}/account_data/org.example.none",
			"DELETE /client/unstable/org.matrix.msc3391/user/{user}/account_data/org.example.none",
		}},
		{"the redaction routes", redacts, "Redaction", true, []string{
			"PUT /client/v3/rooms/{room}/redact/{event}/1", "PUT /client/v3/rooms/{room}/send/m.room.redaction/2",
		}},
		{"/forget", forgets, "Membership", true, []string{"POST /client/v3/rooms/{room}/forget"}},
		{"/versions", data || redacts, "AccountData or Redaction", false, []string{"GET /client/versions"}},
		{"/capabilities", forgets, "Membership", false, []string{"GET /client/v3/capabilities"}},
		{"/sync", data || redacts || forgets || erases, "AccountData, Redaction, Membership or Erasure", false, []string{
			"GET /client/v3/sync", "GET /client/r0/sync", "POST /client/unstable/org.matrix.simplified_msc3575/sync",
		}},
		{"the routes that serve events to clients", redacts || forgets || erases, "Redaction, Membership or Erasure", false, []string{
			"GET /client/v3/rooms/{room}/messages", "GET /client/r0/rooms/{room}/messages", "GET /client/v3/rooms/{room}/event/{event}",
			"GET /client/v3/rooms/{room}/context/{event}", "GET /client/v3/rooms/{room}/state", "GET /client/v3/rooms/{room}/members",
			"GET /client/v1/rooms/{room}/relations/{event}", "GET /client/v1/rooms/{room}/threads",
			"GET /client/v3/notifications", "POST /client/v3/search",
		}},
		{"the federation routes", erases, "Erasure", false, []string{
			"GET /federation/v1/event/{event}", "GET /federation/v1/backfill/{room}", "GET /federation/v1/state/{room}",
			"GET /federation/v1/event_auth/{room}/{event}", "POST /federation/v1/get_missing_events/{room}",
			"PUT /federation/v2/send_join/{room}/{event}",
		}},
		// Last, since a host that waives the password does deactivate the user.
		{"/account/deactivate", l.Deactivation != nil, "Deactivation", true, []string{"POST /client/v3/account/deactivate"}},
	}
}

// A sighting is what became of a request on its way to the middleware.
type sighting struct {
	route string
	answer
	sent string // the path as the client wrote it
	seen string // the path that reached the middleware, or ""
}

// probe makes a request about a room and an event that do not exist.
func (w wiring) probe(user User, route string) sighting {
	method, path, _ := strings.Cut(route, " ")
	route = method + " /_matrix" + path
	ids := strings.NewReplacer("{user}", url.PathEscape(string(user.ID)),
		"{room}", url.PathEscape(string(unknownRoom(user.ID))), "{event}", url.PathEscape(string(unknownEvent())))
	var seen atomic.Pointer[string]
	ctx := web.WithTrace(w.t.ctx, func(u *url.URL) { seen.CompareAndSwap(nil, new(u.Path)) })
	r := httptest.NewRequestWithContext(ctx, method, "/_matrix"+ids.Replace(path), strings.NewReader("{}"))
	r.Header.Set("Content-Type", "application/json")
	s, handler := sighting{route: route, sent: r.URL.Path}, w.Handler
	if strings.HasPrefix(path, "/client/") {
		r.Header.Set("Authorization", "Bearer "+user.Token)
	} else {
		if w.Sign != nil {
			w.Sign(r)
		}
		if w.Federation != nil {
			handler = w.Federation
		}
	}
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, r)
	s.answer = answer{route, response.Code, response.Body.Bytes()}
	if path := seen.Load(); path != nil {
		s.seen = *path
	}
	return s
}

// cut reports whether the middleware got a path that it cannot recognise. Another
// version prefix does no harm.
func (s sighting) cut() bool {
	api := strings.Join(strings.SplitN(s.sent, "/", 4)[:3], "/") + "/"
	return s.seen != "" && !strings.Contains(s.seen, api)
}

// mountRules reports a mistake that affects every route once, and else each
// group of routes that goes around the middleware.
func (w wiring) mountRules() []rule {
	const mounted, whole = "the middleware is mounted", "the middleware sees the whole path"
	if w.NoMiddleware {
		return []rule{{text: mounted + " (Wiring.NoMiddleware is set)"}}
	}
	user := w.t.f.NewUser()
	var all []sighting
	var groups []rule
	for _, g := range w.routeGroups() {
		var sightings []sighting
		for _, route := range g.routes {
			if g.on {
				sightings = append(sightings, w.probe(user, route))
			}
		}
		all, groups = append(all, sightings...), append(groups, g.verdict(sightings))
	}
	if len(all) == 0 {
		return groups
	}
	if !slices.ContainsFunc(all, func(s sighting) bool { return s.seen != "" }) {
		return []rule{{mounted, func(context.Context) {
			failf("no request reached it: serve Lethe.Middleware(router) in place of the router, and set Wiring.Handler to that")
		}}}
	}
	return append([]rule{{mounted, func(context.Context) {}}, {whole, func(context.Context) {
		for _, s := range all {
			expect(!s.cut(), "%s reached it as %s, so it answers and filters nothing there: mount it outside http.StripPrefix", s.sent, s.seen)
		}
	}}}, groups...)
}

func (g routeGroup) verdict(sightings []sighting) rule {
	text := "the middleware is around " + g.name
	if !g.on {
		return rule{text: text + " (needs Config." + g.needs + ")"}
	}
	var around []string
	for _, s := range sightings {
		if s.seen == "" && (g.ours || !s.lacking()) {
			around = append(around, fmt.Sprintf("%s is answered with %d, and never reaches it", s.route, s.status))
		}
	}
	advice := "mount it around the router that has these routes"
	switch {
	case g.ours:
		advice = "pass every path below /_matrix/client to it, and name in HTTP.Keep a route that the host serves itself"
	case strings.Contains(g.routes[0], "/federation/"):
		advice = "other servers are served what is erased: mount it around the federation router too (if it is, behind the signature check, set Wiring.Sign)"
	}
	served := g.ours || slices.ContainsFunc(sightings, func(s sighting) bool { return !s.lacking() })
	return when(served, "the host has no route for it", rule{text, func(context.Context) {
		expect(len(around) == 0, "%s\n%s", advice, strings.Join(around, "\n"))
	}})
}

// readRules see a response filtered. A middleware that is in its place still
// does nothing if it belongs to an instance with another store or fewer features.
func (w wiring) readRules() []rule {
	const advice = "reads must pass through the middleware of an instance with the features and the store of Wiring.Lethe, " +
		"and through no cache outside it"
	l, f := w.Lethe, w.t.f
	return []rule{
		when(l.Membership != nil, "needs Config.Membership", rule{"a forgotten room cannot be read", func(ctx context.Context) {
			s, reader := f.newScene(), w.t.newClient()
			s.move(reader.ID, matrix.Join)
			word := unique()
			read := w.awaitServed(reader, s.tell(s.creator, word, ""), word)
			s.move(reader.ID, matrix.Leave)
			succeed(l.Membership.Forget(ctx, reader.ID, s.room))
			expect(!bytes.Contains(read().body, []byte(word)), "a message is served to a user who forgot its room: %s", advice)
		}}),
		when(l.Erasure != nil, "needs Config.Erasure", rule{"an erased message is not served to a newcomer", func(ctx context.Context) {
			s, newcomer := f.newScene(), w.t.newClient()
			s.set(matrix.TypeHistoryVisibility, "", `{"history_visibility":"shared"}`)
			word := unique()
			message := s.tell(s.creator, word, "")
			succeed(l.Erasure.Erase(ctx, s.creator))
			s.move(newcomer.ID, matrix.Join)
			read := w.awaitServed(newcomer, message, "m.room.message")
			expect(!bytes.Contains(read().body, []byte(word)), "the message is served whole: %s", advice)
		}}),
	}
}

// awaitServed waits until a client is served an event with a text in it, and
// returns the function that reads the event.
func (w wiring) awaitServed(c client, e matrix.Event, text string) func() answer {
	read := c.eventReader(e)
	w.t.f.eventually(func() {
		a := read()
		expect(a.status == http.StatusOK && bytes.Contains(a.body, []byte(text)),
			"a member cannot read a message: %s is answered with %d %s", a.request, a.status, a.body)
	})
	return read
}
