package lethetest

import (
	"bytes"
	"context"
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/matrix"
)

// A Residue tells [TestResidue] how to reach a running host, where the host keeps
// its data, and what it has promised to delete.
type Residue struct {
	// Handler is required. It is the host's finished handler, with lethe's
	// middleware mounted. The event hook must be fed, and lethe's background
	// work must be running.
	Handler http.Handler

	// Storage is required. It lists all of the host's live storage, lethe's own
	// store included: usually [SQLPlaces] of each database and [FilePlaces] of
	// the media directory. The suite ranges over each function many times, and
	// each time the function must yield what is stored at that moment.
	Storage []iter.Seq2[Place, error]

	// PurgeAfter is the delay after which the host purges an abandoned room. Keep
	// it short, as the suite waits for it. Zero skips the rules on purging.
	PurgeAfter time.Duration

	// ErasesUploads says that erasing an account deletes the user's uploads. If
	// it is false, the suite requires that they stay.
	ErasesUploads bool

	// FreesContacts says that a deactivation without erase removes the user's
	// contact addresses too.
	FreesContacts bool

	// Deactivate, if set, deactivates an account in place of POST
	// /account/deactivate with the user's password.
	Deactivate func(user matrix.UserID, erase bool)

	// Extra names further kinds of data that erasing an account must remove, and
	// that the suite cannot make through the client API. Each function stores
	// the word as such data of the user's, and returns the text to search for.
	// That is the word itself, or else a text that is as unique, such as the
	// hash of the user's password.
	Extra map[string]func(user User, word string) string

	// Skip names kinds of data, as the suite's log spells them, that the host
	// accepts but does not store, refuses although it has the route, or is known
	// to keep. A name such as "a tag" also covers "a tag of another user's".
	Skip []string
}

// TestResidue checks that what is redacted, deleted, erased or purged leaves the
// host's live storage, and that nothing else does. It needs the fixture's NewUser,
// NewRoom and Send. It uses Bind, with an empty IDServer, so that deactivating the
// user calls no identity server.
//
// The suite plants a unique word in each kind of data, and fails if it cannot
// find that word in r.Storage. It then asks for the removal as a client would,
// waits as [Fixture.Lag] says, and names every place that still holds the
// word. It also plants words in data that somebody may still read, and fails if
// one of those is no longer stored or no longer served.
//
// A kind of data or a removal is skipped, and named in the log, if the host lacks
// its route: that is, if the host answers M_UNRECOGNIZED, or 404, 405 or 501
// without a Matrix error. A route of the host's own is held to the same rules as
// lethe's. So if the host's /redact leaves related events alone, name "an edit",
// "a reply in a thread" and "a reaction" in r.Skip. If /capabilities says that
// leaving a room forgets it, the rooms that a user only leaves are skipped.
func TestResidue(t testing.TB, r Residue, f Fixture) {
	t.Helper()
	f.require(t, "NewUser", "NewRoom", "Send")
	if r.Handler == nil || len(r.Storage) == 0 {
		t.Fatalf("lethetest: this suite needs Residue.Handler and Residue.Storage")
	}
	const contract = "the storage"
	var kept []seed
	for _, removal := range removals {
		trial := &trial{Residue: r, f: f.patient(), ctx: t.Context(), name: removal.name}
		run(t, contract, trial.play(removal.prepare))
		kept = append(kept, trial.stays...)
	}
	run(t, contract, []rule{{"at least one removal can be tried", func(context.Context) {
		expect(len(kept) > 0, "every removal was skipped or failed; is Residue.Handler the finished handler?")
	}}, {"what was to stay is still there at the end", func(ctx context.Context) {
		last := trial{Residue: r, f: f, ctx: ctx}
		found := last.search(kept)
		for _, s := range kept {
			s.mustStay(found)
		}
	}}})
}

// A seed is a word that was planted in one kind of data.
type seed struct {
	kind, word string
	read       func() answer // fetches the data as someone who may read it; optional
}

// findings lists, for each word, the names of the places that hold it.
type findings map[string][]string

func (s seed) served() bool { return s.read != nil && bytes.Contains(s.read().body, []byte(s.word)) }

func (s seed) mustGo(found findings) {
	expect(len(found[s.word]) == 0, "%s is still in %s", s.kind, strings.Join(found[s.word], ", "))
	expect(!s.served(), "%s is in no place of Residue.Storage, but is still served", s.kind)
}

func (s seed) mustStay(found findings) {
	expect(len(found[s.word]) > 0, "%s is in no place of Residue.Storage", s.kind)
	expect(s.read == nil || s.served(), "%s is stored, but is not served", s.kind)
}

// A trial is one removal, with the words that it must take and must leave.
type trial struct {
	Residue
	f    Fixture
	ctx  context.Context
	name string

	goes, stays []seed
	skipped     []rule
	delay       time.Duration // that the host waits on purpose
}

// play returns the verdicts on a removal. Prepare plants the words, and returns
// the function that asks for the removal.
func (t *trial) play(prepare func(*trial) (remove func())) []rule {
	var why lack
	if b := attempt(func() {
		why = unless(func() {
			remove := prepare(t)
			t.awaitPlanted()
			remove()
		})
	}); b != "" {
		t.stays = nil
		return append(t.skipped, rule{t.name + " can be tried on words that are in storage", func(context.Context) { panic(b) }})
	}
	if why != "" {
		t.stays = nil
		return []rule{{text: t.name + " (" + string(why) + ")"}}
	}
	// Each kind has a verdict of its own, but all share one wait.
	_ = attempt(func() {
		eventually(t.delay+t.f.Lag, func() {
			found := t.search(t.goes)
			for _, s := range t.goes {
				s.mustGo(found)
			}
		})
	})
	var found findings
	if b := attempt(func() { found = t.search(slices.Concat(t.goes, t.stays)) }); b != "" {
		return append(t.skipped, rule{"Residue.Storage can be read", func(context.Context) { panic(b) }})
	}
	rules := t.skipped
	for _, s := range t.goes {
		rules = append(rules, rule{t.name + " removes " + s.kind, func(context.Context) { s.mustGo(found) }})
	}
	for _, s := range t.stays {
		rules = append(rules, rule{t.name + " keeps " + s.kind, func(context.Context) { s.mustStay(found) }})
	}
	return rules
}

// awaitPlanted waits until every word is stored and served. Without that, not
// finding a word later would prove nothing.
func (t *trial) awaitPlanted() {
	for _, seeds := range [][]seed{t.goes, t.stays} {
		for i, s := range seeds {
			if s.read != nil && s.read().lacking() {
				seeds[i].read = nil
			}
		}
	}
	all := slices.Concat(t.goes, t.stays)
	t.f.eventually(func() {
		found := t.search(all)
		for _, s := range all {
			s.mustStay(found)
		}
	})
}

func (t *trial) search(seeds []seed) findings {
	names := map[string]map[string]bool{}
	words := make([][]byte, len(seeds))
	for i, s := range seeds {
		words[i], names[s.word] = []byte(s.word), map[string]bool{}
	}
	for _, storage := range t.Storage {
		for place, err := range storage {
			expect(err == nil, "reading Residue.Storage: %v", err)
			for i, word := range words {
				if bytes.Contains(place.Data, word) {
					names[seeds[i].word][place.Name] = true
				}
			}
		}
	}
	found := findings{}
	for word, places := range names {
		found[word] = slices.Sorted(maps.Keys(places))
	}
	return found
}

// plant adds to a list the seed that sow makes of a new word, unless the host
// cannot make that kind of data. Whose, if any, is added to the kind's name.
func (t *trial) plant(list *[]seed, kind, whose string, sow func(s *seed)) {
	s := seed{kind: kind + whose, word: unique()}
	why := lack("named in Residue.Skip")
	if !slices.Contains(t.Skip, kind) && !slices.Contains(t.Skip, s.kind) {
		why = unless(func() { sow(&s) })
	}
	if why != "" {
		t.skipped = append(t.skipped, rule{text: t.name + ": " + s.kind + " (" + string(why) + ")"})
		return
	}
	expect(s.word != "", "there is no text by which to find %s", s.kind)
	*list = append(*list, s)
}

// A lack is the panic that says why a host cannot do what a trial asks.
type lack string

// unless runs f, and returns what it lacked, if anything.
func unless(f func()) (why lack) {
	defer func() {
		switch v := recover().(type) {
		case nil:
		case lack:
			why = v
		default:
			panic(v)
		}
	}()
	f()
	return ""
}
