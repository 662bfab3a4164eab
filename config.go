package lethe

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"

	"github.com/lethe/lethe/accountdata"
	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/adapter/sqlstore"
	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/membership"
	"github.com/lethe/lethe/membership/deactivation"
	"github.com/lethe/lethe/queue"
	"github.com/lethe/lethe/redaction"
	"github.com/lethe/lethe/redaction/erasure"
)

// A Store keeps lethe's own bookkeeping. Packages adapter/sqlstore and
// adapter/memstore each implement it. This interface never gains a method: a
// feature that needs more asks for an optional one.
type Store interface {
	redaction.Store
	membership.Store
	erasure.Store
	deactivation.Store
	queue.Store
}

// Config turns on each feature whose field is not nil.
//
// In the nested configurations, set the host's adapters and any options. [New]
// fills in these fields where they are left empty: the server names, the stores,
// the queue, the logger, and the services that one feature needs of another.
type Config struct {
	ServerName matrix.ServerName // required; what follows the colon in local user IDs
	Store      Store             // required for every feature but AccountData
	Logger     *slog.Logger      // optional

	// OtherServerNames lists any further names under which the host has users.
	// Background work for a user of any other name is left in the store.
	OtherServerNames matrix.ServerNames

	// AccountData needs its own Store field set, to the store that the host's sync
	// reads.
	AccountData *accountdata.Config

	Redaction  *redaction.Config
	Membership *membership.Config
	Erasure    *erasure.Config

	// Deactivation needs Membership and Erasure too, or else the host's own
	// Forgetter and Eraser.
	Deactivation *deactivation.Config

	// HTTP configures [Lethe.Middleware], and needs its Auth set. A host that
	// mounts no middleware leaves all of it empty.
	HTTP clientapi.Config

	// Admin, even if it is empty, makes [Lethe.Middleware] answer the routes of
	// package adminapi too. Its Auth and Limits default to those of HTTP.
	Admin *adminapi.Config

	Queue queue.Config
}

// New wires the features that cfg turns on, and changes nothing that cfg points
// to. It starts nothing. Its error names what is missing.
func New(cfg Config) (*Lethe, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	var jobs *queue.Config
	if cfg.Store != nil || cfg.Queue.Store != nil {
		jobs = &cfg.Queue
	}
	var routes *clientapi.Config
	if !reflect.ValueOf(cfg.HTTP).IsZero() || cfg.Admin != nil {
		routes = &cfg.HTTP
	}
	var l Lethe
	err := start(&l.Queue, queue.New, "Queue", jobs, func(c *queue.Config) {
		cfg.fillNames(&c.ServerName, &c.OtherServerNames)
		fill(&c.Store, queue.Store(cfg.Store))
		fill(&c.Logger, cfg.Logger)
	})
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		start(&l.AccountData, accountdata.New, "AccountData", cfg.AccountData, func(*accountdata.Config) {}),
		start(&l.Redaction, redaction.New, "Redaction", cfg.Redaction, func(c *redaction.Config) {
			cfg.fillNames(&c.ServerName, &c.OtherServerNames)
			fill(&c.Store, redaction.Store(cfg.Store))
			fill(&c.Queue, l.Queue)
			fill(&c.Logger, cfg.Logger)
		}),
		start(&l.Membership, membership.New, "Membership", cfg.Membership, func(c *membership.Config) {
			l.fillMembership(c, cfg)
		}),
		start(&l.Erasure, erasure.New, "Erasure", cfg.Erasure, func(c *erasure.Config) {
			if fill(&c.ServerName, cfg.ServerName); c.OtherServerNames == nil {
				c.OtherServerNames = cfg.OtherServerNames
			}
			fill(&c.Store, erasure.Store(cfg.Store))
		}),
		start(&l.Deactivation, deactivation.New, "Deactivation", cfg.Deactivation, func(c *deactivation.Config) {
			l.fillDeactivation(c, cfg)
		}),
		start(&l.api, clientapi.New, "HTTP", routes, func(c *clientapi.Config) {
			fill(&c.Lookup, cfg.lookup())
			fill(&c.AccountData, l.AccountData)
			fill(&c.Redaction, l.Redaction)
			fill(&c.Membership, l.Membership)
			fill(&c.Erasure, l.Erasure)
			fill(&c.Deactivation, l.Deactivation)
			fill(&c.Logger, cfg.Logger)
		}),
	)
	if err != nil {
		return nil, err
	}
	if err := start(&l.admin, adminapi.New, "Admin", cfg.Admin, func(c *adminapi.Config) { l.fillAdmin(c, cfg) }); err != nil {
		return nil, err
	}
	return &l, nil
}

func (l *Lethe) fillAdmin(c *adminapi.Config, cfg Config) {
	cfg.fillNames(&c.ServerName, &c.OtherServerNames)
	fill(&c.Auth, cfg.HTTP.Auth)
	fill(&c.Limits, cfg.HTTP.Limits)
	fill(&c.Queue, l.Queue)
	fill(&c.Redaction, l.Redaction)
	fill(&c.Membership, l.Membership)
	fill(&c.Deactivation, l.Deactivation)
	fill(&c.Logger, cfg.Logger)
}

// check finds the mistakes that no single feature's constructor can see.
func (cfg Config) check() error {
	bookkeeping := cfg.Redaction != nil || cfg.Membership != nil || cfg.Erasure != nil || cfg.Deactivation != nil
	if err := (need.Fields{"ServerName": cfg.ServerName != "", "Store": cfg.Store != nil || !bookkeeping}).Check("lethe"); err != nil {
		return err
	}
	if cfg.ServerName.Validate() != nil {
		return errors.New("lethe: Config.ServerName must be a host name or an IP address, with an optional port")
	}
	for _, name := range cfg.OtherServerNames {
		if name.Validate() != nil {
			return fmt.Errorf("lethe: %q in Config.OtherServerNames must be a host name or an IP address, with an optional port", name)
		}
	}
	var erasing, forgetting error
	if d := cfg.Deactivation; d != nil && cfg.Erasure == nil && d.Eraser == nil {
		erasing = errors.New("lethe: Config.Deactivation needs Config.Erasure, or an Eraser of the host's own")
	}
	if d := cfg.Deactivation; d != nil && cfg.Membership == nil && d.Forgetter == nil {
		forgetting = errors.New("lethe: Config.Deactivation needs Config.Membership, or a Forgetter of the host's own")
	}
	return errors.Join(erasing, forgetting)
}

// lookup returns the store if one look-up there can answer for every feature. A
// type that embeds an *sqlstore.Store will not do, since the look-up would go
// around the methods that it overrides.
func (cfg Config) lookup() clientapi.Lookup {
	store, ok := cfg.Store.(*sqlstore.Store)
	apart := cfg.Redaction != nil && cfg.Redaction.Store != nil || cfg.HTTP.Redaction != nil ||
		cfg.Membership != nil && cfg.Membership.Store != nil || cfg.HTTP.Membership != nil ||
		cfg.Erasure != nil && cfg.Erasure.Store != nil || cfg.HTTP.Erasure != nil
	if !ok || apart {
		return nil
	}
	return store
}

func (cfg Config) fillNames(name *matrix.ServerName, others *matrix.ServerNames) {
	if fill(name, cfg.ServerName); *others == nil {
		*others = cfg.OtherServerNames
	}
}

// start builds a service from a completed copy of its configuration, if it has
// one. A missing field is named as the host wrote it, within Config's field.
func start[C, S any](service **S, build func(C) (*S, error), field string, cfg *C, complete func(*C)) (err error) {
	if cfg != nil {
		c := *cfg
		complete(&c)
		*service, err = build(c)
	}
	if missing, ok := errors.AsType[*need.Missing](err); ok {
		return &need.Missing{Package: "lethe", In: "Config." + field, Names: missing.Names}
	}
	return err
}

func fill[T comparable](field *T, value T) {
	var zero T
	if *field == zero {
		*field = value
	}
}
