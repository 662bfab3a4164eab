package lethetest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// These rules are for a queue.FullStore.

func (l line) yields() {
	waiting, givenUp, fresh := l.job("waiting", time.Hour), l.job("given up", 0), l.job("fresh", time.Hour)
	givenUp.State = queue.GivenUp
	l.put(l.job("running", 0), waiting, givenUp)
	running := l.claimItem("running", 0)
	givenUp.Data = []byte("newer")
	for _, state := range []queue.State{queue.GivenUp, queue.Pending} {
		givenUp.State, fresh.State = state, state
		jobs := []queue.Job{running, waiting, givenUp, fresh}
		for i := range jobs {
			jobs[i].State, jobs[i].Yield = state, true
		}
		jobs[0].Data, jobs[1].Due = nil, l.now
		l.put(jobs...)
		l.holds(running, waiting, givenUp, fresh)
	}
	fresh.Yield, waiting.Data = true, []byte("newer")
	l.put(fresh, waiting)
	fresh.Yield = false
	l.holds(running, waiting, givenUp, fresh)
}

func (l line) releases() {
	save := func(job queue.Job, want error, stored queue.Job) {
		job.Release = true
		err := l.store.SaveJob(l.ctx, job)
		expect(errors.Is(err, want), "saving with the lease %q returned %v, want %v", job.Lease, err, want)
		l.holds(stored)
	}
	unleased := l.job("job", 0)
	l.put(unleased)
	claimed := l.claimItem("job", 0)
	save(unleased, queue.ErrLeaseLost, claimed)
	released := claimed
	released.Lease = ""
	save(claimed, nil, released)
	save(claimed, queue.ErrLeaseLost, released)
	save(unleased, nil, unleased)
	older := unleased
	older.Added = older.Added.Add(-time.Second)
	save(older, queue.ErrLeaseLost, unleased)
}

func (l line) claimsForServers() {
	// Each stranger's name holds, or is held in, one that is asked for.
	users := []matrix.UserID{"@a:xa.example", "@a:a.example:80", "@a:b.example", "@a:A.example", "@a:a.example", "@é:b.example:80", "@:a.example", ""}
	const strangers = 4
	for i, user := range users {
		job := l.job(fmt.Sprint(i), time.Duration(i-len(users))*time.Second)
		job.User, job.Early = user, i%2 == 0
		l.put(job)
	}
	for i := strangers; i <= len(users); i++ {
		job, ok, err := l.store.ClaimJob(l.ctx, queue.Claim{
			Kinds: []string{l.kind}, Now: l.now, Until: l.now.Add(leaseTime), Lease: unique(),
			Servers: matrix.ServerNames{"", "a.example", "b.example:80"},
		})
		succeed(err)
		expect(ok == (i < len(users)) && (!ok || job.User == users[i]), "claim %d took the job of %q: %v", i-strangers+1, job.User, ok)
	}
}

func (l line) filtersByItem() {
	jobs := slices.Repeat([]queue.Job{l.job("x", 0)}, 3)
	job := jobs[0]
	jobs[1].Item, jobs[2].Room, jobs[2].State = "X", twin(job.Room), queue.GivenUp
	l.put(jobs...)
	l.selects(queue.Filter{Kind: l.kind, Item: "x"}, job, jobs[2])
	l.selects(queue.Filter{Kind: l.kind, Item: "x", State: queue.Pending}, job)
	l.selects(queue.Filter{User: job.User, Room: job.Room, Kind: l.kind, Item: "x"}, job)
}

func (l line) pages() {
	const size = 5
	some := l.job("", 0)
	var jobs []queue.Job
	for i := range 24 {
		job := l.job(fmt.Sprint(i/4), -time.Duration(i)*time.Second)
		job.User = []matrix.UserID{some.User, twin(some.User)}[i%2]
		job.Room = []matrix.RoomID{some.Room, ""}[i/2%2]
		jobs = append(jobs, job)
	}
	for _, f := range []queue.Filter{
		{Kind: l.kind}, {User: some.User}, {User: some.User, State: queue.Pending}, {Room: some.Room, State: queue.Pending},
		{User: some.User, Room: some.Room, Kind: l.kind, State: queue.Pending},
	} {
		l.put(jobs...)
		want := slices.DeleteFunc(slices.Clone(jobs), func(job queue.Job) bool { return !f.Matches(job) })
		var got []queue.Job
		for f.After = new(queue.ID); len(got) <= len(want); {
			page := collect(l.store.Jobs(l.ctx, f))
			if page = page[:min(size, len(page))]; len(page) == 0 {
				break
			}
			got, f.After = append(got, page...), &page[len(page)-1].ID
			l.put(queue.Job{ID: *f.After, State: queue.Done})
		}
		what := fmt.Sprintf("the pages of Jobs(%+v)", f)
		sameSet(what, got, want, func(job queue.Job) string { return printed(job.ID) })
		expect(len(got) == len(want), "%s hold a job twice", what)
	}
}

func (l line) counts() {
	agree := func(after string) {
		byServer := map[matrix.ServerName]queue.Stats{}
		for _, job := range collect(l.store.Jobs(l.ctx, queue.Filter{Kind: l.kind})) {
			c := byServer[job.User.Server()]
			if c.Server, c.Kind = job.User.Server(), l.kind; job.State == queue.GivenUp {
				c.GivenUp++
			} else if c.Pending++; c.Pending == 1 || job.Added.Before(c.Oldest) {
				c.Oldest = job.Added
			}
			byServer[c.Server] = c
		}
		got, err := l.store.(queue.FullStore).CountJobs(l.ctx)
		succeed(err)
		got = slices.DeleteFunc(got, func(c queue.Stats) bool { return c.Kind != l.kind })
		sameSet("the counts after "+after, got, slices.Collect(maps.Values(byServer)), func(c queue.Stats) string { return string(c.Server) })
	}
	var jobs []queue.Job
	for i := range 12 {
		job := l.job(fmt.Sprint(i), time.Duration(i-12)*time.Second)
		job.User = []matrix.UserID{"", "@a:a.example", "@b:a.example", "@a:a.example:80"}[i%4]
		job.Added = job.Added.Add(time.Duration(i) * time.Second)
		jobs = append(jobs, job)
	}
	together(writers, func(int) { l.put(jobs...) })
	agree("putting jobs")
	for _, state := range []queue.State{queue.Pending, queue.GivenUp, queue.Done} {
		job := l.claim(0)
		job.State = state
		succeed(l.store.SaveJob(l.ctx, job))
		agree("saving a job as " + string(state))
	}
	for _, state := range []queue.State{queue.GivenUp, queue.Pending, queue.Done, queue.Done} {
		for i := range jobs {
			jobs[i].State = state
		}
		l.put(jobs...)
		agree("putting jobs as " + string(state))
	}
}
