package lethetest

import (
	"context"
	"crypto/rand"
	"fmt"
	"iter"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
)

// A rule is one sentence of a contract, and the check of it.
type rule struct {
	text  string
	check func(ctx context.Context) // nil if the rule is skipped
}

// A breach is the panic that ends the check of one rule.
type breach string

// ruleTimeout turns a call that waits for ever into a failure that has a name.
const ruleTimeout = 3 * time.Minute

// run checks every rule, and fails t once for each that is broken. Rules are
// not subtests: on t's own goroutine a fixture may call t.Fatal, and a suite may
// run inside a synctest bubble.
func run(t testing.TB, contract string, rules ...[]rule) {
	t.Helper()
	for _, r := range slices.Concat(rules...) {
		if r.check == nil {
			t.Logf("%s skipped: %s", contract, r.text)
			continue
		}
		ctx, cancel := context.WithTimeout(t.Context(), ruleTimeout)
		if b := attempt(func() { r.check(ctx) }); b != "" {
			t.Errorf("%s breaks its contract: %s\n%s", contract, r.text, b)
		} else {
			t.Logf("%s ok: %s", contract, r.text)
		}
		cancel()
	}
}

func attempt(check func()) (b breach) {
	defer func() {
		switch v := recover().(type) {
		case nil:
		case breach:
			b = v
		default:
			panic(v)
		}
	}()
	check()
	return ""
}

func failf(format string, args ...any) {
	const longest = 2000
	message := fmt.Sprintf(format, args...)
	panic(breach(strings.ToValidUTF8(message[:min(len(message), longest)], "")))
}

func expect(holds bool, format string, args ...any) {
	if !holds {
		failf(format, args...)
	}
}

func succeed(err error) { expect(err == nil, "unexpected error: %v", err) }

func result[T any](v T, err error) T {
	succeed(err)
	return v
}

func collect[T any](listing iter.Seq2[T, error]) []T { return result(seq.Collect(listing)) }

// stopEarly breaks out of a listing, as the library does once it has its answer.
func stopEarly[T any](listing iter.Seq2[T, error]) {
	calls := 0
	listing(func(_ T, err error) bool {
		succeed(err)
		calls++
		return false
	})
	expect(calls == 1, "the listing yielded %d times to a caller who stopped at the first", calls)
}

func equal[T any](what string, got, want T) {
	if reflect.DeepEqual(got, want) {
		return // far quicker than a diff
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		failf("%s (-want +got):\n%s", what, diff)
	}
}

// sameSet compares lists whose order and repeats do not matter. It reports only
// the first difference: a diff of long lists is slow, and tells no more.
func sameSet[T any](what string, got, want []T, key func(T) string) {
	wanted, found := map[string]T{}, map[string]bool{}
	for _, v := range want {
		wanted[key(v)] = v
	}
	for _, v := range got {
		w, ok := wanted[key(v)]
		expect(ok, "%s has %d, and should have %d; it should not have %#v", what, len(got), len(want), v)
		equal(what, v, w)
		found[key(v)] = true
	}
	for _, v := range want {
		expect(found[key(v)], "%s has %d of %d; it lacks %#v", what, len(found), len(wanted), v)
	}
}

func printed[T any](v T) string { return fmt.Sprint(v) }

// together runs n checks at once.
func together(n int, check func(i int)) {
	breaches := make([]breach, n)
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { breaches[i] = attempt(func() { check(i) }) })
	}
	all.Wait()
	if b := slices.Max(breaches); b != "" {
		panic(b)
	}
}

// eventually repeats a check until it passes, for at most lag.
func eventually(lag time.Duration, check func()) {
	for deadline := time.Now().Add(lag); ; time.Sleep(lag / 100) {
		last := !time.Now().Before(deadline)
		switch b := attempt(check); {
		case b == "":
			return
		case last:
			failf("still after %v: %s", lag, b)
		}
	}
}

// awkward is legal in an ID, and trips up quoting, LIKE and array literals.
const awkward = `'"%_\,{é} `

// manyKeys is more parameters than SQLite or PostgreSQL takes in one statement.
const manyKeys = 70_000

// unique returns a name that no other rule uses, so that all can share a store.
func unique() string { return "x" + strings.ToLower(rand.Text()[:12]) }

func someUser() matrix.UserID   { return matrix.UserID("@" + unique() + awkward + ":example.org") }
func someRoom() matrix.RoomID   { return matrix.RoomID("!" + unique() + awkward + ":example.org") }
func someEvent() matrix.EventID { return matrix.EventID("$" + unique() + awkward) }

// twin returns an ID that differs from one of the above in letter case alone.
func twin[ID ~string](id ID) ID { return ID(strings.Replace(string(id), "x", "X", 1)) }

// among returns manyKeys IDs that stand for nothing, between first and last.
func among[ID ~string](first, last ID) []ID {
	ids := []ID{first}
	for i := range manyKeys {
		ids = append(ids, ID(fmt.Sprintf("%cnone%d:example.org", first[0], i)))
	}
	return append(ids, last)
}

// moment returns a time that every store keeps exactly, and that one which keeps
// only seconds does not.
func moment(fromNow time.Duration) time.Time {
	return time.Now().Add(fromNow).Truncate(time.Second).Add(123 * time.Millisecond)
}
