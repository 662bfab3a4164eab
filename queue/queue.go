// Package queue runs the work that follows a response: durably, fairly, and
// shared between processes.
//
// A host calls [Queue.Run], or [Queue.Step] from a scheduler of its own. An
// operator reads [Queue.Stats] and [Queue.Jobs], and calls [Queue.Retry] or
// [Queue.Discard]. The features of lethe register their handlers and add their
// jobs themselves.
//
// A job runs at least once. Its worker holds a lease and renews it; when a
// worker dies, the lease expires and another takes over. Processes that share
// a store need clocks that agree to well within [Config.Lease].
package queue

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lethe/lethe/internal/need"
	"github.com/lethe/lethe/matrix"
)

// Config configures a [Queue]. A number that is not positive takes its default.
type Config struct {
	Store Store // required

	// ServerName and OtherServerNames say whose jobs are this queue's; see [ID].
	// The queue does not run, list, count or remove any other job, and replaces
	// one only if it was given up. With no ServerName, every job in the store is
	// the queue's.
	ServerName       matrix.ServerName
	OtherServerNames matrix.ServerNames

	Workers int           // jobs that Run works on at once; default 4
	Poll    time.Duration // how often Run looks for other processes' jobs; default 1 s
	Lease   time.Duration // how long a dead worker keeps its job; default 15 s
	Timeout time.Duration // the longest that one attempt may take; default 5 min

	// A failed job waits MinBackoff, then twice as long each time up to
	// MaxBackoff, less up to half as jitter. After MaxFailures in a row it is
	// given up. The defaults, 1 s, 1 h and 40, keep trying for about a day.
	MinBackoff  time.Duration
	MaxBackoff  time.Duration
	MaxFailures int

	// Observe, if set, is told of each attempt, and of each job that is added
	// as given up. Workers call it concurrently; it must not block.
	Observe func(Report)

	Logger *slog.Logger // optional
}

// A Report tells an observer what became of a job.
type Report struct {
	ID
	State    State         // Pending if the job will run again
	Err      error         // nil unless the attempt failed
	Duration time.Duration // how long the attempt took
}

// A Handler makes one attempt at a job, and must be idempotent. It returns nil
// when the job is done, and the result of [Postpone] to be run again later. An
// error that matches matrix.ErrPermanent gives the job up; any other is retried
// with back-off. A handler may replace job.Data to keep its progress.
type Handler func(ctx context.Context, job *Job) error

// Postpone returns the error with which a [Handler] asks to run again after d,
// without having failed. The reason is for operators.
func Postpone(d time.Duration, reason string) error { return &postponed{d, reason} }

type postponed struct {
	delay  time.Duration
	reason string
}

func (p *postponed) Error() string { return p.reason }

// A Queue runs the jobs in a [Store]. It is safe for concurrent use.
type Queue struct {
	cfg     Config
	full    FullStore          // nil unless cfg.Store is one
	servers matrix.ServerNames // as in Claim
	wake    chan struct{}
	warned  atomic.Bool // of another server's jobs

	mu       sync.Mutex
	handlers map[string]Handler
	attempts map[string]*Stats // for each kind with a handler
	running  map[ID]time.Time  // when each attempt under way times out
	soonest  time.Time         // the earliest Due written since Run last looked
}

// New returns a queue. Nothing runs until Run or Step is called.
func New(cfg Config) (*Queue, error) {
	if err := (need.Fields{"Store": cfg.Store != nil}).Check("queue"); err != nil {
		return nil, err
	}
	if cfg.ServerName == "" && len(cfg.OtherServerNames) > 0 {
		return nil, errors.New("queue: Config.OtherServerNames needs Config.ServerName")
	}
	cfg.Workers = need.Positive(cfg.Workers, 4)
	cfg.Poll = need.Positive(cfg.Poll, time.Second)
	cfg.Lease = max(need.Positive(cfg.Lease, 15*time.Second), time.Millisecond)
	cfg.Timeout = need.Positive(cfg.Timeout, 5*time.Minute)
	cfg.MinBackoff = need.Positive(cfg.MinBackoff, time.Second)
	cfg.MaxBackoff = need.Positive(cfg.MaxBackoff, time.Hour)
	cfg.MaxFailures = need.Positive(cfg.MaxFailures, 40)
	cfg.Logger = need.Logger(cfg.Logger)
	q := &Queue{
		cfg: cfg, wake: make(chan struct{}, 1),
		handlers: map[string]Handler{}, attempts: map[string]*Stats{}, running: map[ID]time.Time{},
	}
	q.full, _ = cfg.Store.(FullStore)
	if cfg.ServerName != "" {
		q.servers = append(matrix.ServerNames{"", cfg.ServerName}, cfg.OtherServerNames...)
	}
	return q, nil
}

// Handle makes h the handler for a kind of job. A queue claims only the kinds
// that it has handlers for.
func (q *Queue) Handle(kind string, h Handler) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.handlers[kind] = h; q.attempts[kind] == nil {
		q.attempts[kind] = &Stats{Kind: kind}
	}
}

func (q *Queue) kinds() []string {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Sorted(maps.Keys(q.handlers))
}
