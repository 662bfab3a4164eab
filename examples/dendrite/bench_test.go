package main

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"testing"
	"time"

	"maunium.net/go/mautrix/id"
)

// A side is one of the two servers that a benchmark compares.
type side struct {
	user
	room id.RoomID
}

// compare runs a benchmark on each database, with a stock server and one that
// has the library up at the same time.
func compare(b *testing.B, benchmark func(b *testing.B, stock, lethe side)) {
	for _, db := range []struct {
		name string
		database
	}{{"sqlite", sqlite}, {"postgres", postgres}} {
		b.Run(db.name, func(b *testing.B) {
			open := func(flags ...string) side {
				u := startServer(b, db.database, flags...).register(b, "alice")
				return side{u, u.createRoom("10")}
			}
			benchmark(b, open("-stock"), open("-auto-forget"))
		})
	}
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func median[T time.Duration | float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// BenchmarkRelatedRedaction sets one request with with_rel_types against a
// client that redacts a parent and its 500 children one by one on stock
// Dendrite. It reports medians of three:
//
//	reply/single  the time to the 200, over stock's median for one redaction
//	x-sooner      stock's time until the last child is gone, over ours
func BenchmarkRelatedRedaction(b *testing.B) {
	compare(b, func(b *testing.B, stock, lethe side) {
		thread := func(s side) (id.EventID, []id.EventID) {
			parent := s.say(s.room, "parent")
			children := s.relateMany(s.room, parent, 500)
			s.wantIntact(s.room, children[len(children)-1])
			return parent, children
		}
		awaitGone := func(s side, parent id.EventID) {
			for deadline := time.Now().Add(patience); ; time.Sleep(25 * time.Millisecond) {
				if s.get(path("v1", "rooms", s.room, "relations", parent)+"?limit=1").ok().Get("chunk.#").Int() == 0 {
					return
				} else if time.Now().After(deadline) {
					b.Fatal("the children are still there")
				}
			}
		}
		var singles, replies, theirs, ours []time.Duration
		for b.Loop() {
			for range 3 {
				stockParent, stockChildren := thread(stock)
				parent, children := thread(lethe)
				theirs = append(theirs, timed(func() {
					for _, target := range append([]id.EventID{stockParent}, stockChildren...) {
						singles = append(singles, timed(func() { stock.redact(stock.room, target) }))
					}
					awaitGone(stock, stockParent)
				}))
				ours = append(ours, timed(func() {
					replies = append(replies, timed(func() { lethe.redact(lethe.room, parent, "*") }))
					awaitGone(lethe, parent)
				}))
				stock.awaitRedacted(stock.room, stockChildren...)
				lethe.awaitRedacted(lethe.room, children...)
			}
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(median(replies))/float64(median(singles)), "reply/single")
		b.ReportMetric(float64(median(theirs))/float64(median(ours)), "x-sooner")
		b.ReportMetric(median(theirs).Seconds(), "stock-s")
		b.ReportMetric(median(ours).Seconds(), "lethe-s")
	})
}

// BenchmarkOverhead reports lethe/stock: what an everyday request takes with the
// library over what it takes without. The two servers take turns at short
// bursts, and the figure is the median of the turns' ratios.
func BenchmarkOverhead(b *testing.B) {
	compare(b, func(b *testing.B, stock, lethe side) {
		since := map[side]string{}
		for _, s := range []side{stock, lethe} {
			for _, room := range []id.RoomID{s.room, s.createRoom("10"), s.createRoom("11")} {
				s.do("PUT", s.dataPath("v3", room, note), `{"a":1}`).ok()
				s.relateMany(room, s.say(room, "parent"), 25)
			}
			since[s] = s.sync("").NextBatch
			s.relateMany(s.room, s.say(s.room, "parent"), 4)
			s.wantIntact(s.room, s.say(s.room, "last"))
		}
		// Reading bypasses mautrix, whose own work would dilute the ratio.
		fetch := func(b *testing.B, s side, path string) {
			req := must(http.NewRequestWithContext(b.Context(), http.MethodGet, s.HomeserverURL.String()+path, nil))(b)
			req.Header.Set("Authorization", "Bearer "+s.AccessToken)
			res, err := s.Client.Client.Do(req)
			check(b, err)
			must(io.Copy(io.Discard, res.Body))(b)
			if check(b, res.Body.Close()); res.StatusCode != http.StatusOK {
				b.Fatalf("%s: %s", path, res.Status)
			}
		}
		for _, job := range []struct {
			name string
			do   func(*testing.B, side)
		}{
			{"sync-initial", func(b *testing.B, s side) { fetch(b, s, path("v3", "sync")) }},
			{"sync-incremental", func(b *testing.B, s side) { fetch(b, s, path("v3", "sync")+"?since="+since[s]) }},
			{"messages", func(b *testing.B, s side) { fetch(b, s, path("v3", "rooms", s.room, "messages")+"?dir=b&limit=30") }},
			{"send", func(b *testing.B, s side) { s.in(b).say(s.room, fmt.Sprint("sent at ", time.Now())) }},
		} {
			b.Run(job.name, func(b *testing.B) {
				const turns, burst = 160, 8
				var ratios, each []float64
				for b.Loop() {
					for turn := range turns {
						took, order := map[side]time.Duration{}, [][]side{{stock, lethe}, {lethe, stock}}[turn%2]
						for _, s := range order {
							for range burst {
								took[s] += timed(func() { job.do(b, s) })
							}
						}
						ratios = append(ratios, float64(took[lethe])/float64(took[stock]))
						each = append(each, took[stock].Seconds()*1000/burst)
					}
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(median(ratios), "lethe/stock")
				b.ReportMetric(median(each), "stock-ms")
			})
		}
	})
}
