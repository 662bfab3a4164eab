package scale

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

// BenchmarkErasure sets one response about a room with 10,000 members and 1,000
// erased users against a tenth of each. The viewer may keep none of the erased
// users' events, so no member's history ends the search early. The response holds
// the erased users' events, and in "whole-room" every other event as well.
func BenchmarkErasure(b *testing.B) {
	for _, c := range []struct {
		name   string
		viewer erasure.Viewer
	}{
		{"server", erasure.Viewer{Server: crowdServer}},
		{"user", erasure.Viewer{User: crowdMember(0)}},
	} {
		for _, visibility := range []string{"shared", "joined"} {
			b.Run(c.name+"/"+visibility, func(b *testing.B) {
				compare(b, erasureTrial(b, c.viewer, visibility, largeRoom/10, false), erasureTrial(b, c.viewer, visibility, largeRoom, false))
			})
		}
		b.Run(c.name+"/whole-room", func(b *testing.B) {
			compare(b, erasureTrial(b, c.viewer, "joined", largeRoom/10, true), erasureTrial(b, c.viewer, "joined", largeRoom, true))
		})
	}
}

const (
	largeRoom   = 10_000
	crowdServer = "crowd.example"
)

func crowdMember(i int) matrix.UserID {
	return matrix.UserID(fmt.Sprintf("@member%d:%s", i, crowdServer))
}

// erasureTrial filters a member event and a message of each erased user's, and with
// whole the rest of the room. Under shared history the members join after the erasures, and otherwise
// between them. The histories of the setting and of one member grow with the room.
func erasureTrial(b *testing.B, viewer erasure.Viewer, visibility string, members int, whole bool) trial {
	host := lethetest.NewHost(sqlrig.ServerName)
	room := host.CreateRoom(sqlrig.Alice, "2") // whose events hold their IDs in either format
	cfg := erasure.Config{ServerName: sqlrig.ServerName, Host: host, Store: memstore.New()}
	service := func() *erasure.Service {
		s, err := erasure.New(cfg)
		sqlrig.Check(b, err)
		return s
	}
	var served []string
	add := func(sender matrix.UserID, eventType string, stateKey *string, content string) {
		e := host.Add(matrix.Event{Room: room, Sender: sender, Type: eventType, StateKey: stateKey, Content: []byte(content)})
		text := fmt.Sprintf(`{"event_id":%q,"room_id":%q,"sender":%q,"type":%q,"content":%s`, e.ID, room, sender, eventType, content)
		if stateKey != nil {
			text += fmt.Sprintf(`,"state_key":%q`, *stateKey)
		}
		if whole || strings.HasPrefix(string(sender), "@erased") {
			served = append(served, text+"}")
		}
	}
	join := func(user matrix.UserID) {
		add(user, matrix.TypeMember, new(string(user)), `{"membership":"join","displayname":"kept"}`)
	}
	erased := make([]matrix.UserID, members/10)
	for i := range erased {
		if i%10 == 0 {
			add(sqlrig.Alice, matrix.TypeHistoryVisibility, new(""), `{"history_visibility":"`+visibility+`"}`)
		}
		erased[i] = matrix.UserID(fmt.Sprintf("@erased%d:%s", i, sqlrig.ServerName))
		add(erased[i], matrix.TypeMember, new(string(erased[i])), `{"membership":"join","displayname":"a name"}`)
		add(erased[i], "m.room.message", nil, `{"msgtype":"m.text","body":"secret"}`)
	}
	erase := func(user matrix.UserID) { sqlrig.Check(b, service().Erase(b.Context(), user)) }
	if visibility == "shared" {
		for _, user := range erased {
			erase(user)
		}
	}
	for i := range members {
		if join(crowdMember(i)); i%10 == 0 {
			erase(erased[i/10]) // which changes nothing the second time
			join(crowdMember(0))
		}
	}
	list := "chunk"
	if viewer.Server != "" {
		list = "pdus"
	}
	response := []byte(`{"` + list + `":[` + strings.Join(served, ",") + `]}`)
	others := bytes.Count(response, []byte("kept"))

	// Both sizes take as long, and long enough that no turn escapes garbage collection.
	calls := 4 * largeRoom / members
	return func() (took time.Duration, _ int) {
		for range calls {
			fresh := service() // so that no cache hides the cost
			start := time.Now()
			filtered, err := fresh.Filter(b.Context(), viewer, room, response)
			took += time.Since(start)
			sqlrig.Check(b, err)
			if secrets, kept := bytes.Count(filtered, []byte("secret")), bytes.Count(filtered, []byte("kept")); secrets > 0 || kept != others {
				b.Fatalf("%d erased messages can be read, and %d of %d other members' events", secrets, kept, others)
			}
		}
		return took, calls
	}
}
