package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/matrix-org/gomatrixserverlib"
	"github.com/sirupsen/logrus"

	"github.com/lethe/lethe/examples/dendrite/homeserver"
	"github.com/lethe/lethe/internal/testing/pgtest"
)

// patience bounds every wait. It is long because only a failure uses it up.
const patience = 2 * time.Minute

// With the argument offerFutureVersion, a test's server has a room version that
// Dendrite knows and the library does not.
const offerFutureVersion, futureVersion = "-future-version", "org.example.future"

// TestMain doubles as the server, which saves linking Dendrite a second time.
func TestMain(m *testing.M) {
	if os.Getenv("LETHE_TEST_SERVER") == "" {
		logrus.SetLevel(logrus.FatalLevel) // for the Dendrite that runs in this process
		os.Exit(pgtest.Main(m))
	}
	go func() { // die with the test, however it ends
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(3)
	}()
	args := os.Args[1:]
	if i := slices.Index(args, offerFutureVersion); i >= 0 {
		args = slices.Delete(args, i, i+1)
		gomatrixserverlib.RoomVersions()[futureVersion] = gomatrixserverlib.MustGetRoomVersion("10")
	}
	os.Exit(run(args, settings{Options: homeserver.Options{PasswordCost: 4}, prepare: obeyHolds}))
}

// A database returns the flags that put a server on a fresh one of its kind.
type database func(testing.TB) []string

func sqlite(testing.TB) []string      { return nil }
func postgres(tb testing.TB) []string { return []string{"-database", pgtest.URL(tb)} }

func onEachDatabase(t *testing.T, test func(*testing.T, database)) {
	t.Parallel()
	for name, db := range map[string]database{"sqlite": sqlite, "postgres": postgres} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, db)
		})
	}
}

// inEachVersion covers both places where a redaction names its target.
func inEachVersion(t *testing.T, rule string, test func(t *testing.T, version string)) {
	for _, version := range []string{"10", "11"} {
		t.Run(rule+"/v"+version, func(t *testing.T) { test(t, version) })
	}
}

// A process is one run of the command.
type process struct {
	cmd            *exec.Cmd
	stdout, stderr string // files
	done           chan struct{}
}

func launch(tb testing.TB, args ...string) *process {
	tb.Helper()
	dir := tb.TempDir()
	p := &process{stdout: filepath.Join(dir, "stdout"), stderr: filepath.Join(dir, "stderr"), done: make(chan struct{})}
	stdout, stderr := must(os.Create(p.stdout))(tb), must(os.Create(p.stderr))(tb)
	p.cmd = exec.Command(must(os.Executable())(tb), args...)
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = dir, stdout, stderr
	p.cmd.Env = append(os.Environ(), "LETHE_TEST_SERVER=1", "LETHE_PASSWORD=", "GORACE=exitcode=0 atexit_sleep_ms=0")
	must(p.cmd.StdinPipe())(tb)
	check(tb, errors.Join(p.cmd.Start(), stdout.Close(), stderr.Close()))
	go func() {
		_ = p.cmd.Wait() // the exit code says it all
		close(p.done)
	}()
	tb.Cleanup(func() {
		p.kill()
		log := read(tb, p.stderr)
		for _, report := range ourRaces(log) {
			tb.Errorf("the server had a data race:%s", report)
		}
		if tb.Failed() {
			tb.Logf("end of the log of %q:\n%s", args, log[max(0, len(log)-6000):])
		}
	})
	return p
}

var (
	raceReport = regexp.MustCompile(`(?s)WARNING: DATA RACE.*?==================`)
	// The innermost frame of an access that is outside the standard library.
	raceAccess = regexp.MustCompile(`(?s)(?:[Rr]ead|[Ww]rite) at 0x.*?\n  (main\.|[a-z0-9]+\.[a-z]+/\S+)`)
)

// ourRaces returns the race reports in which this project made one of the two
// accesses. Dendrite has races of its own, which are not ours to mend.
func ourRaces(log string) (reports []string) {
	for _, report := range raceReport.FindAllString(log, -1) {
		for _, access := range raceAccess.FindAllStringSubmatch(report, -1) {
			if access[1] == "main." || strings.Contains(access[1], "/lethe") {
				reports = append(reports, report)
				break
			}
		}
	}
	return reports
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have ended
	<-p.done
}

// wait returns the exit code.
func (p *process) wait(tb testing.TB) int {
	tb.Helper()
	select {
	case <-p.done:
	case <-time.After(patience):
		tb.Fatal("the process did not end")
	}
	return p.cmd.ProcessState.ExitCode()
}

// A server is a homeserver in a child process, which can be started again on
// the same data.
type server struct {
	*process
	tb              testing.TB
	args            []string
	url, federation string
	greeting        string
	users           []user
}

// startServer starts a server that is open to registration and has no rate limits.
func startServer(tb testing.TB, db database, flags ...string) *server {
	tb.Helper()
	return startPlain(tb, append(append(db(tb), "-open-registration", "-no-rate-limit"), flags...)...)
}

func startPlain(tb testing.TB, flags ...string) *server {
	tb.Helper()
	s := &server{tb: tb, args: append([]string{"-listen", "127.0.0.1:0", "-data", tb.TempDir()}, flags...)}
	s.start()
	return s
}

func (s *server) start() {
	s.tb.Helper()
	s.process = launch(s.tb, s.args...)
	eventually(s.tb, func() error {
		select {
		case <-s.done:
			s.tb.Fatal("the server ended before it was ready")
		default:
		}
		if s.greeting = read(s.tb, s.stdout); !strings.Contains(s.greeting, "Things to try") {
			return errors.New("the server is not ready")
		}
		return nil
	})
	s.url = regexp.MustCompile(`http://\S+`).FindString(s.greeting)
	if m := regexp.MustCompile(`over TLS at (\S+)`).FindStringSubmatch(s.greeting); m != nil {
		s.federation = m[1]
	}
	for _, u := range s.users {
		u.HomeserverURL.Host = strings.TrimPrefix(s.url, "http://")
	}
}

// flag returns the value that the server was given for one of its flags.
func (s *server) flag(name string) string { return s.args[slices.Index(s.args, name)+1] }

// stop asks the server to shut down, as an operator would.
func (s *server) stop() {
	s.tb.Helper()
	check(s.tb, s.cmd.Process.Signal(syscall.SIGTERM))
	if code := s.wait(s.tb); code != 0 {
		s.tb.Fatalf("the server shut down with exit code %d", code)
	}
}

// eventually waits until condition returns nil.
func eventually(tb testing.TB, condition func() error) {
	tb.Helper()
	deadline := time.Now().Add(patience)
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 250*time.Millisecond) {
		err := condition()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatalf("after %v: %v", patience, err)
		}
		time.Sleep(pause)
	}
}

// holds is a condition for eventually.
func holds(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// must(f())(t) is f's result, or the end of the test.
func must[T any](value T, err error) func(testing.TB) T {
	return func(tb testing.TB) T {
		tb.Helper()
		check(tb, err)
		return value
	}
}

func read(tb testing.TB, path string) string {
	tb.Helper()
	return string(must(os.ReadFile(path))(tb))
}
