package queue

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/lethe/lethe/matrix"
)

// An ID names a job. A store holds at most one job for each.
//
// A job belongs to the server of its User. A job without a User belongs to every
// server. Work that is for a whole server has the User "@:" and that server's
// name.
type ID struct {
	User matrix.UserID // for whom the work is done
	Room matrix.RoomID // empty unless the work concerns one room
	Kind string        // selects the handler
	Item string        // tells apart jobs that agree in the rest
}

// A State says whether a job will run.
type State string

// The states. A store keeps no job that is Done.
const (
	Pending State = "pending" // running, or waiting to
	GivenUp State = "given-up"
	Done    State = "done"
)

// A Job is one durable piece of work. Stores keep its times to the millisecond
// or better.
type Job struct {
	ID
	State State
	Added time.Time

	// Due is when the job may next be claimed. While the job runs, Due is when
	// its lease expires.
	Due time.Time

	// Early lets the job be claimed before Due when no job is due. Long work is
	// cut into early jobs with Due times far apart, so that the work runs at full
	// speed on an idle server, and gives way to everything else on a busy one.
	Early bool

	Failures int    // consecutive failed attempts
	Reason   string // why the last attempt did not finish the job

	// Data belongs to the handler. It may hold a 3PID: never log or show it.
	Data []byte `json:"-"`

	// Lease is the token of the last claim. A [FullStore] clears it when the
	// attempt ends.
	Lease string `json:"-"`

	// Yield is a hint to Store.PutJobs: if a Pending job with this ID is stored,
	// that job stays as it is. The queue sets the hint, and no store keeps it.
	Yield bool `json:"-"`

	// Release is a hint to Store.SaveJob: the job is left without a lease. If
	// Lease is empty, the call then accepts a stored job that has no lease and
	// the same Added. The queue sets the hint, and no store keeps it.
	Release bool `json:"-"`
}

// A Filter selects the jobs that agree with each of its fields that is set.
type Filter struct {
	User  matrix.UserID
	Room  matrix.RoomID
	Kind  string
	State State

	// Item is a hint to a store; Queue.Jobs always follows it.
	Item string

	// After asks for a page. The jobs then come in an order that depends only on
	// their IDs and on the other fields, and begin after this ID, which need not
	// exist any longer. The zero ID asks for the first page. After is a hint to
	// a store; Queue.Jobs always follows it.
	After *ID
}

// Matches reports whether the filter selects job. It does not look at f.After.
func (f Filter) Matches(job Job) bool {
	return (f.User == "" || f.User == job.User) && (f.Room == "" || f.Room == job.Room) &&
		(f.Kind == "" || f.Kind == job.Kind) && (f.State == "" || f.State == job.State) && (f.Item == "" || f.Item == job.Item)
}

// A Claim asks a store for a job to run.
type Claim struct {
	Kinds []string // what the worker can handle
	Now   time.Time
	Until time.Time // when the lease expires
	Lease string    // unique to this claim

	// Servers is a hint: unless it is empty, the worker wants only jobs whose
	// User.Server() is in the list. The list includes the empty name.
	Servers matrix.ServerNames
}

// ErrLeaseLost says that a job was claimed again, replaced or removed since the
// caller claimed it.
var ErrLeaseLost = errors.New("queue: the lease on the job was lost")

// A Store keeps jobs. Each call is atomic and durable, also between processes.
//
// Some fields of [Job], [Filter] and [Claim] are hints. A store may ignore any of
// them, and the queue makes up for that with further calls; see [FullStore].
type Store interface {
	// PutJobs writes each job over any stored job with the same ID, or removes
	// the stored job if the new state is Done. If two of the jobs have the same
	// ID, the later one counts. A job is stored without a lease.
	PutJobs(ctx context.Context, jobs []Job) error

	// ClaimJob picks a Pending job of one of c.Kinds: the one with the
	// earliest Due not after c.Now, or else the Early one with the earliest
	// Due. It sets Due to c.Until and Lease to c.Lease, clears Early, and
	// returns the result; or it reports that there is no such job.
	ClaimJob(ctx context.Context, c Claim) (Job, bool, error)

	// SaveJob writes a claimed job back, or removes it if its state is Done.
	// It changes nothing and returns ErrLeaseLost unless the stored job has
	// job.Lease, which must not be empty, and which the stored job keeps.
	SaveJob(ctx context.Context, job Job) error

	// Jobs yields the jobs that f selects, in any order. The caller may use
	// the store while it iterates.
	Jobs(ctx context.Context, f Filter) iter.Seq2[Job, error]
}

// A FullStore is a [Store] that follows every hint and can count its jobs. The
// stores in packages memstore and sqlstore are full.
//
// With a store that ignores hints, [Queue.Add] and [Queue.Retry] read before they
// write, so a job that another process claims between the two can run twice.
// [Queue.Stats] and each page of [Queue.Jobs] read every job, and the jobs of
// another server are claimed and handed back.
type FullStore interface {
	Store

	// CountJobs returns one Stats for each server and kind that has a job, in
	// any order and without Attempts. A job's server is its User.Server().
	CountJobs(ctx context.Context) ([]Stats, error)
}
