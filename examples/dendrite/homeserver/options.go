package homeserver

import (
	"crypto/ed25519"
	"crypto/rand"
	"database/sql"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	_ "github.com/jackc/pgx/v5/stdlib" // see openSpare
	"github.com/matrix-org/dendrite/setup/config"
	"github.com/matrix-org/gomatrixserverlib"
	"github.com/matrix-org/gomatrixserverlib/spec"
)

// Options describe a homeserver. With only Dir and ServerName it runs on
// SQLite, is closed to registration and contacts nobody.
type Options struct {
	Dir        string // databases, streams and the signing key
	ServerName string
	Postgres   string // a postgres:// URL, in place of SQLite

	OpenRegistration bool
	NoRateLimit      bool
	Search           bool // keep a full-text index for /search
	Federation       bool
	IdentityServers  []string // host or host:port
	SkipTLSVerify    bool     // on the connections that Dendrite makes
	DropUnusedNames  bool     // at the start, delete the state keys and event types of purged rooms; no other process may be running
	PasswordCost     int      // of bcrypt; 0 is Dendrite's default
}

// Only the specification's room versions are offered. In one of Dendrite's
// experimental ones senders are not user IDs, so nothing could tell whose an
// event is. Dendrite has no setting for this, but its table of versions is open.
func init() {
	maps.DeleteFunc(gomatrixserverlib.RoomVersions(), func(version gomatrixserverlib.RoomVersion, _ gomatrixserverlib.IRoomVersion) bool {
		return strings.HasPrefix(string(version), "org.")
	})
}

// CheckHost reports whether name will do as a server name or an identity server.
func CheckHost(name string) error {
	if _, _, ok := spec.ParseAndValidateServerName(spec.ServerName(name)); !ok {
		return fmt.Errorf("%q is not a host with an optional port", name)
	}
	return nil
}

func (o Options) config() (*config.Dendrite, error) {
	if err := CheckHost(o.ServerName); err != nil {
		return nil, fmt.Errorf("the server name: %w", err)
	}
	if o.Postgres != "" {
		// The URL may hold a password, so it is not shown.
		if u, err := url.Parse(o.Postgres); err != nil || (u.Scheme != "postgres" && u.Scheme != "postgresql") {
			return nil, errors.New("the database must be a postgres:// URL")
		}
	}
	dir, err := filepath.Abs(o.Dir)
	if err != nil {
		return nil, err
	}
	if strings.Contains(dir, "?") {
		return nil, fmt.Errorf("the SQLite drivers cannot open a path with a question mark: %s", dir)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}

	// Without Generate the defaults name no key server and no identity server.
	cfg := new(config.Dendrite)
	cfg.Defaults(config.DefaultOpts{})
	global := &cfg.Global
	global.ServerName = spec.ServerName(o.ServerName)
	if global.KeyID, global.PrivateKey, err = signingKey(filepath.Join(dir, "signing.pem"), o.ServerName); err != nil {
		return nil, err
	}
	global.ReportStats = config.ReportStats{}
	global.DisableFederation = !o.Federation
	global.TrustedIDServers = o.IdentityServers
	global.JetStream.StoragePath = config.Path(dir)
	global.JetStream.NoLog = true
	cfg.FederationAPI.DisableTLSValidation = o.SkipTLSVerify
	cfg.ClientAPI.RegistrationDisabled = !o.OpenRegistration
	cfg.ClientAPI.GuestsDisabled = !o.OpenRegistration
	cfg.ClientAPI.RateLimiting.Enabled = !o.NoRateLimit
	cfg.MediaAPI.AbsBasePath = config.Path(filepath.Join(dir, "media"))
	cfg.MediaAPI.ThumbnailSizes = []config.ThumbnailSize{
		{Width: 32, Height: 32, ResizeMethod: "crop"}, {Width: 96, Height: 96, ResizeMethod: "crop"}, {Width: 640, Height: 480, ResizeMethod: "scale"},
	}
	cfg.SyncAPI.Fulltext.Enabled = o.Search
	cfg.SyncAPI.Fulltext.IndexPath = config.Path(filepath.Join(dir, "search"))
	if o.PasswordCost != 0 {
		cfg.UserAPI.BCryptCost = o.PasswordCost
	}
	for name, db := range databases(cfg) {
		*db = config.DatabaseOptions{ConnectionString: config.DataSource(o.Postgres), MaxOpenConnections: 40, MaxIdleConnections: 40}
		if o.Postgres == "" {
			db.ConnectionString = sqliteSource(filepath.Join(dir, name+".db"))
		}
	}
	return cfg, cfg.Derive()
}

// databases lists each component's database by the name of its SQLite file.
func databases(cfg *config.Dendrite) map[string]*config.DatabaseOptions {
	return map[string]*config.DatabaseOptions{
		"federation": &cfg.FederationAPI.Database,
		"keys":       &cfg.KeyServer.Database,
		"media":      &cfg.MediaAPI.Database,
		"rooms":      &cfg.RoomServer.Database,
		"sync":       &cfg.SyncAPI.Database,
		"users":      &cfg.UserAPI.AccountDatabase,
	}
}

// sqliteSource spells an absolute path so that Dendrite reads it back
// unchanged. It unescapes one that starts with a slash, and no other.
func sqliteSource(path string) config.DataSource {
	if strings.HasPrefix(path, "/") {
		path = (&url.URL{Path: path}).EscapedPath()
	}
	return config.DataSource("file:" + path)
}

// openSpare uses the SQLite driver that Dendrite links, which depends on cgo. For
// PostgreSQL it uses pgx, which keeps statements prepared; Dendrite's lib/pq would
// have each one parsed and planned anew, in a round trip of its own.
func (o Options) openSpare() (*sql.DB, error) {
	path := filepath.Join(o.Dir, "lethe.db")
	driver, source := "sqlite", path+"?_txlock=immediate&_pragma=busy_timeout(10000)&_pragma=journal_mode(WAL)"
	switch {
	case o.Postgres != "":
		driver, source = "pgx", o.Postgres
	case slices.Contains(sql.Drivers(), "sqlite3"):
		driver, source = "sqlite3", path+"?_txlock=immediate&_busy_timeout=10000&_journal_mode=WAL&_synchronous=FULL"
	}
	db, err := sql.Open(driver, source)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)
	return db, nil
}

// signingKey loads the server's key, making it on the first start. The file
// also records the server name, which every stored ID contains.
func signingKey(path, serverName string) (gomatrixserverlib.KeyID, ed25519.PrivateKey, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		seed := make([]byte, ed25519.SeedSize)
		_, _ = rand.Read(seed) // never fails
		text = pem.EncodeToMemory(&pem.Block{Type: "MATRIX PRIVATE KEY", Bytes: seed, Headers: map[string]string{
			"Key-ID": "ed25519:" + rand.Text()[:6], "Server-Name": serverName,
		}})
		err = os.WriteFile(path, text, 0o600)
	}
	if err != nil {
		return "", nil, err
	}
	block, _ := pem.Decode(text)
	if block == nil || len(block.Bytes) != ed25519.SeedSize || block.Headers["Key-ID"] == "" {
		return "", nil, fmt.Errorf("%s holds no signing key", path)
	}
	if was := block.Headers["Server-Name"]; was != serverName {
		return "", nil, fmt.Errorf("%s belongs to the server %q, not %q", filepath.Dir(path), was, serverName)
	}
	return gomatrixserverlib.KeyID(block.Headers["Key-ID"]), ed25519.NewKeyFromSeed(block.Bytes), nil
}
