package peers

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	gmsl "github.com/matrix-org/gomatrixserverlib"
	"github.com/tidwall/gjson"

	"github.com/lethe/lethe"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

const usualRooms = 4

var rooms = flag.Int("rooms", usualRooms, "how many random rooms of each version a late server joins")

// TestErasureChangesNoVerdictOfALateServer serves random rooms, through the
// middleware, to a server that had no member in them when users were erased.
func TestErasureChangesNoVerdictOfALateServer(t *testing.T) {
	t.Parallel()
	seen, ran := map[string]int{}, 0
	for version := 1; version <= 11; version++ {
		for seed := range uint64(*rooms) {
			t.Run(fmt.Sprintf("version %d, seed %d", version, seed), func(t *testing.T) {
				ran++
				newVisit(t, version, seed, seen).judge()
			})
		}
	}
	if ran < 11*usualRooms {
		return // too few to reach everything
	}
	// Rooms that stopped holding one of these would pass for ever.
	for _, what := range []string{
		"a rejected event", "a redacted copy", "a marked leave", "an erased user's message", "an erased user's ban",
		"an erased user's unusual levels", "an erased user's invite by mail", "an erased user's restricted join in version 8",
	} {
		if t.Logf("%5d times %s", seen[what], what); seen[what] == 0 {
			t.Errorf("no room held %s", what)
		}
	}
}

// A visit is a room in which users were erased, and a server that comes to it later.
type visit struct {
	story
	lethe  *lethe.Lethe
	erased map[string]bool
	seen   map[string]int

	received map[string]gmsl.PDU // by their text; nil if the signatures fail
}

func newVisit(t *testing.T, version int, seed uint64, seen map[string]int) *visit {
	v := &visit{story: newStory(t, version, seed), erased: map[string]bool{}, seen: seen, received: map[string]gmsl.PDU{}}
	var err error
	v.lethe, err = lethe.New(lethe.Config{
		ServerName: homeServer, Store: memstore.New(),
		Erasure: &erasure.Config{Host: v.signedRoom}, HTTP: clientapi.Config{Auth: lethetest.NewHost(homeServer)},
	})
	v.check(err)
	for range 20 {
		v.step()
	}
	for _, i := range v.random.Perm(4)[:2+v.random.IntN(3)] {
		user := cast[i]
		v.check(v.lethe.Erasure.Erase(t.Context(), matrix.UserID(user)))
		v.erased[user], v.actors = true, slices.DeleteFunc(v.actors, func(actor string) bool { return actor == user })
		if v.membership(user).Active() && v.random.IntN(4) > 0 {
			v.must(intent{sender: user, eventType: matrix.TypeMember, stateKey: &user, content: tree{"membership": "leave", marker: true}})
		}
		v.step()
		v.step()
	}
	// The room need not let the newcomer in: a server is filtered by what it could
	// see at the erasure.
	v.try(v.joinRule(v.someone(true), "public"))
	v.try(v.member("@new:"+lateServer, "@new:"+lateServer, "join"))
	return v
}

const marker = "org.matrix.msc3759.deactivated"

func (v *visit) judge() {
	now, then := v.stateAfter(len(v.accepted)), v.stateAfter(1+v.random.IntN(len(v.accepted)))
	one, room := pick(v.random, v.accepted...), "/"+signedRoomID
	joined := `{"origin":"` + homeServer + `","state":%s,"auth_chain":%s}`
	v.exchange("PUT /v2/send_join"+room+"/$join", joined, false, now, v.authChain(now...))
	v.exchange("PUT /v1/send_join"+room+"/$join", "[200,"+joined+"]", false, now, v.authChain(now...))
	v.exchange("GET /v1/state"+room, `{"pdus":%s,"auth_chain":%s}`, false, then, v.authChain(then...))
	v.exchange("GET /v1/event_auth"+room+"/$event", `{"auth_chain":%s}`, false, v.authChain(one))
	v.exchange("GET /v1/backfill"+room, `{"origin":"`+homeServer+`","origin_server_ts":1,"pdus":%s}`, true, v.events)
}

// exchange has the host answer a request with lists of events. If history is set,
// they are the room's whole history.
func (v *visit) exchange(request, format string, history bool, lists ...[]*signedEvent) {
	var arrays []any
	for _, events := range lists {
		texts := []string{}
		for _, e := range events {
			texts = append(texts, string(e.JSON()))
		}
		arrays = append(arrays, "["+strings.Join(texts, ",")+"]")
	}
	whole := fmt.Appendf(nil, format, arrays...)
	method, path, _ := strings.Cut(request, " ")
	r, response := httptest.NewRequestWithContext(v.t.Context(), method, "/_matrix/federation"+path, nil), httptest.NewRecorder()
	r.Header.Set("Authorization", `X-Matrix origin="`+lateServer+`",key="`+signingKey+`",sig="verified by the host"`)
	v.lethe.Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(whole) })).ServeHTTP(response, r)

	events, served := slices.Concat(lists...), pdusIn(response.Body.Bytes())
	if response.Code != http.StatusOK || len(served) != len(events) {
		v.t.Fatalf("%s: status %d, and %d events of %d: %s", request, response.Code, len(served), len(events), response.Body)
	}
	want, got := v.verdicts(pdusIn(whole), history), v.verdicts(served, history)
	for _, e := range v.events {
		i, id := slices.Index(events, e), e.EventID()
		if i < 0 {
			continue
		}
		if accepted := e.stored.Position > 0; accepted != (want[id] == "accepted") {
			v.t.Fatalf("%s: even without erasure, an event whose acceptance is %t at home is %s: %s", request, accepted, want[id], e.JSON())
		}
		if got[id] != want[id] {
			v.t.Fatalf("%s: without erasure an event is %s, and with it %s: %s", request, want[id], cmp.Or(got[id], "dropped"), served[i])
		}
	}
	for i, e := range events {
		v.judgeCopy(request, e, served[i])
	}
}

func pdusIn(response []byte) (pdus [][]byte) {
	body := gjson.ParseBytes(response)
	if body.IsArray() {
		body = body.Get("1")
	}
	for _, key := range []string{"state", "pdus", "auth_chain"} {
		for _, pdu := range body.Get(key).Array() {
			pdus = append(pdus, []byte(pdu.Raw))
		}
	}
	return pdus
}

// judgeCopy checks what can be read of one served event.
func (v *visit) judgeCopy(request string, e *signedEvent, served []byte) {
	whole := bytes.Equal(served, e.JSON())
	inForce := e.eventType == "m.room.topic" && v.state[matrix.StateKey{Type: e.eventType}] == e
	switch {
	case v.erased[e.author] && !e.binding && !inForce && bytes.Contains(served, []byte(e.word)):
		v.t.Fatalf("%s: the words of %s can be read: %s", request, e.author, served)
	case !whole && (!v.erased[e.sender] && !v.erased[e.author] || inForce || e.content[marker] != nil):
		v.t.Fatalf("%s: an event that must stay whole is served as %s", request, served)
	case !whole:
		redacted, err := v.version.RedactEventJSON(e.JSON())
		if v.check(err); !bytes.Equal(gmsl.CanonicalJSONAssumeValid(served), gmsl.CanonicalJSONAssumeValid(redacted)) {
			v.t.Fatalf("%s: an event is neither whole nor redacted: %s", request, served)
		}
	}
	erased := v.erased[e.sender] && e.stored.Position > 0
	for what, is := range map[string]bool{
		"a rejected event":                e.stored.Position == 0,
		"a redacted copy":                 !whole,
		"a marked leave":                  e.content[marker] != nil,
		"an erased user's message":        erased && e.eventType == "m.room.message",
		"an erased user's ban":            erased && e.content["membership"] == "ban",
		"an erased user's unusual levels": erased && (e.content["invite"] != nil || e.content["notifications"] != nil),
		"an erased user's invite by mail": erased && e.content["third_party_invite"] != nil,

		"an erased user's restricted join in version 8": erased && e.binding && e.content["membership"] == "join",
	} {
		if is {
			v.seen[what]++
		}
	}
}

// verdicts says what a server makes of the events that it receives. It drops one
// whose signatures fail, redacts one whose content hash fails, and rejects one
// that its auth events, or in a history the state before it, do not allow.
// See https://spec.matrix.org/latest/server-server-api/#checks-performed-on-receipt-of-a-pdu.
func (v *visit) verdicts(texts [][]byte, history bool) map[string]string {
	var pdus []gmsl.PDU
	for _, text := range texts {
		if pdu := v.receive(text); pdu != nil {
			pdus = append(pdus, pdu)
		}
	}
	slices.SortStableFunc(pdus, func(a, b gmsl.PDU) int { return a.OriginServerTS().Time().Compare(b.OriginServerTS().Time()) })
	verdicts, accepted, state := map[string]string{}, map[string]gmsl.PDU{}, gmsl.NewAuthEvents(nil)
	for _, pdu := range pdus {
		if verdicts[pdu.EventID()] != "" {
			continue
		}
		auth, complete := gmsl.NewAuthEvents(nil), true
		for _, id := range pdu.AuthEventIDs() {
			complete = complete && accepted[id] != nil && auth.AddEvent(accepted[id]) == nil
		}
		if !complete || gmsl.Allowed(pdu, &auth, userForSender) != nil || history && gmsl.Allowed(pdu, &state, userForSender) != nil {
			verdicts[pdu.EventID()] = "rejected"
			continue
		}
		if verdicts[pdu.EventID()], accepted[pdu.EventID()] = "accepted", pdu; pdu.StateKey() != nil {
			v.check(state.AddEvent(pdu))
		}
	}
	return verdicts
}

func (v *visit) receive(text []byte) gmsl.PDU {
	pdu, known := v.received[string(text)]
	if !known {
		var err error
		if pdu, err = v.version.NewEventFromUntrustedJSON(text); err != nil || gmsl.VerifyEventSignatures(v.t.Context(), pdu, keyring{}, userForSender) != nil {
			pdu = nil
		}
		v.received[string(text)] = pdu
	}
	return pdu
}

// A keyring knows every server's key.
type keyring struct{}

func (keyring) VerifyJSONs(_ context.Context, requests []gmsl.VerifyJSONRequest) ([]gmsl.VerifyJSONResult, error) {
	results := make([]gmsl.VerifyJSONResult, len(requests))
	for i, r := range requests {
		server := string(r.ServerName)
		results[i].Error = gmsl.VerifyJSON(server, signingKey, keyOf(server).Public().(ed25519.PublicKey), r.Message)
	}
	return results, nil
}
