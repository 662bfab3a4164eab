package peers

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	gmsl "github.com/matrix-org/gomatrixserverlib"
	"github.com/matrix-org/gomatrixserverlib/spec"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

const (
	homeServer = "home.example"
	lateServer = "late.example"
	signingKey = "ed25519:1"
)

// keyOf returns the key with which a server signs.
func keyOf(server string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(server))
	return ed25519.NewKeyFromSeed(seed[:])
}

func userForSender(_ spec.RoomID, sender spec.SenderID) (*spec.UserID, error) {
	return spec.NewUserID(string(sender), true)
}

func serverOf(user string) string { return string(matrix.UserID(user).Server()) }

// A signedRoom is a room of real events, which gomatrixserverlib builds, signs and
// authorises. Its history does not fork. It is also erasure's host.
type signedRoom struct {
	t       *testing.T
	random  *rand.Rand
	number  int // of the room version
	version gmsl.IRoomVersion

	events   []*signedEvent // the rejected ones too
	accepted []*signedEvent
	state    map[matrix.StateKey]*signedEvent
}

const signedRoomID = "!room:" + homeServer

type signedEvent struct {
	gmsl.PDU
	stored matrix.Event // without a Position if the room rejected the event
	intent
}

// An intent is an event that someone tries to send, and what the test knows of it.
type intent struct {
	sender, eventType string
	stateKey          *string
	content           tree
	redacts           string
	cosigner          string // a second server that must sign

	word, author string // a unique word in the content, and the user whose it is
	binding      bool   // authorisation reads something that a redacted copy lacks
}

func (r *signedRoom) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *signedRoom) marshal(v any) []byte {
	raw, err := json.Marshal(v)
	r.check(err)
	return raw
}

// try builds an event on the newest accepted one, and reports whether the room
// accepts it.
func (r *signedRoom) try(in intent) bool {
	state := gmsl.NewAuthEvents(nil)
	for _, e := range r.state {
		r.check(state.AddEvent(e.PDU))
	}
	previous := []string{}
	if n := len(r.accepted); n > 0 {
		previous = []string{r.accepted[n-1].EventID()}
	}
	builder := r.version.NewEventBuilderFromProtoEvent(&gmsl.ProtoEvent{
		SenderID: in.sender, RoomID: signedRoomID, Type: in.eventType, StateKey: in.stateKey, Redacts: in.redacts,
		PrevEvents: previous, Depth: int64(len(r.accepted) + 1), Content: r.marshal(in.content),
	})
	r.check(builder.AddAuthEvents(&state))
	origin := serverOf(in.sender)
	pdu, err := builder.Build(time.Unix(int64(1e9+len(r.events)), 0), spec.ServerName(origin), signingKey, keyOf(origin))
	r.check(err)
	if in.cosigner != "" && in.cosigner != origin {
		pdu = pdu.Sign(in.cosigner, signingKey, keyOf(in.cosigner))
	}
	e := &signedEvent{PDU: pdu, intent: in, stored: matrix.Event{
		ID: matrix.EventID(pdu.EventID()), Room: signedRoomID, Sender: matrix.UserID(in.sender),
		Type: in.eventType, StateKey: in.stateKey, Content: pdu.Content(),
	}}
	r.events = append(r.events, e)
	if gmsl.Allowed(pdu, &state, userForSender) != nil {
		return false
	}
	r.accepted = append(r.accepted, e)
	if e.stored.Position = int64(len(r.accepted)); in.stateKey != nil {
		r.state[matrix.StateKey{Type: in.eventType, Key: *in.stateKey}] = e
	}
	return true
}

// authChain returns the events that authorise these, directly or not.
func (r *signedRoom) authChain(events ...*signedEvent) (chain []*signedEvent) {
	needed := map[string]bool{}
	for _, e := range slices.Backward(r.events) {
		if needed[e.EventID()] {
			chain = append(chain, e)
		} else if !slices.Contains(events, e) {
			continue
		}
		for _, id := range e.AuthEventIDs() {
			needed[id] = true
		}
	}
	return chain
}

// stateAfter returns the state once n events were accepted.
func (r *signedRoom) stateAfter(n int) (state []*signedEvent) {
	seen := map[matrix.StateKey]bool{}
	for _, e := range slices.Backward(r.accepted[:n]) {
		if e.stateKey == nil {
			continue
		}
		if key := (matrix.StateKey{Type: e.eventType, Key: *e.stateKey}); !seen[key] {
			seen[key], state = true, append(state, e)
		}
	}
	return state
}

func (r *signedRoom) Position(context.Context) (int64, error) { return int64(len(r.accepted)), nil }

func (r *signedRoom) State(_ context.Context, _ matrix.RoomID, keys []matrix.StateKey) (state matrix.State, err error) {
	for _, key := range keys {
		if e := r.state[key]; e != nil {
			state.Events = append(state.Events, e.stored)
		}
	}
	state.Version, err = matrix.LookupRoomVersion(fmt.Sprint(r.number))
	return state, err
}

func (r *signedRoom) Events(_ context.Context, _ matrix.RoomID, ids []matrix.EventID) ([]matrix.Event, error) {
	return r.selected(func(e matrix.Event) bool { return slices.Contains(ids, e.ID) }), nil
}

func (r *signedRoom) History(_ context.Context, _ matrix.RoomID, q matrix.HistoryQuery) iter.Seq2[matrix.Event, error] {
	return seq.Load(func() ([]matrix.Event, error) { return r.selected(q.Matches), nil })
}

func (r *signedRoom) selected(matches func(matrix.Event) bool) (events []matrix.Event) {
	for _, e := range r.accepted {
		if matches(e.stored) {
			events = append(events, e.stored)
		}
	}
	return events
}
