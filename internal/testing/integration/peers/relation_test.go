package peers

import (
	"encoding/json"
	"testing"

	"github.com/matrix-org/gomatrixserverlib"
	"github.com/tidwall/gjson"
	"maunium.net/go/mautrix/event"

	"github.com/lethe/lethe/matrix"
)

// A reading is what an event hook needs of a stored event.
type reading struct{ sender, eventType, relType, parent string }

var version10 = gomatrixserverlib.MustGetRoomVersion(gomatrixserverlib.RoomVersionV10)

// Each peer takes its shortest way to the answer.
var readers = []struct {
	name string
	read func(raw []byte) (reading, error)
}{
	{"lethe", func(raw []byte) (reading, error) {
		e, err := matrix.ParseEvent(raw)
		relation, _ := e.Relation()
		return reading{string(e.Sender), e.Type, relation.Type, string(relation.Parent)}, err
	}},
	{"gomatrixserverlib", func(raw []byte) (reading, error) {
		// Given the ID, it does not hash the event.
		e, err := version10.NewEventFromTrustedJSONWithEventID("$known", raw, false)
		if err != nil {
			return reading{}, err
		}
		var content gomatrixserverlib.RelationContent
		err = json.Unmarshal(e.Content(), &content)
		r := reading{sender: string(e.SenderID()), eventType: e.Type()}
		if content.Relations != nil {
			r.relType, r.parent = content.Relations.RelationType, content.Relations.EventID
		}
		return r, err
	}},
	{"mautrix", func(raw []byte) (reading, error) {
		// Content.Raw is filled anyway, and ParseRaw would decode it again.
		var e event.Event
		err := e.UnmarshalJSON(raw)
		relation := child(e.Content.Raw, "m.relates_to")
		relType, _ := relation["rel_type"].(string)
		parent, _ := relation["event_id"].(string)
		return reading{string(e.Sender), e.Type.Type, relType, parent}, err
	}},
}

func checkRelation(tb testing.TB) {
	events, _ := storedMix()
	for i, relType := range []string{"", "m.replace", "m.annotation", "m.thread", "", ""} {
		doc := gjson.ParseBytes(events[i])
		want := reading{doc.Get("sender").Str, doc.Get("type").Str, relType, doc.Get(`content.m\.relates_to.event_id`).Str}
		for _, side := range readers {
			if got, err := side.read(events[i]); got != want || err != nil {
				tb.Fatalf("%s reads %+v, %v; want %+v", side.name, got, err, want)
			}
		}
	}
}

func TestPeersReadTheSameRelation(t *testing.T) { checkRelation(t) }

func BenchmarkRelation(b *testing.B) {
	checkRelation(b)
	for _, side := range readers {
		overMix(b, side.name, func(raw []byte) bool {
			r, err := side.read(raw)
			return err == nil && r.sender != ""
		})
	}
	overMix(b, "scan", gjson.ValidBytes)
}

// overMix runs one side of a benchmark over the mix of stored events.
func overMix(b *testing.B, name string, job func(raw []byte) (ok bool)) {
	events, size := storedMix()
	b.Run(name, func(b *testing.B) {
		b.SetBytes(size)
		b.ReportAllocs()
		for b.Loop() {
			for _, raw := range events {
				if !job(raw) {
					b.Fatalf("failed on %s", raw)
				}
			}
		}
	})
}
