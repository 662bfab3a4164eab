package main

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"maunium.net/go/mautrix/id"
)

// A request is one that a benchmark repeats.
type request struct {
	name string
	do   func(*testing.B)
}

func (u user) reading(name, path string) request {
	return request{name, func(b *testing.B) { u.in(b).fetch(path, io.Discard) }}
}

func lastMessages(room id.RoomID) string {
	return path("v3", "rooms", room, "messages") + "?dir=b&limit=30"
}

// BenchmarkOverhead reports lethe/stock: what an everyday request takes with the
// library over what it takes without, on servers where nobody is erased.
func BenchmarkOverhead(b *testing.B) {
	compare(b, func(b *testing.B, stock, lethe *server) {
		takeTurns(b, stock, lethe, func(s *server) []request {
			alice := s.register(b, "alice")
			rooms := []id.RoomID{alice.createRoom("10"), alice.createRoom("10"), alice.createRoom("11")}
			for _, room := range rooms {
				alice.do("PUT", alice.dataPath("v3", room, note), `{"a":1}`).ok()
				alice.relateMany(room, alice.say(room, "parent"), 25)
			}
			room, since := rooms[0], alice.sync("").NextBatch
			alice.relateMany(room, alice.say(room, "parent"), 4)
			alice.wantIntact(room, alice.say(room, "last"))
			return []request{
				alice.reading("sync-initial", path("v3", "sync")),
				alice.reading("sync-incremental", path("v3", "sync")+"?since="+since),
				alice.reading("messages", lastMessages(room)),
				{"send", func(b *testing.B) { alice.in(b).say(room, fmt.Sprint("sent at ", time.Now())) }},
			}
		})
	})
}

// BenchmarkOverheadWithErasure is BenchmarkOverhead with an erased user's messages,
// and relations, in each of 30 rooms. A member, who keeps the originals, reads
// them, and so does a newcomer, for whom each has to be rewritten.
func BenchmarkOverheadWithErasure(b *testing.B) {
	compare(b, func(b *testing.B, stock, lethe *server) {
		takeTurns(b, stock, lethe, func(s *server) []request {
			member, erased, newcomer := s.register(b, "alice"), s.register(b, "erin"), s.register(b, "nina")
			chat := func(room id.RoomID) {
				member.relateMany(room, erased.say(room, "a secret"), 3)
				erased.relateMany(room, member.say(room, "parent"), 3)
			}
			var rooms []id.RoomID
			for i := range 30 {
				rooms = append(rooms, member.createRoom([]string{"10", "11"}[i%2], erased))
				chat(rooms[i])
			}
			for range 3 { // a full page of /messages
				chat(rooms[0])
			}
			erased.deactivate(`"erase":true`) // stock Dendrite only leaves the rooms
			for _, room := range rooms {
				member.awaitMembership(room, erased.UserID, "leave")
				newcomer.join(room)
			}
			for _, route := range []string{path("v3", "sync"), lastMessages(rooms[0])} {
				shows := func(u user) bool { return strings.Contains(u.get(route).ok().Raw, "a secret") }
				if !shows(member) || shows(newcomer) != (s == stock) {
					b.Errorf("%s does not show the erased user's words to the right readers", route)
				}
			}
			return []request{
				member.reading("member-sync-initial", path("v3", "sync")),
				member.reading("member-messages", lastMessages(rooms[0])),
				newcomer.reading("newcomer-sync-initial", path("v3", "sync")),
				newcomer.reading("newcomer-messages", lastMessages(rooms[0])),
			}
		})
	})
}

// takeTurns measures each request of a scene. The two servers take turns at
// bursts of about 20 ms, and the figure is the median of the turns' ratios.
func takeTurns(b *testing.B, stock, lethe *server, scene func(*server) []request) {
	theirs, ours := onBoth(b, stock, lethe, scene)
	for i := range theirs {
		b.Run(theirs[i].name, func(b *testing.B) {
			sides := [2]request{theirs[i], ours[i]}
			repeat := func(side, n int) time.Duration {
				return timed(func() {
					for range n {
						sides[side].do(b)
					}
				})
			}
			const turns, warmUp = 160, 8
			repeat(1, warmUp)
			burst := max(1, int(20*time.Millisecond*warmUp/repeat(0, warmUp)))
			var ratios, each []float64
			for b.Loop() {
				for turn := range turns {
					var took [2]time.Duration
					for _, side := range []int{turn % 2, 1 - turn%2} {
						took[side] = repeat(side, burst)
					}
					ratios = append(ratios, float64(took[1])/float64(took[0]))
					each = append(each, took[0].Seconds()*1000/float64(burst))
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(ratios), "lethe/stock")
			b.ReportMetric(median(each), "stock-ms")
		})
	}
}
