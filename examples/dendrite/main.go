// Dendrite is a Matrix homeserver with all five features of lethe: unmodified
// Dendrite, started by package homeserver and joined to the library by package
// adapters. Any Matrix client can log in to it. Run it with -h for the flags,
// or with -demo for a walk through the features.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/lethe/lethe/examples/dendrite/homeserver"
)

// settings are what the command line says.
type settings struct {
	homeserver.Options
	listen           string
	federationListen string
	tlsCert, tlsKey  string
	identityCA       string
	user, admin      string
	redactWith       []string
	descendants      int
	autoForget       bool
	purgeAfter       time.Duration
	eraseMedia       bool
	stock            bool
	demo             bool

	prepare func(*homeserver.Server) // lets a test alter Dendrite before the adapters see it
}

func main() { os.Exit(run(os.Args[1:], settings{})) }

// run returns the exit code. The flags are laid over s.
func run(args []string, s settings) int {
	if err := s.parse(args, os.Stderr); errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		return 2
	}
	logrus.SetLevel(logrus.ErrorLevel) // Dendrite's log
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills

	var err error
	if s.demo {
		err = demo(ctx, s, os.Stdout)
	} else {
		err = serve(ctx, s, func(r running) { r.greet(os.Stdout, s) })
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "dendrite:", err)
		return 1
	}
	return 0
}

// parse reads the flags, and explains to w what it refuses.
func (s *settings) parse(args []string, w io.Writer) error {
	// A set of our own, as Dendrite adds flags to the global one.
	f := flag.NewFlagSet("dendrite", flag.ContinueOnError)
	f.SetOutput(w)
	f.StringVar(&s.listen, "listen", "127.0.0.1:8008", "serve clients over HTTP on `ADDR`")
	f.StringVar(&s.Dir, "data", "data", "keep databases, streams and the signing key in `DIR`")
	f.StringVar(&s.Postgres, "database", "", "use the PostgreSQL database at `URL` in place of SQLite")
	f.StringVar(&s.ServerName, "server-name", "localhost", "the `NAME` in this server's user IDs")
	f.StringVar(&s.user, "user", "", "create the account `NAME` if it is missing; the password is $LETHE_PASSWORD, or random and printed")
	f.StringVar(&s.admin, "admin", "", "like -user, but `NAME` is an administrator, who may call the admin API")
	f.Func("redact-with", "when a redaction lists no relation types, take the children of these: `TYPE,TYPE`, or * for all", func(list string) error {
		for relType := range strings.SplitSeq(list, ",") {
			s.redactWith = append(s.redactWith, strings.TrimSpace(relType))
		}
		if slices.Contains(s.redactWith, "") {
			return errors.New("a relation type is empty")
		}
		return nil
	})
	f.IntVar(&s.descendants, "descendants", 0, "also redact `N` generations below an event's children, from 0 to 8")
	f.BoolVar(&s.autoForget, "auto-forget", false, "forget a room on leaving it (MSC4267)")
	f.Func("purge-after", "delete a room once no local user has remembered it for `DURATION`, such as 168h; this cannot be undone", func(text string) (err error) {
		if s.purgeAfter, err = time.ParseDuration(text); err != nil || s.purgeAfter <= 0 {
			return errors.New("want a duration above zero, such as 168h")
		}
		s.DropUnusedNames = true
		return nil
	})
	f.BoolVar(&s.eraseMedia, "erase-media", false, "delete a user's uploads when their account is erased; this cannot be undone")
	f.BoolVar(&s.OpenRegistration, "open-registration", false, "let anyone register")
	f.BoolVar(&s.NoRateLimit, "no-rate-limit", false, "turn rate limits off")
	f.BoolVar(&s.Search, "search", false, "keep a full-text index for /search")
	f.BoolVar(&s.stock, "stock", false, "run Dendrite without the library, for comparison")
	f.BoolVar(&s.demo, "demo", false, "walk through the features on a temporary server, then exit")
	f.StringVar(&s.federationListen, "federation-listen", "", "federate, and serve other homeservers over TLS on `ADDR`")
	f.StringVar(&s.tlsCert, "tls-cert", "", "the PEM certificate `FILE` for -federation-listen (default: self-signed)")
	f.StringVar(&s.tlsKey, "tls-key", "", "the PEM key `FILE` of -tls-cert")
	f.BoolVar(&s.SkipTLSVerify, "tls-skip-verify", false, "make Dendrite accept any certificate; for trials only")
	f.Func("identity-server", "bind and unbind addresses at `HOST[:PORT]`; may be repeated", func(host string) error {
		s.IdentityServers = append(s.IdentityServers, host)
		return homeserver.CheckHost(host)
	})
	f.StringVar(&s.identityCA, "identity-ca", "", "when unbinding, trust the PEM certificates in `FILE` in place of the system's")
	if err := f.Parse(args); err != nil {
		return err
	}
	s.Federation = s.federationListen != ""

	var err error
	switch {
	case f.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", f.Arg(0))
	case (s.tlsCert == "") != (s.tlsKey == ""):
		err = errors.New("-tls-cert and -tls-key go together")
	case s.tlsCert != "" && !s.Federation:
		err = errors.New("-tls-cert needs -federation-listen")
	case len(s.IdentityServers) > 0 && !s.Federation:
		err = errors.New("-identity-server needs -federation-listen, where that server fetches our signing key")
	case s.stock && s.autoForget:
		err = errors.New("-auto-forget needs the library, which -stock leaves out")
	case s.stock && (s.redactWith != nil || s.descendants != 0 || s.admin != ""):
		err = errors.New("each of -redact-with, -descendants and -admin needs the library, which -stock leaves out")
	case s.stock && (s.purgeAfter != 0 || s.eraseMedia):
		err = errors.New("each of -purge-after and -erase-media needs the library, which -stock leaves out")
	case s.descendants < 0 || s.descendants > 8:
		err = errors.New("-descendants must be from 0 to 8")
	case s.admin != "" && s.admin == s.user:
		err = errors.New("-user and -admin must name different accounts")
	case s.demo && f.NFlag() > 1:
		err = errors.New("-demo sets up its own server and takes no other flag")
	}
	if err != nil {
		fmt.Fprintln(w, "dendrite:", err)
	}
	return err
}
