package lethetest

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership/deactivation"
)

func prepareDeletion(t *trial) func() {
	alice, bob := t.newClient(), t.newClient()
	room := t.f.NewRoom(alice.ID)
	set := func(list *[]seed, kind string, user client, path string) {
		t.plant(list, kind, "", func(s *seed) { user.keep(s, path, `{"text":"%s"}`) })
	}
	global, inRoom := v3("/user/%s/account_data/org.example.a", alice.ID), v3("/user/%s/rooms/%s/account_data/org.example.b", alice.ID, room)
	set(&t.goes, "global account data", alice, global)
	set(&t.goes, "a room's account data", alice, inRoom)
	set(&t.stays, "global account data of another type", alice, v3("/user/%s/account_data/org.example.b", alice.ID))
	set(&t.stays, "a room's account data of another type", alice, v3("/user/%s/rooms/%s/account_data/org.example.a", alice.ID, room))
	set(&t.stays, "another user's account data", bob, v3("/user/%s/account_data/org.example.a", bob.ID))
	return func() {
		alice.do(http.MethodDelete, global, "").ok()
		alice.do(http.MethodDelete, inRoom, "").ok()
	}
}

// keep puts a body with the seed's word at a path from which it can be read back.
func (c client) keep(s *seed, path, format string) {
	c.put(path, fmt.Sprintf(format, s.word))
	s.read = c.reader(path)
}

// A belonging is a kind of data that is kept of a user apart from events.
type belonging struct {
	kind string
	sow  func(c client, s *seed)
}

const contactAddress = "a contact address"

// belongings lists what erasing an account removes, uploads aside. The user must
// be in no room, or events would repeat their profile.
func (t *trial) belongings(room matrix.RoomID) []belonging {
	all := []belonging{
		{"global account data", func(c client, s *seed) {
			c.keep(s, v3("/user/%s/account_data/org.example.a", c.ID), `{"text":"%s"}`)
		}},
		{"a room's account data", func(c client, s *seed) {
			c.keep(s, v3("/user/%s/rooms/%s/account_data/org.example.a", c.ID, room), `{"text":"%s"}`)
		}},
		{"the list of ignored users", func(c client, s *seed) {
			c.keep(s, v3("/user/%s/account_data/m.ignored_user_list", c.ID), `{"ignored_users":{"@%s:example.org":{}}}`)
		}},
		{"a tag", func(c client, s *seed) {
			c.put(v3("/user/%s/rooms/%s/tags/%s", c.ID, room, "u."+s.word), `{"order":0.5}`)
		}},
		{"a push rule", func(c client, s *seed) {
			c.keep(s, v3("/pushrules/global/content/residue"), `{"actions":["notify"],"pattern":"%s"}`)
		}},
		{"the display name", func(c client, s *seed) { c.keep(s, v3("/profile/%s/displayname", c.ID), `{"displayname":"%s"}`) }},
		{"the avatar", func(c client, s *seed) {
			c.keep(s, v3("/profile/%s/avatar_url", c.ID), `{"avatar_url":"mxc://example.org/%s"}`)
		}},
		{"a custom profile field", func(c client, s *seed) {
			c.keep(s, v3("/profile/%s/org.example.field", c.ID), `{"org.example.field":"%s"}`)
		}},
		{"presence", func(c client, s *seed) {
			c.put(v3("/presence/%s/status", c.ID), `{"presence":"online","status_msg":"`+s.word+`"}`)
		}},
		{"a filter", func(c client, s *seed) {
			id := c.post(v3("/user/%s/filter", c.ID), `{"room":{"timeline":{"types":["`+s.word+`"]}}}`).text("filter_id")
			s.read = c.reader(v3("/user/%s/filter/%s", c.ID, id))
		}},
		{"a key backup's version", func(c client, s *seed) { s.read = c.reader(v3("/room_keys/version/%s", c.newBackup(s.word))) }},
		{"a key in a backup", func(c client, s *seed) {
			c.keep(s, v3("/room_keys/keys/%s/session", room)+"?version="+c.newBackup("key"),
				`{"first_message_index":0,"forwarded_count":0,"is_verified":true,"session_data":{"ciphertext":"%s"}}`)
		}},
		{"a cross-signing key", func(c client, s *seed) {
			key := s.word + strings.Repeat("A", 43-len(s.word)) // 32 bytes in Base64
			c.postWithPassword(v3("/keys/device_signing/upload"),
				fmt.Sprintf(`"master_key":{"keys":{"ed25519:%s":%[1]q},"usage":["master"],"user_id":%q}`, key, c.ID))
		}},
		{"a device's name", func(c client, s *seed) { c.keep(s, v3("/devices/%s", c.device()), `{"display_name":"%s"}`) }},
		{"a device's keys", func(c client, s *seed) {
			c.post(v3("/keys/upload"), fmt.Sprintf(
				`{"device_keys":{"algorithms":[],"device_id":%[1]q,"keys":{"ed25519:%[1]s":%q},"signatures":{},"user_id":%q}}`, c.device(), s.word, c.ID))
		}},
		{"a one-time key", func(c client, s *seed) {
			c.post(v3("/keys/upload"), `{"one_time_keys":{"signed_curve25519:AAAA":{"key":"`+s.word+`","signatures":{}}}}`)
		}},
		{"a message for a device", func(c client, s *seed) {
			c.put(v3("/sendToDevice/org.example.note/%s", unique()), fmt.Sprintf(`{"messages":{%q:{"*":{"text":%q}}}}`, c.ID, s.word))
		}},
		{contactAddress, t.bind},
	}
	for _, kind := range slices.Sorted(maps.Keys(t.Extra)) {
		all = append(all, belonging{kind, func(c client, s *seed) { s.word = t.Extra[kind](c.User, s.word) }})
	}
	return all
}

func (t *trial) bind(c client, s *seed) {
	if !t.f.has("Bind") {
		panic(lack("needs Fixture.Bind"))
	}
	t.f.Bind(c.ID, deactivation.Binding{Medium: "email", Address: s.word + "@example.org"})
}

func (c client) device() string {
	return c.do(http.MethodGet, v3("/account/whoami"), "").ok().text("device_id")
}

func (c client) newBackup(publicKey string) (version string) {
	return c.post(v3("/room_keys/version"),
		`{"algorithm":"m.megolm_backup.v1.curve25519-aes-sha2","auth_data":{"public_key":"`+publicKey+`"}}`).text("version")
}

// plantUploads gives a user files, which the reader may download.
func (t *trial) plantUploads(list *[]seed, whose string, user, reader client) {
	t.plant(list, "an uploaded file", whose, func(s *seed) { s.read = reader.reader(user.upload("file", s.word)) })
	t.plant(list, "an upload's name", whose, func(s *seed) { user.upload(s.word, unique()) })
}

// plantMessage has a user say something to a member who stays in the room.
func (t *trial) plantMessage(user, member client) {
	t.plant(&t.stays, "a message that a member has seen", "", func(seed *seed) {
		s := t.f.sceneOf(member.ID)
		s.move(user.ID, matrix.Join)
		seed.read = member.eventReader(s.tell(user.ID, seed.word, ""))
	})
}

const ofAnother = " of another user's"

func prepareDeactivation(t *trial) func() {
	alice, bob := t.newClient(), t.newClient()
	t.plantMessage(alice, bob)
	t.plantUploads(&t.stays, "", alice, bob)
	t.plant(&t.goes, "a device's name", "", func(s *seed) {
		alice.put(v3("/devices/%s", alice.device()), `{"display_name":"`+s.word+`"}`)
	})
	t.plant(&t.goes, contactAddress, "", func(s *seed) {
		if !t.FreesContacts {
			panic(lack("needs Residue.FreesContacts"))
		}
		t.bind(alice, s)
	})
	t.plant(&t.stays, contactAddress, ofAnother, func(s *seed) { t.bind(bob, s) })
	return func() { alice.deactivate(false) }
}

func prepareErasure(t *trial) func() {
	alice, bob, speaker, member := t.newClient(), t.newClient(), t.newClient(), t.newClient()
	for _, b := range t.belongings(t.f.NewRoom(member.ID)) {
		t.plant(&t.goes, b.kind, "", func(s *seed) { b.sow(alice, s) })
		t.plant(&t.stays, b.kind, ofAnother, func(s *seed) { b.sow(bob, s) })
	}
	t.plantMessage(speaker, member)

	uploads := &t.stays
	if t.ErasesUploads {
		uploads = &t.goes
	}
	t.plantUploads(uploads, "", alice, bob)
	t.plantUploads(&t.stays, ofAnother, bob, bob)
	t.plant(&t.stays, "an uploaded file", " that another user uploaded too", func(s *seed) {
		alice.upload("file", s.word)
		s.read = bob.reader(bob.upload("file", s.word))
	})
	return func() {
		speaker.deactivate(true)
		alice.deactivate(true)
	}
}
