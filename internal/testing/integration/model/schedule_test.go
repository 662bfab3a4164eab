package model

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"pgregory.net/rapid"
)

// A schedule is everything that is random about one run.
type schedule struct {
	Descendants int
	AutoForget  bool
	OwnLog      bool // account data is in lethe's store, not in the host's table
	PlainStore  bool // the store has only what the first release asked for
	Hide        bool
	Purge       bool
	Layout      layout
	Actions     []action
}

// A layout says where Carol's account is. Alice's and Bob's are on the first server name.
type layout string

const (
	oneName      layout = ""
	twoNames     layout = "two names"     // each process serves both
	twoInstances layout = "two instances" // each process serves one, and they share the store
)

// An action's numbers are taken modulo whatever they choose from, so that every
// schedule is valid, also once it is shrunk.
type action struct {
	Verb             verb
	User, Pick, Kind int
	Process          int

	// Fault strikes the action's call number At of the host or the store.
	Fault fault
	At    int
}

type verb string

const (
	work       verb = "work"    // a worker takes some steps
	deliver    verb = "deliver" // an event that is still owed reaches the hook
	redeliver  verb = "redeliver"
	wait       verb = "wait"
	resume     verb = "resume" // a paused call goes on
	restart    verb = "restart"
	post       verb = "post" // someone sends a message, mostly a relation
	promote    verb = "promote"
	suspend    verb = "suspend" // the host begins or ends its veto of a user
	move       verb = "move"    // a membership changes, other than by a request
	redact     verb = "redact"
	retry      verb = "retry" // a client repeats a redaction's request
	sweep      verb = "sweep" // someone redacts by sender
	leave      verb = "leave"
	forget     verb = "forget"
	abandon    verb = "abandon" // everyone leaves a room, and most forget it
	deactivate verb = "deactivate"
	reactivate verb = "reactivate"
	echo       verb = "echo"  // an event reaches the hook again while its send is under way
	read       verb = "read"  // a client reads a room's messages
	write      verb = "write" // account data is set or deleted
	poll       verb = "poll"  // a client syncs
	prune      verb = "prune"
)

type fault string

const (
	none        fault = ""
	failBefore  fault = "fail-before"
	failAfter   fault = "fail-after" // the call takes effect, and reports an error
	crashBefore fault = "crash-before"
	crashAfter  fault = "crash-after"
	slow        fault = "slow"  // the call waits to be resumed
	stall       fault = "stall" // the same, but no lease is renewed, and the call lands however late
)

var faults = []fault{failBefore, failAfter, crashBefore, crashAfter, slow, stall}

// themes are mixes of verbs, weighted by repeats. A run in which everything is equally likely seldom
// gets deep into anything.
var themes = [][]verb{
	{work, work, work, work, post, post, post, redact, redact, deliver, deliver, wait, retry, resume, promote, move},
	{work, work, work, post, post, post, redact, redact, retry, deliver, read, resume, promote, suspend, move, wait},
	{work, work, work, post, post, post, post, post, redact, redact, deliver, deliver, redeliver, wait, resume, restart},
	{work, work, work, work, work, post, post, redact, redact, redact, deliver, wait, resume, deactivate, move, retry},
	{work, work, work, work, work, deactivate, move, move, deliver, redeliver, wait, resume, redact, post, write, restart},
	{work, work, work, work, work, sweep, sweep, post, post, move, promote, suspend, redact, deactivate, wait, resume},
	{work, work, work, work, abandon, abandon, wait, wait, wait, move, move, deliver, resume, forget, redact, deactivate},
	{work, work, work, work, work, abandon, wait, wait, move, resume, resume, deliver, redeliver, poll, deactivate, reactivate},
	{move, move, move, write, write, write, poll, poll, poll, deliver, redeliver, forget, forget, leave, resume, prune},
	{work, work, post, redact, deliver, redeliver, wait, resume, move, write, poll, forget, leave, retry, deactivate, restart},
	{work, work, work, work, deactivate, deactivate, reactivate, reactivate, move, move, move, post, read, deliver, wait, resume},
	{work, work, work, work, work, deactivate, redact, redact, post, move, deliver, wait, resume, resume, echo, echo},
}

// aftermath ends each schedule, so that the last of the work meets faults too.
var aftermath = []verb{work, work, work, work, deliver, deliver, wait, resume}

// usualCalls aims faults at calls that take place.
var usualCalls = map[verb]int{work: 12, redact: 9, retry: 9, deactivate: 10, forget: 4, leave: 4, abandon: 10, sweep: 16, reactivate: 6, read: 8}

var coin = rapid.Bool()

// upTo draws from 0 to n-1 by tossing coins. Rapid's own numbers are mostly 0 and
// 1, which would leave most verbs and calls alone.
func upTo(t *rapid.T, n int) (v int) {
	for range bits.Len(uint(n - 1)) {
		if v *= 2; coin.Draw(t, "bit") {
			v++
		}
	}
	return v % n
}

func drawAction(t *rapid.T, verbs []verb) (a action) {
	a.Verb = verbs[upTo(t, len(verbs))]
	a.User, a.Pick, a.Kind, a.Process = upTo(t, 6), upTo(t, 32), upTo(t, 30), upTo(t, processes)
	// Workers meet more faults, since they often find nothing to do.
	if n := upTo(t, 16); n < len(faults) || a.Verb == work && n < 2*len(faults) {
		a.Fault, a.At = choose(faults, n), upTo(t, 16)%cmp.Or(usualCalls[a.Verb], 3)
	}
	return a
}

var schedules = rapid.Custom(func(t *rapid.T) schedule {
	s := schedule{Descendants: upTo(t, 3), AutoForget: upTo(t, 2) == 1, OwnLog: upTo(t, 4) == 3}
	s.Layout = choose([]layout{oneName, oneName, twoNames, twoInstances}, upTo(t, 4))
	s.PlainStore = upTo(t, 4) == 3
	s.Hide = upTo(t, 4) > 0
	theme := themes[upTo(t, 64)%len(themes)]
	s.Purge = upTo(t, 4) == 3 || slices.Contains(theme, abandon)
	from := func(verbs []verb) *rapid.Generator[action] {
		return rapid.Custom(func(t *rapid.T) action { return drawAction(t, verbs) })
	}
	s.Actions = append(rapid.SliceOfN(from(theme), 25, 60).Draw(t, "actions"), rapid.SliceOfN(from(aftermath), 12, 30).Draw(t, "aftermath")...)
	return s
})

// GoString returns s as a literal.
func (s schedule) GoString() string {
	var b strings.Builder
	fmt.Fprintf(&b, "schedule{Descendants: %d, AutoForget: %t, OwnLog: %t, PlainStore: %t,\n\tHide: %t, Purge: %t, Layout: %q, Actions: []action{\n", s.Descendants, s.AutoForget, s.OwnLog, s.PlainStore, s.Hide, s.Purge, s.Layout)
	for _, a := range s.Actions {
		fmt.Fprintf(&b, "\t{%s, %d, %d, %d, %d, %q, %d},\n", a.Verb, a.User, a.Pick, a.Kind, a.Process, a.Fault, a.At)
	}
	return b.String() + "}}"
}

func choose[T any](from []T, n int) T { return from[n%len(from)] }
