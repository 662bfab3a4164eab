package memstore

import (
	"bytes"
	"cmp"
	"container/heap"
	"context"
	"iter"
	"slices"

	"github.com/lethe/lethe/internal/seq"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

type jobs struct {
	byUser  map[matrix.UserID]map[matrix.RoomID]map[queue.ID]*entry
	lines   map[line]*jobHeap // the pending jobs
	tallies map[group]*tally
	writes  int64
}

// A group is the jobs that are counted together.
type group struct {
	server matrix.ServerName
	kind   string
}

func groupOf(job queue.Job) group { return group{job.User.Server(), job.Kind} }

type tally struct {
	pending jobHeap // by age
	givenUp int64
}

// A line is a set of jobs among which a claim wants only the earliest.
type line struct {
	group
	early bool
}

type entry struct {
	queue.Job
	written int64  // breaks ties, so that a run can be repeated exactly
	index   [2]int // in its heap of each order
}

func (e *entry) job() queue.Job {
	job := e.Job
	job.Data = bytes.Clone(job.Data)
	return job
}

func compare(a, b *entry) int { return cmp.Or(a.Due.Compare(b.Due), cmp.Compare(a.written, b.written)) }

func (j *jobs) find(id queue.ID) *entry { return j.byUser[id.User][id.Room][id] }

func (j *jobs) write(job queue.Job) {
	if old := j.find(job.ID); old != nil {
		j.remove(old)
	}
	if job.State == queue.Done {
		return
	}
	j.writes++
	job.Data, job.Yield, job.Release = bytes.Clone(job.Data), false, false
	e := &entry{Job: job, written: j.writes}
	inner(inner(j.byUser, job.User), job.Room)[job.ID] = e
	l := line{groupOf(job), job.Early}
	if j.tallies[l.group] == nil {
		j.tallies[l.group] = &tally{pending: jobHeap{order: byAge}}
	}
	if job.State != queue.Pending {
		j.tallies[l.group].givenUp++
		return
	}
	if j.lines[l] == nil {
		j.lines[l] = &jobHeap{order: byDue}
	}
	heap.Push(j.lines[l], e)
	heap.Push(&j.tallies[l.group].pending, e)
}

func (j *jobs) remove(e *entry) {
	if g := groupOf(e.Job); e.State == queue.Pending {
		heap.Remove(j.lines[line{g, e.Early}], e.index[byDue])
		heap.Remove(&j.tallies[g].pending, e.index[byAge])
	} else {
		j.tallies[g].givenUp--
	}
	rooms := j.byUser[e.User]
	if delete(rooms[e.Room], e.ID); len(rooms[e.Room]) == 0 {
		delete(rooms, e.Room)
	}
	if len(rooms) == 0 {
		delete(j.byUser, e.User)
	}
}

// PutJobs implements [queue.Store].
func (s *Store) PutJobs(ctx context.Context, jobs []queue.Job) error {
	return s.do(ctx, func() {
		last := make(map[queue.ID]int, len(jobs))
		for i, job := range jobs {
			last[job.ID] = i
		}
		for i, job := range jobs {
			if old := s.jobs.find(job.ID); i != last[job.ID] || job.Yield && old != nil && old.State == queue.Pending {
				continue
			}
			job.Lease = ""
			s.jobs.write(job)
		}
	})
}

// ClaimJob implements [queue.Store].
func (s *Store) ClaimJob(ctx context.Context, c queue.Claim) (job queue.Job, ok bool, err error) {
	err = s.do(ctx, func() {
		// A job that is due is earlier than any that is merely early.
		var best *entry
		for l, h := range s.jobs.lines {
			if h.Len() == 0 || !slices.Contains(c.Kinds, l.kind) || len(c.Servers) > 0 && !c.Servers.Has(l.server) {
				continue
			}
			if first := h.entries[0]; (l.early || !first.Due.After(c.Now)) && (best == nil || compare(first, best) < 0) {
				best = first
			}
		}
		if ok = best != nil; ok {
			job = best.job()
			job.Due, job.Lease, job.Early = c.Until, c.Lease, false
			s.jobs.write(job)
		}
	})
	return job, ok, err
}

// SaveJob implements [queue.Store].
func (s *Store) SaveJob(ctx context.Context, job queue.Job) error {
	lost := queue.ErrLeaseLost
	err := s.do(ctx, func() {
		stored := s.jobs.find(job.ID)
		if stored == nil || stored.Lease != job.Lease || job.Lease == "" && (!job.Release || !stored.Added.Equal(job.Added)) {
			return
		}
		if job.Release {
			job.Lease = ""
		}
		s.jobs.write(job)
		lost = nil
	})
	return cmp.Or(err, lost)
}

// Jobs implements [queue.Store].
func (s *Store) Jobs(ctx context.Context, f queue.Filter) iter.Seq2[queue.Job, error] {
	return seq.Load(func() (found []queue.Job, err error) {
		var entries []*entry
		err = s.do(ctx, func() {
			for rooms := range narrow(s.jobs.byUser, f.User) {
				for inRoom := range narrow(rooms, f.Room) {
					for _, e := range inRoom {
						if f.Matches(e.Job) && (f.After == nil || compareIDs(e.ID, *f.After) > 0) {
							entries = append(entries, e)
						}
					}
				}
			}
		})
		if f.After == nil {
			slices.SortFunc(entries, compare)
		} else {
			slices.SortFunc(entries, func(a, b *entry) int { return compareIDs(a.ID, b.ID) })
		}
		for _, e := range entries {
			found = append(found, e.job()) // an entry's Job is never changed, only replaced
		}
		return found, err
	})
}

func compareIDs(a, b queue.ID) int {
	return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Room, b.Room), cmp.Compare(a.Item, b.Item))
}

// CountJobs implements [queue.FullStore].
func (s *Store) CountJobs(ctx context.Context) (counts []queue.Stats, err error) {
	err = s.do(ctx, func() {
		for g, t := range s.jobs.tallies {
			c := queue.Stats{Server: g.server, Kind: g.kind, Pending: int64(t.pending.Len()), GivenUp: t.givenUp}
			if c.Pending > 0 {
				c.Oldest = t.pending.entries[0].Added
			}
			if c.Pending+c.GivenUp > 0 {
				counts = append(counts, c)
			}
		}
	})
	return counts, err
}

// narrow yields the value at key, or all values if key is empty.
func narrow[K ~string, V any](m map[K]V, key K) iter.Seq[V] {
	return func(yield func(V) bool) {
		if key != "" {
			yield(m[key])
			return
		}
		for _, v := range m {
			if !yield(v) {
				return
			}
		}
	}
}

// The orders of a heap.
const (
	byDue = iota
	byAge
)

type jobHeap struct {
	order   int
	entries []*entry
}

func (h *jobHeap) Len() int { return len(h.entries) }

func (h *jobHeap) Less(i, j int) bool {
	if h.order == byAge {
		return h.entries[i].Added.Before(h.entries[j].Added)
	}
	return compare(h.entries[i], h.entries[j]) < 0
}

func (h *jobHeap) Swap(i, j int) {
	s := h.entries
	s[i], s[j] = s[j], s[i]
	s[i].index[h.order], s[j].index[h.order] = i, j
}

func (h *jobHeap) Push(x any) {
	e := x.(*entry)
	e.index[h.order] = len(h.entries)
	h.entries = append(h.entries, e)
}

func (h *jobHeap) Pop() any {
	s := h.entries
	last := s[len(s)-1]
	s[len(s)-1], h.entries = nil, s[:len(s)-1]
	return last
}
