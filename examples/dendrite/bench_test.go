package main

import (
	"io"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"maunium.net/go/mautrix/event"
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

// count pages through the room, and counts the children that pass the test.
func (th longThread) count(test func(*event.Event) bool) (n int) {
	for _, e := range th.timeline(th.room) {
		if slices.Contains(th.children, e.ID) && test(e) {
			n++
		}
	}
	return n
}

func (th longThread) readable() int {
	return th.count(func(e *event.Event) bool { return string(e.Content.VeryRaw) != "{}" })
}

// poll returns the time from start until the beginning of the first call of done
// that returns true.
func (th longThread) poll(start time.Time, done func() bool) (began time.Duration) {
	for began = time.Since(start); !done(); began = time.Since(start) {
		if began > patience {
			th.tb.Fatal("the children are still there")
		}
		time.Sleep(25 * time.Millisecond)
	}
	return began
}

// untilRedacted returns the time from start until every child has its redaction.
func (th longThread) untilRedacted(start time.Time) time.Duration {
	// Dendrite takes a child off this list when it redacts it, and asking is cheap.
	took := th.poll(start, func() bool {
		return th.get(path("v1", "rooms", th.room, "relations", th.parent)+"?limit=1").ok().Get("chunk.#").Int() == 0
	})
	// With no wait, so that a list that hiding had emptied would be found out.
	if n := th.count(func(e *event.Event) bool { return e.Unsigned.RedactedBecause != nil }); n != len(th.children) {
		th.tb.Fatalf("no child is listed, yet only %d are redacted", n)
	}
	return took
}

// BenchmarkRelatedRedaction sets one request with with_rel_types against a
// client that redacts a parent and its 500 children one by one on stock
// Dendrite, where a child can be read until it is redacted. It reports medians
// of three:
//
//	reply/single         the time to the 200, over stock's median for one redaction
//	x-sooner-unreadable  stock's time, over ours until the start of a read that shows no child
//	x-sooner-redacted    stock's time, over ours until every child has its redaction
func BenchmarkRelatedRedaction(b *testing.B) {
	compare(b, func(b *testing.B, stock, lethe *server) {
		var singles, oneByOne, replies, unreadable, redacted []time.Duration
		for b.Loop() {
			for range 3 {
				theirs, ours := onBoth(b, stock, lethe, func(s *server) (th longThread) {
					th.user = s.register(b, "alice")
					th.room = th.createRoom("10")
					th.parent = th.say(th.room, "parent")
					th.children = th.relateMany(th.room, th.parent, 500)
					eventually(b, func() error { return holds(th.readable() == 500, "not all children can be read") })
					return th
				})

				start := time.Now()
				for _, target := range append([]id.EventID{theirs.parent}, theirs.children...) {
					singles = append(singles, timed(func() { theirs.redact(theirs.room, target) }))
				}
				oneByOne = append(oneByOne, theirs.untilRedacted(start))

				start = time.Now()
				replies = append(replies, timed(func() { ours.redact(ours.room, ours.parent, "*") }))
				unreadable = append(unreadable, ours.poll(start, func() bool { return ours.readable() == 0 }))
				redacted = append(redacted, ours.untilRedacted(start))
			}
		}
		ratio := func(over, under []time.Duration) float64 { return float64(median(over)) / float64(median(under)) }
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(ratio(replies, singles), "reply/single")
		b.ReportMetric(ratio(oneByOne, unreadable), "x-sooner-unreadable")
		b.ReportMetric(ratio(oneByOne, redacted), "x-sooner-redacted")
		b.ReportMetric(median(oneByOne).Seconds(), "stock-s")
		b.ReportMetric(median(unreadable).Seconds(), "unreadable-s")
		b.ReportMetric(median(redacted).Seconds(), "redacted-s")
	})
}
