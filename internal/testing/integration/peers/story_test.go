package peers

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	gmsl "github.com/matrix-org/gomatrixserverlib"

	"github.com/lethe/lethe/matrix"
)

// The first four can be erased.
var cast = []string{
	"@a:" + homeServer, "@b:" + homeServer, "@c:" + homeServer, "@d:" + homeServer, "@x:other.example", "@y:other.example",
}

// A story fills a room with what its users might try. The room rejects some of it.
type story struct {
	*signedRoom
	actors []string // those who can still send
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func newStory(t *testing.T, version int, seed uint64) story {
	s := story{actors: slices.Clone(cast), signedRoom: &signedRoom{
		t: t, random: rand.New(rand.NewPCG(seed, uint64(version))), number: version,
		version: gmsl.MustGetRoomVersion(gmsl.RoomVersion(fmt.Sprint(version))), state: map[matrix.StateKey]*signedEvent{},
	}}
	creator := cast[0]
	create := tree{"room_version": fmt.Sprint(version)}
	if version < 11 {
		create["creator"] = creator
	}
	s.must(intent{sender: creator, eventType: matrix.TypeCreate, stateKey: new(""), content: create})
	s.must(s.member(creator, creator, "join"))
	s.must(intent{sender: creator, eventType: matrix.TypePowerLevels, stateKey: new(""), content: tree{
		"users": tree{creator: 100, cast[1]: pick(s.random, 50, 100), cast[4]: 50},
	}})
	s.must(s.joinRule(creator, "public"))
	for _, user := range []string{cast[1], cast[4]} {
		s.must(s.member(user, user, "join"))
	}
	return s
}

func (s story) must(in intent) {
	s.t.Helper()
	if !s.try(in) {
		s.t.Fatalf("the room rejects %+v", in)
	}
}

func (s story) membership(user string) matrix.Membership {
	if e := s.state[matrix.MemberKey(matrix.UserID(user))]; e != nil {
		return e.stored.Membership()
	}
	return matrix.Leave
}

// someone mostly picks a user who is joined, or one who is not, as asked.
func (s story) someone(joined bool) string {
	fitting := slices.DeleteFunc(slices.Clone(s.actors), func(user string) bool { return s.membership(user) == matrix.Join != joined })
	if len(fitting) == 0 || s.random.IntN(10) == 0 {
		fitting = s.actors
	}
	return pick(s.random, fitting...)
}

// worded puts a unique word of the author's under a key of the content.
func (s story) worded(in intent, key, author string) intent {
	in.word, in.author = fmt.Sprintf("word-%d-end", len(s.events)), author
	in.content[key] = in.word
	return in
}

func (s story) member(sender, user, membership string) intent {
	in := intent{sender: sender, eventType: matrix.TypeMember, stateKey: &user, content: tree{"membership": membership}}
	switch membership {
	case "invite":
		in.cosigner = serverOf(user)
		fallthrough
	case "join", "knock":
		return s.worded(in, "displayname", user)
	}
	return s.worded(in, "reason", sender)
}

func (s story) joinRule(sender, rule string) intent {
	content := tree{"join_rule": rule}
	if rule == "restricted" || rule == "knock_restricted" {
		content["allow"] = []tree{{"type": "m.room_membership", "room_id": "!space:" + homeServer}}
	}
	return intent{sender: sender, eventType: "m.room.join_rules", stateKey: new(""), content: content}
}

// step tries one thing, which may take a few events.
func (s story) step() {
	sender, outsider := s.someone(true), s.someone(false)
	switch s.random.IntN(16) {
	case 0, 1:
		s.try(s.worded(intent{sender: sender, eventType: "m.room.message", content: tree{"msgtype": "m.text"}}, "body", sender))
	case 2, 3, 4, 5:
		s.changeLevels(sender)
	case 6:
		s.try(s.joinRule(sender, pick(s.random, "public", "public", "invite", "knock")))
		s.try(s.member(outsider, outsider, pick(s.random, "join", "join", "knock")))
	case 7, 8:
		s.joinRestricted(sender, outsider)
	case 9:
		s.inviteByMail(sender, outsider)
	case 10:
		s.try(s.member(sender, outsider, "invite"))
		s.try(s.member(outsider, outsider, pick(s.random, "join", "join", "leave")))
	case 11, 12:
		if user := pick(s.random, cast[1:]...); user == sender {
			s.try(s.member(sender, user, "leave"))
		} else {
			s.try(s.member(sender, user, pick(s.random, "ban", "leave")))
		}
	case 13:
		s.try(s.worded(intent{sender: sender, eventType: "m.room.topic", stateKey: new(""), content: tree{}}, "topic", sender))
	case 14:
		visibility := tree{"history_visibility": pick(s.random, "shared", "invited", "joined", "world_readable")}
		s.try(intent{sender: sender, eventType: matrix.TypeHistoryVisibility, stateKey: new(""), content: visibility})
	case 15:
		// Up to version 2, the rules read whose event a redaction names.
		in := intent{sender: sender, eventType: matrix.TypeRedaction, content: tree{}, binding: s.number <= 2}
		in.redacts = "$elsewhere:" + serverOf(pick(s.random, cast...))
		in.content["redacts"] = in.redacts
		s.try(s.worded(in, "reason", sender))
	}
}

// changeLevels favours invite and notifications, which redaction removes.
func (s story) changeLevels(sender string) {
	levels := decode(s.t, s.state[matrix.StateKey{Type: matrix.TypePowerLevels}].Content())
	level := pick(s.random, 0, 10, 50, 50, 100)
	switch key := pick(s.random, "invite", "invite", "notifications", "users", "users", "users", "events", "ban", "kick", "redact", "users_default"); key {
	case "users":
		child(levels, key)[pick(s.random, cast[1:]...)] = level
	case "events":
		levels[key] = tree{pick(s.random, matrix.TypePowerLevels, "m.room.topic", "m.room.message"): level}
	case "notifications":
		levels[key] = tree{"room": level}
	default:
		levels[key] = level
	}
	s.try(intent{sender: sender, eventType: matrix.TypePowerLevels, stateKey: new(""), content: levels})
}

func (s story) joinRestricted(voucher, user string) {
	if s.number < 8 {
		s.try(s.member(user, user, "join"))
		return
	}
	rule := "restricted"
	if s.number >= 10 {
		rule = pick(s.random, rule, "knock_restricted")
	}
	s.try(s.joinRule(voucher, rule))
	in := s.member(user, user, "join")
	in.content["join_authorised_via_users_server"], in.cosigner, in.binding = voucher, serverOf(voucher), s.number == 8
	s.try(in)
}

func (s story) inviteByMail(sender, user string) {
	const identityServer = "id.example"
	token, key := fmt.Sprint("token", len(s.events)), keyOf(identityServer)
	public := base64.RawStdEncoding.EncodeToString(key.Public().(ed25519.PublicKey))
	s.try(intent{sender: sender, eventType: "m.room.third_party_invite", stateKey: &token, content: tree{
		"display_name": "s...@e...", "key_validity_url": "https://id.example/valid", "public_key": public,
		"public_keys": []tree{{"public_key": public}},
	}})
	signed, err := gmsl.SignJSON(identityServer, signingKey, keyOf(pick(s.random, identityServer, identityServer, identityServer, "forger")),
		s.marshal(tree{"mxid": user, "token": token}))
	s.check(err)
	in := s.member(sender, user, "invite")
	in.content["third_party_invite"], in.binding = tree{"display_name": "s...@e...", "signed": json.RawMessage(signed)}, true
	s.try(in)
	if s.random.IntN(2) == 0 { // the invitation is withdrawn, and so no longer in force
		s.try(intent{sender: sender, eventType: "m.room.third_party_invite", stateKey: &token, content: tree{}})
	}
	s.try(s.member(user, user, "join"))
}
