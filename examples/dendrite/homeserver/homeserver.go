// Package homeserver starts an unmodified Dendrite inside this process. It does
// what Dendrite's own main package does, and knows nothing of lethe.
package homeserver

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"

	"github.com/gorilla/mux"
	"github.com/matrix-org/dendrite/appservice"
	"github.com/matrix-org/dendrite/federationapi"
	mediadb "github.com/matrix-org/dendrite/mediaapi/storage"
	"github.com/matrix-org/dendrite/roomserver"
	roomdb "github.com/matrix-org/dendrite/roomserver/storage"
	"github.com/matrix-org/dendrite/setup"
	"github.com/matrix-org/dendrite/setup/base"
	"github.com/matrix-org/dendrite/setup/config"
	"github.com/matrix-org/dendrite/setup/jetstream"
	"github.com/matrix-org/dendrite/setup/process"
	syncdb "github.com/matrix-org/dendrite/syncapi/storage"
	"github.com/matrix-org/dendrite/userapi"
	userdb "github.com/matrix-org/dendrite/userapi/storage"
	"github.com/nats-io/nats.go"
)

// A Server is a running Dendrite that has no listener yet.
type Server struct {
	// Monolith holds Dendrite's components. The routes use whatever stands in
	// its fields when Routes is called, so decorate them before that.
	setup.Monolith

	// Accounts is the user API's storage.
	Accounts userdb.UserDatabase
	// Streams carries the messages between Dendrite's components.
	Streams nats.JetStreamContext
	// RoomStore is the roomserver's storage, and RoomDB the database under it.
	RoomStore roomdb.Database
	RoomDB    *sql.DB
	// SyncDB holds the copies of events that clients are served.
	SyncDB *sql.DB
	// The databases of the other components. Write to any of Dendrite's through Write.
	UserDB, KeyDB, MediaDB, FederationDB *sql.DB
	// UncacheRoom and UncacheEvent make the roomserver read again a room or an
	// event whose rows have been changed behind its back.
	UncacheRoom  func(roomID string)
	UncacheEvent func(eventNID int64)
	// SpareDB is for tables that are not Dendrite's: a file of its own on
	// SQLite, a pool of its own on PostgreSQL.
	SpareDB *sql.DB

	process   *process.ProcessContext
	databases []*sql.DB
	writers   map[*sql.DB]Writer
	routes    func() http.Handler // a closure, because what it holds has types that we cannot name
}

// A Writer runs f in a transaction on db. On SQLite it runs one at a time.
type Writer interface {
	Do(db *sql.DB, txn *sql.Tx, f func(txn *sql.Tx) error) error
}

// Start opens the databases and streams and starts Dendrite's components.
func Start(ctx context.Context, opts Options) (_ *Server, err error) {
	cfg, err := opts.config()
	if err != nil {
		return nil, err
	}
	s := &Server{process: process.NewProcessContext(), writers: map[*sql.DB]Writer{}}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	routers, connections, caches := internals(s.AddAllPublicRoutes)

	bound(&caches.RoomVersions)
	bound(&caches.ServerKeys)
	bound(&caches.RoomServerRoomNIDs)
	bound(&caches.RoomServerRoomIDs)
	boundEvents(&caches.RoomServerEvents)
	bound(&caches.RoomServerStateKeys)
	bound(&caches.RoomServerStateKeyNIDs)
	bound(&caches.RoomServerEventTypeNIDs)
	bound(&caches.RoomServerEventTypes)
	bound(&caches.FederationPDUs)
	bound(&caches.FederationEDUs)
	bound(&caches.RoomHierarchies)
	bound(&caches.LazyLoading)
	s.UncacheEvent = caches.RoomServerEvents.Unset
	s.UncacheRoom = func(roomID string) {
		caches.RoomServerRoomNIDs.Unset(roomID)
		caches.RoomVersions.Unset(roomID)
		caches.RoomHierarchies.Unset(roomID)
	}

	// Dendrite panics on a database that it cannot open, so open them all first.
	for _, options := range databases(cfg) {
		db, writer, err := connections.Connection(options)
		if err != nil {
			return nil, fmt.Errorf("opening the database: %w", err)
		}
		s.databases, s.writers[db] = append(s.databases, db), writer
		if options.ConnectionString.IsSQLite() {
			// Without a write-ahead log every reader stalls the writer.
			if _, err := db.ExecContext(ctx, "PRAGMA journal_mode=WAL"); err != nil {
				return nil, fmt.Errorf("opening %s: %w", options.ConnectionString, err)
			}
		}
		switch options {
		case &cfg.RoomServer.Database:
			s.RoomDB = db
		case &cfg.SyncAPI.Database:
			s.SyncDB = db
		case &cfg.UserAPI.AccountDatabase:
			s.UserDB = db
		case &cfg.KeyServer.Database:
			s.KeyDB = db
		case &cfg.MediaAPI.Database:
			s.MediaDB = db
		case &cfg.FederationAPI.Database:
			s.FederationDB = db
		}
	}
	if s.SpareDB, err = opts.openSpare(); err != nil {
		return nil, err
	}
	s.databases = append(s.databases, s.SpareDB)
	if s.RoomStore, err = roomdb.Open(ctx, connections, &cfg.RoomServer.Database, caches); err != nil {
		return nil, fmt.Errorf("opening the database: %w", err)
	}
	if opts.DropUnusedNames {
		if err := s.dropUnusedNames(ctx); err != nil {
			return nil, fmt.Errorf("deleting unused state keys and event types: %w", err)
		}
	}
	// Sync and media would make their tables only with the routes, too late for a caller to add to them.
	if _, err = mediadb.NewMediaAPIDatasource(connections, &cfg.MediaAPI.Database); err != nil {
		return nil, fmt.Errorf("opening the database: %w", err)
	}
	if _, err = syncdb.NewSyncServerDatasource(ctx, connections, &cfg.SyncAPI.Database); err != nil {
		return nil, fmt.Errorf("opening the database: %w", err)
	}

	streams := new(jetstream.NATSInstance)
	js, conn := streams.Prepare(s.process, &cfg.Global.JetStream)
	if err := errors.Join(realign(ctx, js), redeliver(ctx, js, conn)); err != nil {
		return nil, fmt.Errorf("recovering the streams: %w", err)
	}

	const metrics = false
	federation := base.CreateFederationClient(cfg, nil)
	rooms := roomserver.NewInternalAPI(s.process, cfg, connections, streams, caches, metrics)
	late := &lateFederation{ready: make(chan struct{})}
	rooms.SetFederationAPI(late, &late.keys)
	sender := federationapi.NewInternalAPI(s.process, cfg, connections, streams, federation, rooms, caches, nil, false)
	late.RoomserverFederationAPI, late.keys = sender, *sender.KeyRing()
	close(late.ready)
	users := userapi.NewInternalAPI(s.process, cfg, connections, streams, rooms, federation, metrics, sender.IsBlacklistedOrBackingOff)
	services := appservice.NewInternalAPI(s.process, cfg, streams, users, rooms)
	rooms.SetAppserviceAPI(services)
	rooms.SetUserAPI(users)

	s.Accounts, s.Streams = users.DB, js
	s.Monolith = setup.Monolith{
		Config: cfg, KeyRing: sender.KeyRing(), FedClient: federation,
		Client:        base.CreateClient(cfg, nil),
		AppserviceAPI: services, FederationAPI: sender, RoomserverAPI: rooms, UserAPI: users,
	}
	s.routes = func() http.Handler {
		root := newRouter(mux.NewRouter())
		mount := func(prefix string, public bool) *mux.Router {
			router := newRouter(mux.NewRouter().SkipClean(true).PathPrefix(prefix).Subrouter())
			if public {
				root.PathPrefix(prefix).Handler(router)
			}
			return router
		}
		routers.Client = mount("/_matrix/client/", true)
		routers.Media = mount("/_matrix/media/", true)
		routers.WellKnown = mount("/.well-known/matrix/", true)
		routers.Federation = mount("/_matrix/federation/", opts.Federation)
		routers.Keys = mount("/_matrix/key/", opts.Federation)
		// Dendrite's own web page and administration routes are not served.
		routers.Static = mount("/_matrix/static/", false)
		routers.DendriteAdmin = mount("/_dendrite/", false)
		routers.SynapseAdmin = mount("/_synapse/", false)
		_, indexErr := os.Stat(string(cfg.SyncAPI.Fulltext.IndexPath))
		s.AddAllPublicRoutes(s.process, cfg, routers, connections, streams, caches, metrics)
		if opts.Search && errors.Is(indexErr, fs.ErrNotExist) {
			s.fillSearchIndex(conn)
		}
		return root
	}
	return s, nil
}

// Routes starts the components that face the network and returns the handler
// of the client and federation APIs. Call it once.
func (s *Server) Routes() http.Handler { return s.routes() }

// Close stops Dendrite and closes its databases.
func (s *Server) Close() error {
	if s.Streams != nil {
		drain(s.Streams, s.Config.Global.JetStream.TopicPrefix)
	}
	s.process.ShutdownDendrite()
	s.process.WaitForComponentsToFinish()
	var errs []error
	for _, db := range s.databases {
		errs = append(errs, db.Close())
	}
	return errors.Join(errs...)
}

// internals returns empty values of the three argument types of
// AddAllPublicRoutes that are under Dendrite's internal/. We cannot import
// them, but the compiler can infer them, and their fields are exported.
func internals[Routers, Connections, Caches any](
	func(*process.ProcessContext, *config.Dendrite, Routers, *Connections, *jetstream.NATSInstance, *Caches, bool),
) (routers Routers, _ *Connections, _ *Caches) {
	return routers, new(Connections), new(Caches)
}

// newRouter sets r up as Dendrite's handlers expect: IDs may hold slashes and
// dots, so paths are matched as they were sent.
func newRouter(r *mux.Router) *mux.Router {
	unrecognized := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Access-Control-Allow-Origin", "*")
			w.Header().Set("Access-Control-Allow-Methods", "GET, POST, PUT, DELETE, OPTIONS")
			w.Header().Set("Access-Control-Allow-Headers", "X-Requested-With, Content-Type, Authorization")
			if r.Method == http.MethodOptions {
				return
			}
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(status)
			_, _ = io.WriteString(w, `{"errcode":"M_UNRECOGNIZED","error":"Unrecognized request"}`)
		}
	}
	r.NotFoundHandler = unrecognized(http.StatusNotFound)
	r.MethodNotAllowedHandler = unrecognized(http.StatusMethodNotAllowed)
	return r.SkipClean(true).UseEncodedPath()
}
