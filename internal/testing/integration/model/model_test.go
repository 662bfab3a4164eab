package model

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"pgregory.net/rapid"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
)

const leastSchedules = 1000

var sqliteSchedules = flag.Int("sqlite", 40, "how many schedules run on SQLite")

func TestMain(m *testing.M) {
	// These are defaults: the command line is parsed after them.
	for name, value := range map[string]string{"rapid.checks": fmt.Sprint(leastSchedules), "rapid.seed": "1", "rapid.nofailfile": "true", "rapid.shrinktime": "1s"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	debug.SetGCPercent(800) // the heap is tiny, and nearly all of it garbage
	os.Exit(m.Run())
}

// A backend makes an empty store.
type backend func(*testing.T) store

var (
	inMemory backend = func(*testing.T) store { return memstore.New() }
	onSQLite backend = func(t *testing.T) store { return sqlrig.New(t, sqlstore.SQLite).Store(t) }
)

// play runs a schedule on a clock of its own.
func (b backend) play(t *testing.T, s schedule, seen map[string]int) (w *world) {
	synctest.Test(t, func(t *testing.T) {
		growStack(0)
		w = newWorld(s, b(t), seen)
		w.run()
	})
	return w
}

func (w *world) report() string {
	return fmt.Sprintf("%s\n\n%#v\n\n%s", strings.Join(w.problems, "\n"), w.schedule, strings.Join(w.trace, "\n"))
}

// shorten drops the actions of a failing run that its failure does not need.
// Rapid cannot take one out without disturbing those after it.
func (b backend) shorten(t *testing.T, w *world) *world {
	for before := -1; before != len(w.Actions); {
		before = len(w.Actions)
		for i := before - 1; i >= 0; i-- {
			s := w.schedule
			s.Actions = slices.Delete(slices.Clone(s.Actions), i, i+1)
			if shorter := b.play(t, s, map[string]int{}); len(shorter.problems) > 0 {
				w = shorter
			}
		}
	}
	return w
}

func TestSchedules(t *testing.T) {
	t.Parallel()
	seen, runs := map[string]int{}, 0
	var failed *world
	defer func() {
		if failed != nil {
			t.Error(inMemory.shorten(t, failed).report())
		}
	}()
	rapid.Check(t, func(rt *rapid.T) {
		runs++
		if w := inMemory.play(t, schedules.Draw(rt, "schedule"), seen); len(w.problems) > 0 {
			failed = w
			rt.Fatal("the oracle objects")
		}
	})
	if runs < leastSchedules {
		return // asked for by -short or -rapid.checks, and too few to reach everything
	}

	// Schedules that stopped reaching something would pass for ever.
	for _, what := range []string{
		"a redacted child", "a redacted descendant", "a forgotten room", "a deactivated user's leave",
		"a client with data", "a repeated key", "a fault",
		"a reactivation", "a repeat during a send", "an erased message", "an erased message that its reader keeps",
		"a job of the second instance", "a purge", "a swept event", "a swept member event", "a reported event",
		"a hidden child", "a child that its order would skip",
	} {
		if t.Logf("%6d times %s", seen[what], what); seen[what] == 0 {
			t.Errorf("no schedule reached %s", what)
		}
	}
}

func TestSchedulesOnSQLite(t *testing.T) {
	t.Parallel()
	seen := map[string]int{}
	for seed := range *sqliteSchedules {
		if w := onSQLite.play(t, schedules.Example(seed), seen); len(w.problems) > 0 {
			t.Fatal(onSQLite.shorten(t, w).report())
		}
	}
}

// TestEveryFaultAtEveryCall leaves nothing to luck on the main paths: each fault
// strikes each call of each action of these schedules, one at a time.
func TestEveryFaultAtEveryCall(t *testing.T) {
	t.Parallel()
	seen := map[string]int{}
	for _, s := range []schedule{
		{Descendants: 1, Actions: []action{
			{Verb: redact}, {Verb: retry}, {Verb: work, Kind: 5},
		}},
		{Descendants: 1, Hide: true, Actions: []action{
			{Verb: redact}, {Verb: read, User: 1}, {Verb: poll, User: 2}, {Verb: work, Kind: 5},
		}},
		{Actions: []action{ // a child that only the second scan finds, and one that only the hook does
			{Verb: post, Pick: 2}, {Verb: deliver}, {Verb: redact, Pick: 2}, {Verb: work, Kind: 1},
			{Verb: wait, Kind: 1}, {Verb: work, Kind: 1}, {Verb: wait, Kind: 1}, {Verb: work}, {Verb: post, Pick: 2}, {Verb: deliver},
		}},
		{Actions: []action{
			{Verb: write, User: 1}, {Verb: deactivate, User: 1, Kind: 1}, {Verb: work, Kind: 5}, {Verb: wait}, {Verb: work},
			{Verb: move, User: 1, Kind: 1}, {Verb: deliver}, {Verb: work}, {Verb: move, User: 1, Kind: 1}, {Verb: deliver}, // two invites
		}},
		{Actions: []action{
			{Verb: deactivate, User: 1, Kind: 1}, {Verb: work}, {Verb: read, User: 2}, {Verb: reactivate}, {Verb: post, User: 3},
		}},
		{Actions: []action{ // erasing again after the reactivation would take what Bob keeps
			{Verb: deactivate, Kind: 1}, {Verb: work}, {Verb: move, User: 1, Pick: 7}, {Verb: post, Pick: 2}, {Verb: reactivate, Process: 1},
		}},
		{AutoForget: true, Actions: []action{
			{Verb: poll}, {Verb: write, Pick: 1}, {Verb: leave}, {Verb: deliver}, {Verb: forget}, {Verb: poll},
		}},
		{Actions: []action{ // coming back undoes a forget for good
			{Verb: leave}, {Verb: forget}, {Verb: move}, {Verb: move},
		}},
		{Actions: []action{ // Bob sends his own redactions before he leaves
			{Verb: sweep, Kind: 1}, {Verb: deactivate, User: 1}, {Verb: work, Kind: 5}, {Verb: wait, Kind: 1}, {Verb: work, Kind: 5}, {Verb: sweep, Pick: 3},
			{Verb: wait, Kind: 4}, {Verb: work, Kind: 5}, {Verb: wait, Kind: 4}, {Verb: work, Kind: 5},
		}},
		{Actions: []action{ // a reactivation overtakes the second attempt to unbind
			{Verb: deactivate, Fault: failBefore, At: atUnbind}, {Verb: wait, Kind: 4}, {Verb: work, Kind: 5}, {Verb: reactivate},
		}},
		{Actions: []action{ // and the work for a request that died
			{Verb: deactivate, Fault: crashBefore, At: atUnbind}, {Verb: wait, Kind: 4}, {Verb: work, Kind: 5}, {Verb: reactivate},
		}},
		{Hide: true, Actions: []action{ // a second request overtakes the batch that passes children over
			{Verb: redact, User: 1, Kind: 1}, {Verb: work, Kind: 5}, {Verb: promote}, {Verb: redact, User: 1, Kind: 1}, {Verb: work, Kind: 5, Process: 1},
		}},
		{Purge: true, Actions: []action{
			{Verb: redact}, {Verb: abandon}, {Verb: work, Kind: 5}, {Verb: wait, Kind: 4}, {Verb: work, Kind: 5},
			{Verb: move, Kind: 1}, // an invite, which overtakes a purge that is paused
		}},
		{OwnLog: true, Actions: []action{
			{Verb: write}, {Verb: poll}, {Verb: write, Kind: 3}, {Verb: prune}, {Verb: poll},
		}},
	} {
		for i := range s.Actions {
			for _, f := range faults {
				if s.Actions[i].Fault == none {
					strikeEachCall(t, s, i, f, seen)
				}
			}
		}
	}
	for method := range reflect.TypeFor[seams]().Methods() {
		for _, f := range faults {
			// Only a GET and an operator's look at the queue lead to these.
			if name := method.Name; seen[name+" "+string(f)] == 0 && name != "AccountData" && name != "CountJobs" {
				t.Errorf("%s never struck %s", f, name)
			}
		}
	}
}

func strikeEachCall(t *testing.T, s schedule, i int, f fault, seen map[string]int) {
	s.Actions = slices.Clone(s.Actions)
	if f == stall {
		// Let the leases run out, and the other process take over.
		s.Actions = append(s.Actions, action{Verb: wait, Kind: 4}, action{Verb: work, Kind: 5, Process: 1})
	}
	for at, before := 0, -1; seen["a fault"] > before; at++ {
		before, s.Actions[i].Fault, s.Actions[i].At = seen["a fault"], f, at
		if w := inMemory.play(t, s, seen); len(w.problems) > 0 {
			t.Error(inMemory.shorten(t, w).report())
			return
		}
	}
}
