package lethetest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/lethe/lethe/queue"
)

// TestQueueStore checks that store keeps the contract of [queue.Store]. It
// leaves jobs behind, of kinds that no feature handles. If store is a
// [queue.FullStore], the suite also checks the hints and the counts.
func TestQueueStore(t testing.TB, store queue.Store) {
	t.Helper()
	on := func(check func(line)) func(context.Context) {
		return func(ctx context.Context) { check(line{ctx, store, unique(), moment(0)}) }
	}
	rules := []rule{
		{"a job comes back exactly as it was put, without a lease", on(line.keepsFields)},
		{"every part of an ID tells jobs apart", on(line.keepsIDsApart)},
		{"a job replaces the one with its ID, and of two in one call the later counts", on(line.replaces)},
		{"putting a job that is Done removes it", on(line.removes)},
		{"PutJobs and Jobs take any number of jobs", on(line.takesMany)},
		{"Jobs yields exactly what the filter selects", on(line.filters)},
		{"the store may be used while Jobs iterates", on(line.isReentrant)},
		{"a claim sets Due and Lease, clears Early, and changes nothing else", on(line.claims)},
		{"claims take due jobs, earliest first, and then early ones", on(line.claimsInOrder)},
		{"a claim takes only pending jobs of its kinds", on(line.claimsOnlyItsOwn)},
		{"a leased job is claimed again when its lease expires, and not before", on(line.expiresLeases)},
		{"concurrent claims never take the same job", on(line.claimsOnce)},
		{"SaveJob writes the job back and keeps its lease", on(line.saves)},
		{"a worker that lost its lease gets ErrLeaseLost and changes nothing", on(line.refusesStaleLeases)},
	}
	if _, ok := store.(queue.FullStore); ok {
		rules = append(rules, []rule{
			{"a job with Yield replaces any but a pending one", on(line.yields)},
			{"SaveJob with Release leaves the job without a lease", on(line.releases)},
			{"a claim with Servers takes only their jobs", on(line.claimsForServers)},
			{"Jobs follows Item", on(line.filtersByItem)},
			{"Jobs with After goes on where a page ended", on(line.pages)},
			{"CountJobs agrees with the jobs after every change", on(line.counts)},
		}...)
	}
	run(t, "queue.Store", rules)
}

// A line is the jobs of one kind, which one rule has to itself.
type line struct {
	ctx   context.Context
	store queue.Store
	kind  string
	now   time.Time
}

const leaseTime = time.Minute

func (l line) job(item string, due time.Duration) queue.Job {
	return queue.Job{
		ID:    queue.ID{User: someUser(), Room: someRoom(), Kind: l.kind, Item: item},
		State: queue.Pending, Added: l.now.Add(-time.Hour), Due: l.now.Add(due),
		Failures: 2, Reason: awkward, Data: []byte(item + "\x00\xff" + awkward),
	}
}

func (l line) put(jobs ...queue.Job) { succeed(l.store.PutJobs(l.ctx, jobs)) }

func (l line) holds(want ...queue.Job) { l.selects(queue.Filter{Kind: l.kind}, want...) }

func (l line) selects(f queue.Filter, want ...queue.Job) {
	got := collect(l.store.Jobs(l.ctx, f))
	what := fmt.Sprintf("Jobs(%+v)", f)
	sameSet(what, got, want, func(job queue.Job) string { return printed(job.ID) })
	expect(len(got) == len(want), "%s yields a job twice", what)
}

// claim asks for a job some time from now, and returns the zero Job for none.
func (l line) claim(after time.Duration, otherKinds ...string) queue.Job {
	now := l.now.Add(after)
	job, ok, err := l.store.ClaimJob(l.ctx, queue.Claim{Kinds: append(otherKinds, l.kind), Now: now, Until: now.Add(leaseTime), Lease: unique()})
	if succeed(err); !ok {
		return queue.Job{}
	}
	return job
}

func (l line) claimItem(item string, after time.Duration, otherKinds ...string) queue.Job {
	job := l.claim(after, otherKinds...)
	equal(fmt.Sprintf("the Item claimed %v from now", after), job.Item, item)
	return job
}

func (l line) keepsFields() {
	full, bare := l.job("full", time.Hour), l.job("", 0)
	full.Early, full.State = true, queue.GivenUp
	bare.Room, bare.Failures, bare.Reason, bare.Data = "", 0, "", nil
	leased := full
	leased.Lease = unique()
	l.put(leased, bare)
	l.holds(full, bare)
}

func (l line) keepsIDsApart() {
	jobs := slices.Repeat([]queue.Job{l.job("x", 0)}, 6)
	job := jobs[0]
	jobs[1].User, jobs[2].Room, jobs[3].Room, jobs[4].Item, jobs[5].Kind = twin(job.User), twin(job.Room), "", "X", twin(job.Kind)
	l.put(jobs...)
	l.holds(jobs[:5]...)
}

func (l line) replaces() {
	first := l.job("first", 0)
	first.State, first.Early = queue.GivenUp, true
	second := queue.Job{ID: first.ID, State: queue.Pending, Added: l.now, Due: l.now.Add(time.Hour)}
	l.put(first)
	l.put(second)
	l.holds(second)
	l.put(second, first)
	l.holds(first)
	together(writers, func(int) { l.put(second) })
	l.holds(second)
}

func (l line) removes() {
	job, other := l.job("job", 0), l.job("other", 0)
	done := queue.Job{ID: job.ID, State: queue.Done}
	l.put(job, other)
	for _, jobs := range [][]queue.Job{{done}, {done}, {job, done}} {
		l.put(jobs...)
		l.holds(other)
	}
	l.put(done, job)
	l.holds(job, other)
}

func (l line) many(n int) []queue.Job {
	jobs := make([]queue.Job, n)
	for i := range jobs {
		jobs[i] = l.job(fmt.Sprint(i), 0)
	}
	l.put(jobs...)
	return jobs
}

func (l line) takesMany() {
	l.put()
	jobs := l.many(1200)
	l.holds(jobs...)
	for i := range jobs {
		jobs[i].State = queue.Done
	}
	l.put(jobs...)
	l.holds()
}

func (l line) filters() {
	jobs := slices.Repeat([]queue.Job{l.job("job", 0)}, 6)
	job := jobs[0]
	jobs[1].User, jobs[2].Room, jobs[3].Room, jobs[4].Kind = twin(job.User), twin(job.Room), "", twin(job.Kind)
	jobs[5].Item, jobs[5].State = "given up", queue.GivenUp
	l.put(jobs...)
	for _, f := range []queue.Filter{
		{User: job.User}, {Room: job.Room}, {Kind: job.Kind}, {User: someUser()},
		{User: job.User, Room: job.Room}, {User: job.User, State: queue.GivenUp},
		{User: job.User, Room: job.Room, Kind: job.Kind, State: queue.Pending},
	} {
		l.selects(f, slices.DeleteFunc(slices.Clone(jobs), func(job queue.Job) bool { return !f.Matches(job) })...)
	}
	all := collect(l.store.Jobs(l.ctx, queue.Filter{}))
	for _, job := range jobs {
		expect(slices.ContainsFunc(all, func(j queue.Job) bool { return j.ID == job.ID }), "the empty filter misses %+v", job.ID)
	}
}

func (l line) isReentrant() {
	var cancel context.CancelFunc
	l.ctx, cancel = context.WithTimeout(l.ctx, 30*time.Second)
	defer cancel()
	l.many(3)
	stopEarly(l.store.Jobs(l.ctx, queue.Filter{Kind: l.kind}))
	for job, err := range l.store.Jobs(l.ctx, queue.Filter{Kind: l.kind}) {
		succeed(err)
		l.put(queue.Job{ID: job.ID, State: queue.Done})
	}
	l.holds()
}

func (l line) claims() {
	job := l.job("job", 0)
	job.Early = true
	l.put(job)
	c := queue.Claim{Kinds: []string{l.kind}, Now: l.now, Until: l.now.Add(leaseTime), Lease: unique()}
	got, ok, err := l.store.ClaimJob(l.ctx, c)
	succeed(err)
	expect(ok, "a job that is due exactly now was not claimed")
	job.Due, job.Lease, job.Early = c.Until, c.Lease, false
	equal("the claimed job", got, job)
	l.holds(job)
}

func (l line) claimsInOrder() {
	const ms = time.Millisecond
	otherKind := unique()
	jobs := []queue.Job{
		l.job("5", time.Hour), l.job("3", 0), l.job("1", -2*ms), l.job("4", 2*ms), l.job("2", -ms), l.job("not yet", ms),
	}
	jobs[0].Early, jobs[3].Early, jobs[4].Early, jobs[4].Kind = true, true, true, otherKind
	l.put(jobs...)
	for _, item := range []string{"1", "2", "3", "4", "5", ""} {
		l.claimItem(item, 0, otherKind)
	}
}

func (l line) claimsOnlyItsOwn() {
	givenUp, other := l.job("given up", -time.Hour), l.job("of another kind", -time.Hour)
	givenUp.State, givenUp.Early, other.Kind, other.Early = queue.GivenUp, true, twin(l.kind), true
	l.put(givenUp, other)
	l.claimItem("", 0, unique())
}

func (l line) expiresLeases() {
	l.put(l.job("job", 0))
	l.claimItem("job", 0)
	l.claimItem("", leaseTime-time.Millisecond)
	l.claimItem("job", leaseTime)
}

func (l line) claimsOnce() {
	jobs := l.many(5 * writers)
	claimed := make([][]string, writers+1)
	drain := func(i int) {
		for job := l.claim(0); job.Item != "" && len(claimed[i]) <= len(jobs); job = l.claim(0) {
			claimed[i] = append(claimed[i], job.Item)
		}
	}
	together(writers, drain)
	drain(writers) // a claim may come back empty while others hold locks
	all := slices.Sorted(slices.Values(slices.Concat(claimed...)))
	claims, distinct := len(all), len(slices.Compact(all))
	expect(claims == len(jobs) && distinct == len(jobs), "%d claims took %d of %d jobs", claims, distinct, len(jobs))
}

func (l line) saves() {
	l.put(l.job("job", 0))
	job := l.claimItem("job", 0)
	save := func(want ...queue.Job) {
		succeed(l.store.SaveJob(l.ctx, job))
		l.holds(want...)
	}
	job.Due, job.Failures, job.Reason, job.Data = l.now.Add(time.Hour), 3, "another", []byte("\x00progress")
	save(job)
	save(job) // a write that changes no column still finds its row
	l.claimItem("", time.Hour-time.Millisecond)
	job.State, job.Data = queue.GivenUp, nil
	save(job)
	job.State = queue.Done
	save()
}

func (l line) refusesStaleLeases() {
	refused := func(job queue.Job, since string, want ...queue.Job) {
		for _, job.State = range []queue.State{queue.Pending, queue.GivenUp, queue.Done} {
			job.Data = []byte("stale")
			err := l.store.SaveJob(l.ctx, job)
			expect(errors.Is(err, queue.ErrLeaseLost), "saving as %s a job that was %s returned %v", job.State, since, err)
			l.holds(want...)
		}
	}
	job := l.job("job", 0)
	l.put(job)
	refused(job, "never claimed", job)
	first := l.claimItem("job", 0)
	second := l.claimItem("job", leaseTime)
	refused(first, "claimed again", second)
	l.put(job)
	refused(second, "replaced", job)
	third := l.claimItem("job", 0)
	l.put(queue.Job{ID: job.ID, State: queue.Done})
	refused(third, "removed")
}
