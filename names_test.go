package lethe_test

import (
	"testing"

	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
)

func TestEveryFeatureServesAUserOfAnotherServerName(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		const eve = "@eve:second.example"
		r.Config.OtherServerNames = matrix.ServerNames{"second.example"}
		r.Restart()
		r.Host.SetAccount(eve, lethetest.Account{Password: "p"})
		token := r.Host.Login(eve)
		do := func(method, path, body string) memrig.Response {
			return r.Serve(memrig.Request(token, method, path, body))
		}

		left := r.Room(eve)
		r.Leave(left, eve)
		do("POST", memrig.Path("rooms", left, "forget"), "").OK()
		do("GET", memrig.Path("rooms", left, "messages"), "").Want(403, "M_FORBIDDEN")

		room := r.Room(eve)
		root, words := r.Say(room, eve, "root"), r.Say(room, eve, "secret")
		edit := r.Relate(root, eve, "m.replace")
		do("PUT", memrig.Path("rooms", room, "redact", root.ID, "1"), `{"with_rel_types":["*"]}`).OK()
		r.Settle()
		late := r.Relate(root, memrig.Remote, "m.thread")
		do("POST", memrig.Path("account", "deactivate"), `{"auth":{"type":"m.login.password","password":"p"},"erase":true}`).OK()
		r.Settle()
		r.WantRedacted(room, root, edit, late)

		r.Join(room, memrig.Bob)
		r.Host.SetMembership(room, memrig.Bob, eve, matrix.Invite)
		r.Settle()
		content := r.Do(memrig.Bob, "GET", memrig.Path("rooms", room, "event", words.ID), "").OK().Get("content").Raw
		if m := r.Member(room, eve).Membership(); m != matrix.Leave || content != "{}" {
			t.Errorf("eve has the membership %s, and a newcomer reads %s", m, content)
		}
	})
}
