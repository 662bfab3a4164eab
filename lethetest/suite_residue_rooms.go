package lethetest

import (
	"fmt"
	"slices"

	"github.com/lethe/lethe/capabilities"
	"github.com/lethe/lethe/matrix"
)

// removals are the ways in which data goes away.
var removals = []struct {
	name    string
	prepare func(*trial) (remove func())
}{
	{"a redaction", prepareRedaction},
	{"deleting account data", prepareDeletion},
	{"a deactivation", prepareDeactivation},
	{"an erasure", prepareErasure},
	{"a purge", preparePurge},
	{"a purge after a deactivation", preparePurgeByDeactivation},
}

// tell sends a message, whose content may have more members.
func (s scene) tell(sender matrix.UserID, word, more string) matrix.Event {
	return s.send(sender, "m.room.message", nil, `{"body":"`+word+`",`+more+`"msgtype":"m.text"}`)
}

func (s scene) invite(user matrix.UserID, reason string) matrix.Event {
	return s.send(s.creator, matrix.TypeMember, new(string(user)), `{"membership":"invite","reason":"`+reason+`"}`)
}

func prepareRedaction(t *trial) func() {
	t.delay = t.f.Lag // children that the host lists late are found after IndexLag
	alice, bob := t.newClient(), t.newClient()
	s := t.f.sceneOf(alice.ID)
	s.move(bob.ID, matrix.Join)

	// Each of these plants a word in an event, which alice will redact.
	var targets []matrix.Event
	target := func(kind string, send func(word string) matrix.Event) {
		t.plant(&t.goes, kind, "", func(seed *seed) { targets = append(targets, send(seed.word)) })
	}
	target("a message that notified someone", func(word string) matrix.Event {
		return s.tell(alice.ID, word+" "+string(bob.ID), fmt.Sprintf(`"m.mentions":{"user_ids":[%q]},`, bob.ID))
	})
	target("state that is in force", func(word string) matrix.Event {
		return s.set("m.room.avatar", "", `{"url":"mxc://example.org/`+word+`"}`)
	})
	target("state that was replaced", func(word string) matrix.Event {
		first := s.set("m.room.topic", "", `{"topic":"`+word+`"}`)
		t.plant(&t.stays, "the state that replaced it", "", func(seed *seed) {
			seed.read = bob.eventReader(s.set("m.room.topic", "", `{"topic":"`+seed.word+`"}`))
		})
		return first
	})
	target("a member's earlier name", func(word string) matrix.Event {
		first := s.set(matrix.TypeMember, string(alice.ID), `{"displayname":"`+word+`","membership":"join"}`)
		s.set(matrix.TypeMember, string(alice.ID), `{"displayname":"Alice","membership":"join"}`)
		return first
	})
	target("a room name that was shown with an invite", func(word string) matrix.Event {
		name := s.set("m.room.name", "", `{"name":"`+word+`"}`)
		alice.post(v3("/rooms/%s/invite", s.room), fmt.Sprintf(`{"user_id":%q}`, t.f.NewUser().ID))
		return name
	})
	target("the reason of an invite", func(word string) matrix.Event { return s.invite(t.f.NewUser().ID, word) })
	target("the reason of a redaction", func(word string) matrix.Event {
		return alice.redact(s.say(alice.ID), `{"reason":"`+word+`","with_rel_types":[]}`)
	})

	parent := s.say(alice.ID)
	relation := func(relType, more string) string {
		return fmt.Sprintf(`"m.relates_to":{"event_id":%q,%s"rel_type":%q}`, parent.ID, more, relType)
	}
	t.plant(&t.goes, "an edit", "", func(seed *seed) {
		s.tell(alice.ID, seed.word, `"m.new_content":{"body":"`+seed.word+`","msgtype":"m.text"},`+relation("m.replace", "")+",")
	})
	t.plant(&t.goes, "a reply in a thread", "", func(seed *seed) { s.tell(bob.ID, seed.word, relation("m.thread", "")+",") })
	t.plant(&t.goes, "a reaction", "", func(seed *seed) {
		s.send(bob.ID, "m.reaction", nil, "{"+relation("m.annotation", `"key":"`+seed.word+`",`)+"}")
	})

	t.plant(&t.stays, "a plain reply", "", func(seed *seed) {
		seed.read = alice.eventReader(s.tell(bob.ID, seed.word, fmt.Sprintf(`"m.relates_to":{"m.in_reply_to":{"event_id":%q}},`, parent.ID)))
	})
	t.plant(&t.stays, "the sender's other message", "", func(seed *seed) { seed.read = bob.eventReader(s.tell(alice.ID, seed.word, "")) })
	t.plant(&t.stays, "the same state in another room", "", func(seed *seed) {
		seed.read = alice.eventReader(t.f.sceneOf(alice.ID).set("m.room.name", "", `{"name":"`+seed.word+`"}`))
	})

	return func() {
		alice.redact(parent, `{"with_rel_types":["*"]}`)
		for _, e := range targets {
			alice.redact(e, `{"with_rel_types":[]}`)
		}
	}
}

func (t *trial) needPurging() {
	if t.PurgeAfter <= 0 {
		panic(lack("needs Residue.PurgeAfter"))
	}
	// A purge also waits for the room's redactions, which end after IndexLag.
	t.delay = t.PurgeAfter + t.f.Lag
}

// needToRemember is for a room that the user is to leave without forgetting it.
func (c client) needToRemember() {
	// A host that lacks the route does not claim to forget.
	if has, err := capabilities.ParseCapabilities(c.reader(v3("/capabilities"))().body); err == nil && has.AutoForget {
		panic(lack("the host forgets a room upon a leave"))
	}
}

// abandon has users leave a room and forget it, in the order given.
func (s scene) abandon(users ...client) {
	for _, user := range users {
		s.move(user.ID, matrix.Leave)
		user.forget(s.room)
	}
}

func preparePurge(t *trial) func() {
	t.needPurging()
	alice, bob, carol := t.newClient(), t.newClient(), t.newClient()

	// Alice abandons these rooms first, so that a wrong purge of one comes due
	// before the right one that the trial waits for.
	var remembered []scene
	for _, bobs := range []struct {
		kind  string
		moves []matrix.Membership
	}{
		{"a room that a user is still in", []matrix.Membership{matrix.Join}},
		{"a room that a user left without forgetting", []matrix.Membership{matrix.Join, matrix.Leave}},
		{"a room that a user is invited to", []matrix.Membership{matrix.Invite}},
		{"a room that a user has knocked on", []matrix.Membership{matrix.Knock}},
	} {
		t.plant(&t.stays, bobs.kind, "", func(seed *seed) {
			if slices.Contains(bobs.moves, matrix.Leave) {
				bob.needToRemember()
			}
			s := t.f.sceneOf(alice.ID)
			for _, m := range bobs.moves {
				s.move(bob.ID, m)
			}
			if message := s.tell(alice.ID, seed.word, ""); slices.Equal(bobs.moves, []matrix.Membership{matrix.Join}) {
				seed.read = bob.eventReader(message)
			}
			remembered = append(remembered, s)
		})
	}

	s := t.f.sceneOf(alice.ID)
	s.move(bob.ID, matrix.Join)
	t.plant(&t.goes, "a message that notified someone", "", func(seed *seed) {
		s.tell(alice.ID, seed.word+" "+string(bob.ID), fmt.Sprintf(`"m.mentions":{"user_ids":[%q]},`, bob.ID))
	})
	t.plant(&t.goes, "the room's name", "", func(seed *seed) { s.set("m.room.name", "", `{"name":"`+seed.word+`"}`) })
	t.plant(&t.goes, "a state key", "", func(seed *seed) { s.set("org.example.state", seed.word, `{"a":1}`) })
	t.plant(&t.goes, "a relation", "", func(seed *seed) {
		s.tell(bob.ID, "related", fmt.Sprintf(`"m.relates_to":{"event_id":%q,"rel_type":"org.example.%s"},`, s.say(alice.ID).ID, seed.word))
	})
	t.plant(&t.goes, "the reason of a redaction of related events", "", func(seed *seed) {
		alice.redact(s.say(alice.ID), `{"reason":"`+seed.word+`","with_rel_types":["*"]}`)
	})
	t.plant(&t.goes, "the room's account data", "", func(seed *seed) {
		bob.put(v3("/user/%s/rooms/%s/account_data/org.example.a", bob.ID, s.room), `{"text":"`+seed.word+`"}`)
	})
	t.plant(&t.stays, "another room's account data", "", func(seed *seed) {
		bob.keep(seed, v3("/user/%s/rooms/%s/account_data/org.example.a", bob.ID, t.f.NewRoom(bob.ID)), `{"text":"%s"}`)
	})
	t.plant(&t.goes, "an alias", "", func(seed *seed) {
		alice.put(v3("/directory/room/%s", "#"+seed.word+":"+string(alice.ID.Server())), fmt.Sprintf(`{"room_id":%q}`, s.room))
	})
	t.plant(&t.goes, "the room's listing", "", func(seed *seed) {
		s.set("m.room.topic", "", `{"topic":"`+seed.word+`"}`)
		alice.put(v3("/directory/list/room/%s", s.room), `{"visibility":"public"}`)
	})
	t.plant(&t.goes, "an invite that was rejected", "", func(seed *seed) {
		s.invite(carol.ID, seed.word)
		s.abandon(carol)
	})

	return func() {
		for _, other := range remembered {
			other.abandon(alice)
		}
		s.abandon(bob, alice)
	}
}

func preparePurgeByDeactivation(t *trial) func() {
	t.needPurging()
	alice, bob := t.newClient(), t.newClient()
	t.plant(&t.stays, "a room that a user is still in", "", func(seed *seed) {
		s := t.f.sceneOf(alice.ID)
		s.move(bob.ID, matrix.Join)
		seed.read = bob.eventReader(s.tell(alice.ID, seed.word, ""))
	})
	t.plant(&t.goes, "a room whose last member is deactivated", "", func(seed *seed) { t.f.sceneOf(alice.ID).tell(alice.ID, seed.word, "") })
	t.plant(&t.goes, "a room that the user had left without forgetting", "", func(seed *seed) {
		alice.needToRemember()
		s := t.f.sceneOf(alice.ID)
		s.tell(alice.ID, seed.word, "")
		s.move(alice.ID, matrix.Leave)
	})
	return func() { alice.deactivate(false) }
}
