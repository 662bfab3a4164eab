package main

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"maunium.net/go/mautrix/id"
)

// compare runs a benchmark on each database, with a stock server and one that
// has the library up at the same time.
func compare(b *testing.B, benchmark func(b *testing.B, stock, lethe *server)) {
	for _, db := range []struct {
		name string
		database
	}{{"sqlite", sqlite}, {"postgres", postgres}} {
		b.Run(db.name, func(b *testing.B) {
			benchmark(b, startServer(b, db.database, "-stock"), startServer(b, db.database, "-auto-forget"))
		})
	}
}

// onBoth sets the same scene on the two servers side by side, which is not timed.
func onBoth[Scene any](b *testing.B, stock, lethe *server, set func(*server) Scene) (theirs, ours Scene) {
	var both sync.WaitGroup
	both.Go(func() { theirs = set(stock) })
	both.Go(func() { ours = set(lethe) })
	if both.Wait(); b.Failed() {
		b.FailNow()
	}
	return theirs, ours
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func median[T time.Duration | float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// fetch bypasses mautrix, whose own work would dilute a ratio.
func (u user) fetch(path string, body io.Writer) {
	req := must(http.NewRequestWithContext(u.ctx, http.MethodGet, u.HomeserverURL.String()+path, nil))(u.tb)
	req.Header.Set("Authorization", "Bearer "+u.AccessToken)
	res, err := u.Client.Client.Do(req)
	check(u.tb, err)
	must(io.Copy(body, res.Body))(u.tb)
	if check(u.tb, res.Body.Close()); res.StatusCode != http.StatusOK {
		u.tb.Fatalf("%s: %s", path, res.Status)
	}
}

// A longThread is a parent with 500 children, in a room of its own.
type longThread struct {
	user
	room     id.RoomID
	parent   id.EventID
	children []id.EventID
}

func (th longThread) all() string {
	return path("v3", "rooms", th.room, "messages") + "?dir=b&limit=2000"
}

// readable counts the children that a read of the whole room shows.
func (th longThread) readable() int {
	var body strings.Builder
	th.fetch(th.all(), &body)
	return strings.Count(body.String(), `"m.relates_to"`)
}

// remove calls redact. It returns the times until the start of the first read
// that shows no child, and until every child has its real redaction.
func (th longThread) remove(redact func()) (unreadable, redacted time.Duration) {
	if n := th.readable(); n != len(th.children) {
		th.tb.Fatalf("%d children can be read to begin with", n)
	}
	start := time.Now()
	poll := func(done func() bool) (began time.Duration) {
		for began = time.Since(start); !done(); began = time.Since(start) {
			if began > patience {
				th.tb.Fatal("the children are still there")
			}
			time.Sleep(25 * time.Millisecond)
		}
		return began
	}
	redact()
	// Dendrite takes a child off this list when it redacts it. Asking is cheap.
	unlisted := func() bool {
		return th.get(path("v1", "rooms", th.room, "relations", th.parent)+"?limit=1").ok().Get("chunk.#").Int() == 0
	}
	answered, early := time.Since(start), unlisted()
	unreadable = poll(func() bool { return th.readable() == 0 })
	if redacted = poll(unlisted); early {
		redacted = answered // the long read came after the end, and does not count
	}

	// With no wait, so that a list that hiding had emptied would be found out.
	done := map[id.EventID]bool{}
	for _, e := range th.get(th.all()).ok().Get("chunk").Array() {
		done[id.EventID(e.Get("event_id").Str)] = isRedacted(e)
	}
	if i := slices.IndexFunc(th.children, func(child id.EventID) bool { return !done[child] }); i >= 0 {
		th.tb.Fatalf("%s is no longer listed, yet not redacted", th.children[i])
	}
	return unreadable, redacted
}

// BenchmarkRelatedRedaction sets one request with with_rel_types against a
// client that redacts a parent and its 500 children one by one on stock
// Dendrite. It reports medians of three:
//
//	reply/single         the time to the 200, over stock's median for one redaction
//	x-sooner-unreadable  stock's time until no child can be read, over ours
//	x-sooner-redacted    stock's time until every child has its redaction, over ours
func BenchmarkRelatedRedaction(b *testing.B) {
	compare(b, func(b *testing.B, stock, lethe *server) {
		var singles, replies []time.Duration
		var unreadable, redacted [2][]time.Duration // stock's and ours
		for b.Loop() {
			for range 3 {
				theirs, ours := onBoth(b, stock, lethe, func(s *server) (th longThread) {
					th.user = s.register(b, "alice")
					th.room = th.createRoom("10")
					th.parent = th.say(th.room, "parent")
					th.children = th.relateMany(th.room, th.parent, 500)
					th.wantIntact(th.room, th.children[len(th.children)-1])
					return th
				})
				u, r := theirs.remove(func() {
					for _, target := range append([]id.EventID{theirs.parent}, theirs.children...) {
						singles = append(singles, timed(func() { theirs.redact(theirs.room, target) }))
					}
				})
				unreadable[0], redacted[0] = append(unreadable[0], u), append(redacted[0], r)
				u, r = ours.remove(func() {
					replies = append(replies, timed(func() { ours.redact(ours.room, ours.parent, "*") }))
				})
				unreadable[1], redacted[1] = append(unreadable[1], u), append(redacted[1], r)
			}
		}
		ratio := func(over, under []time.Duration) float64 { return float64(median(over)) / float64(median(under)) }
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(ratio(replies, singles), "reply/single")
		b.ReportMetric(ratio(unreadable[0], unreadable[1]), "x-sooner-unreadable")
		b.ReportMetric(ratio(redacted[0], redacted[1]), "x-sooner-redacted")
		b.ReportMetric(median(redacted[0]).Seconds(), "stock-s")
		b.ReportMetric(median(unreadable[1]).Seconds(), "unreadable-s")
		b.ReportMetric(median(redacted[1]).Seconds(), "redacted-s")
	})
}
