package main

import (
	"net"
	"regexp"
	"strings"
	"testing"

	"maunium.net/go/mautrix"

	"github.com/lethe/lethe/matrix"
)

func TestBadFlagsAreRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	busy := rudePort(t)
	for _, test := range []struct{ rule, args, want string }{
		{"no arguments besides flags", "start", `unexpected argument "start"`},
		{"a certificate needs its key", "-tls-cert c.pem", "go together"},
		{"a certificate must exist", "-federation-listen 127.0.0.1:0 -tls-cert c.pem -tls-key k.pem", "c.pem"},
		{"stock Dendrite cannot auto-forget", "-stock -auto-forget", "needs the library"},
		{"stock Dendrite follows no relation", "-stock -redact-with m.replace", "needs the library"},
		{"stock Dendrite purges nothing", "-stock -purge-after 1h", "needs the library"},
		{"stock Dendrite deletes no upload", "-stock -erase-media", "needs the library"},
		{"a purge has a delay", "-purge-after 0s", "above zero"},
		{"a delay has a unit", "-purge-after 7", "such as 168h"},
		{"a relation type has a name", "-redact-with m.replace,", "a relation type is empty"},
		{"descendants are bounded", "-descendants 9", "from 0 to 8"},
		{"an account is a user or an administrator", "-user root -admin root", "different accounts"},
		{"the demo never touches real data", "-demo", "takes no other flag"},
		{"a server name is a host", "-server-name a/b", `"a/b" is not a host`},
		{"an identity server is a host", "-identity-server https://127.0.0.1", "is not a host"},
		{"an identity server needs federation", "-identity-server " + busy, "needs -federation-listen"},
		{"a file of certificates must hold one", "-identity-ca stdout", "holds no PEM certificate"},
		{"a database is a URL", "-database hunter2", "postgres:// URL"},
		{"a database must answer", "-database postgres://me:hunter2@" + busy + "/db", "opening the database"},
		{"a port must be free", "-listen " + busy, busy},
		{"a user name is a localpart", "-user @Alice:localhost", "the user name"},
	} {
		t.Run(test.rule, func(t *testing.T) {
			p := launch(t, strings.Fields("-listen 127.0.0.1:0 "+test.args)...)
			code, log := p.wait(t), read(t, p.stderr)
			if code == 0 || !strings.Contains(log, test.want) || strings.Contains(log, "panic") || strings.Contains(log, "hunter2") {
				t.Errorf("exit code %d and %q, want a failure that says %q and no password", code, log, test.want)
			}
		})
	}
}

// rudePort returns a loopback address that hangs up on every connection.
func rudePort(tb testing.TB) string {
	listener := must(new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0"))(tb)
	tb.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestDefaults(t *testing.T) {
	t.Parallel()
	s := startPlain(t, "-user", "alice")
	printed := regexp.MustCompile(`password (\S+)`).FindStringSubmatch(s.greeting)
	if printed == nil {
		t.Fatalf("no password in:\n%s", s.greeting)
	}
	alice, err := s.login(t, "@alice:localhost", printed[1])
	check(t, err)

	t.Run("registration is closed", func(t *testing.T) {
		u := s.anonymous(t)
		if _, err := u.RegisterDummy(u.ctx, &mautrix.ReqRegister[any]{Username: "mallory", Password: password}); err == nil {
			t.Error("a stranger registered")
		}
	})
	t.Run("federation is off", func(t *testing.T) {
		s.anonymous(t).get("/_matrix/federation/v1/version").refused(404, "M_UNRECOGNIZED")
	})
	t.Run("every room version on offer is one that the library knows", func(t *testing.T) {
		alice := alice.in(t)
		offered := must(alice.Capabilities(alice.ctx))(t).RoomVersions.Available
		for version := range offered {
			must(matrix.LookupRoomVersion(version))(t)
		}
		if len(offered) != 11 {
			t.Errorf("offered %v, want 1 to 11", offered)
		}
		alice.do("POST", path("v3", "createRoom"), `{"room_version":"org.matrix.msc4014"}`).refused(400, "M_UNSUPPORTED_ROOM_VERSION")
	})
	t.Run("the data outlives a restart", func(t *testing.T) {
		alice := alice.in(t)
		room := alice.createRoom("10")
		message := alice.say(room, "still here")
		alice.wantIntact(room, message)
		s.stop()
		s.start()
		alice.wantIntact(room, message)
		if !strings.Contains(s.greeting, "exists already") {
			t.Errorf("the account was made again:\n%s", s.greeting)
		}
	})
	t.Run("an ordinary account is never made an administrator", func(t *testing.T) {
		s.stop()
		p := launch(t, append(s.args, "-user", "", "-admin", "alice")...)
		if code, log := p.wait(t), read(t, p.stderr); code == 0 || !strings.Contains(log, "is no administrator") {
			t.Errorf("exit code %d and %q", code, log)
		}
	})
	t.Run("the data belongs to one server name", func(t *testing.T) {
		p := launch(t, append(s.args, "-server-name", "elsewhere")...)
		if code, log := p.wait(t), read(t, p.stderr); code == 0 || !strings.Contains(log, `belongs to the server "localhost"`) {
			t.Errorf("exit code %d and %q", code, log)
		}
	})
}

func TestDataFromStockDendrite(t *testing.T) { onEachDatabase(t, testDataFromStockDendrite) }

func testDataFromStockDendrite(t *testing.T, db database) {
	s := startServer(t, db, "-stock")
	alice := s.register(t, "alice")
	if features := must(alice.Versions(alice.ctx))(t).UnstableFeatures; features["org.matrix.msc3391"] || features["org.matrix.msc3912"] {
		t.Errorf("stock Dendrite advertises %v", features)
	}
	blank := alice.dataPath("v3", "", note)
	alice.do("DELETE", blank, "").refused(405, "M_UNRECOGNIZED")
	alice.do("PUT", blank, "{}").ok()
	alice.awaitData("", "", note, "{}")
	room := alice.createRoom("10")
	parent := alice.say(room, "parent")
	children := alice.relateMany(room, parent, 5)

	s.stop()
	s.args = append(s.args, "-stock=false")
	s.start()

	t.Run("an empty object counts as deleted", func(t *testing.T) {
		alice.in(t).get(blank).refused(404, "M_NOT_FOUND")
		if got := accountData(alice.in(t).sync(""), "", note); got != "" {
			t.Errorf("an initial sync has %s", got)
		}
	})
	t.Run("children are found", func(t *testing.T) {
		alice.in(t).redact(room, parent, "*")
		alice.in(t).awaitRedacted(room, children...)
	})
}

func TestDemoShowsEveryFeature(t *testing.T) {
	t.Parallel()
	p := launch(t, "-demo")
	code, out := p.wait(t), read(t, p.stdout)
	if code != 0 || !strings.HasSuffix(out, "Every step had its effect.\n") {
		t.Errorf("exit code %d after:\n%s", code, out)
	}
}

func TestOurRoutesAreRateLimitedByDefault(t *testing.T) {
	t.Parallel()
	s := startPlain(t, "-open-registration")
	alice, bob := s.register(t, "alice"), s.register(t, "bob")
	var r reply
	eventually(t, func() error {
		for range 50 {
			if r = alice.do("POST", path("v3", "account", "deactivate"), "{}"); r.status != 401 {
				return nil
			}
		}
		return holds(false, "never limited")
	})
	r.refused(429, "M_LIMIT_EXCEEDED")
	if r.header("Retry-After") == "" || r.Get("retry_after_ms").Int() <= 0 {
		t.Errorf("no time to retry: Retry-After %q, %s", r.header("Retry-After"), r.Raw)
	}
	bob.do("PUT", path("v3", "user", bob.UserID, "account_data", "org.example.note"), `{"a":1}`).is(`{}`)
}
