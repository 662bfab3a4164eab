package erasure_test

import (
	"context"
	"fmt"
	"log"
	"slices"
	"strings"
	"testing"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction/erasure"
)

func Example() {
	const alice, bob, carol = "@alice:example.org", "@bob:example.org", "@carol:example.org"
	ctx, host := context.Background(), lethetest.NewHost("example.org")
	service, err := erasure.New(erasure.Config{ServerName: "example.org", Host: host, Store: memstore.New()})
	if err != nil {
		log.Fatal(err)
	}
	room := host.CreateRoom(alice, "11")
	message := host.Add(matrix.Event{Room: room, Sender: alice, Type: "m.room.message"})
	host.SetMembership(room, bob, bob, matrix.Join)
	if err := service.Erase(ctx, alice); err != nil {
		log.Fatal(err)
	}
	host.SetMembership(room, carol, carol, matrix.Join)

	for _, user := range []matrix.UserID{bob, carol} {
		hidden, err := service.Hidden(ctx, erasure.Viewer{User: user}, []matrix.Event{message})
		fmt.Println(user, hidden, err)
	}
	// Output:
	// @bob:example.org [false] <nil>
	// @carol:example.org [true] <nil>
}

func hidden(r *memrig.Rig, viewer erasure.Viewer, events ...matrix.Event) []bool {
	hidden, err := r.Erasure.Hidden(context.Background(), viewer, events)
	r.Must(err)
	return hidden
}

// In each story alice says something and is erased, while a remote user comes
// and goes.
func TestWhoKeepsTheOriginal(t *testing.T) {
	for story, keeps := range map[string]bool{
		"join say erase":                true,
		"say join erase":                true,
		"say erase join":                false,
		"say erase":                     false,
		"join say leave erase":          true,
		"say join leave erase join":     true,
		"join leave say erase join":     false,
		"invite say erase join":         false,
		"say knock erase join":          false,
		"say erase join erase":          false,
		"joined join say erase":         true,
		"joined say join erase":         false,
		"joined say shared join erase":  false,
		"say joined join erase":         true,
		"joined invite say join erase":  false,
		"invited invite say erase":      true,
		"invited say invite join erase": false,
		"world_readable say erase join": false,
		"world_readable say join erase": true,
		"unheard_of say join erase":     true,
		"join erase say":                true,
		"erase join say":                false,
		"erase resume say join":         true,
		"say erase resume join":         false,
		"say erase resume join erase":   false,
		"erase resume say join erase":   true,
		"erase resume say erase join":   false,
		"joined profile join erase":     true,
		"profile erase join":            false,
	} {
		memrig.Case(t, story, func(t *testing.T, r *memrig.Rig) {
			room := r.Room(memrig.Alice)
			var e matrix.Event
			for step := range strings.FieldsSeq(story) {
				switch step {
				case "say":
					e = r.Say(room, memrig.Alice, "secret")
				case "profile":
					e = r.Join(room, memrig.Alice)
				case "erase":
					r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
				case "resume":
					r.Must(r.Erasure.Resume(t.Context(), memrig.Alice))
				case "join", "leave", "invite", "knock":
					r.Host.SetMembership(room, memrig.Remote, memrig.Remote, matrix.Membership(step))
				default:
					r.SetState(room, memrig.Bob, matrix.TypeHistoryVisibility, "", `{"history_visibility":"`+step+`"}`)
				}
			}
			r.Join(room, "@late:remote.example")
			for _, viewer := range []erasure.Viewer{{User: memrig.Remote}, {Server: "remote.example"}} {
				if hidden(r, viewer, e)[0] == keeps {
					t.Errorf("%+v: keeping is not %v", viewer, keeps)
				}
			}
		})
	}
}

func TestABackfilledMembershipCountsForNothing(t *testing.T) {
	member := func(m string, position int64) matrix.Event {
		return matrix.Event{Type: matrix.TypeMember, StateKey: new("@u:hs"), Content: []byte(`{"membership":"` + m + `"}`), Position: position}
	}
	message := matrix.Event{Position: 60}
	if erasure.CouldSee(message, 70, []matrix.Event{member("ban", 5), member("join", 0)}, nil) ||
		!erasure.CouldSee(message, 70, []matrix.Event{member("join", 5), member("invite", 0)}, nil) {
		t.Error("an event without a position changed the answer")
	}
}

func TestOnlyTheErasedUsersEventsAreHidden(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Alice, memrig.Bob)
		name := func() matrix.Event { return r.SetState(room, memrig.Alice, "m.room.name", "", `{"name":"n"}`) }
		events := append(r.Host.Timeline(room), name(), name(), r.Say(room, memrig.Alice, "a"), r.Say(room, memrig.Bob, "b"),
			matrix.Event{ID: "$unknown", Room: room, Sender: memrig.Alice})
		r.Must(r.Erasure.Erase(t.Context(), memrig.Alice))
		r.Join(room, memrig.Carol)
		// create, her join, his join, old name, name, hers, his, unknown
		want := []bool{false, true, false, true, false, true, false, true}
		for _, viewer := range []erasure.Viewer{{User: memrig.Carol}, {Server: "other.example"}, {}} {
			if got := hidden(r, viewer, events...); !slices.Equal(got, want) {
				t.Errorf("%+v: got %v, want %v", viewer, got, want)
			}
		}
		if err := r.Erasure.Erase(t.Context(), memrig.Remote); err == nil {
			t.Error("a remote user was erased")
		}
	})
}

func TestANewcomerReadsCopiesAndNothingIsRedacted(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		room := r.Room(memrig.Alice, memrig.Bob)
		r.SetState(room, memrig.Alice, matrix.TypeMember, string(memrig.Alice), `{"membership":"join","displayname":"secret"}`)
		r.Say(room, memrig.Alice, "secret")
		r.Do(memrig.Alice, "POST", memrig.Path("account", "deactivate"), `{"erase":true,"auth":{"type":"m.login.password","password":"`+memrig.Password+`"}}`).OK()
		r.Settle()
		r.Join(room, memrig.Carol)
		for _, path := range []string{memrig.Path("rooms", room, "messages"), memrig.Path("sync")} {
			member, newcomer := r.Do(memrig.Bob, "GET", path, "").OK().Body.String(), r.Do(memrig.Carol, "GET", path, "").OK().Body.String()
			if strings.Count(member, "secret") != 3 || !strings.Contains(member, "msc3759") {
				t.Errorf("a member reads %s", member)
			}
			if strings.Contains(newcomer, "secret") || strings.Count(newcomer, "event_id") != strings.Count(member, "event_id") {
				t.Errorf("a newcomer reads %s", newcomer)
			}
		}
		r.WantRedacted(room)
	})
}
