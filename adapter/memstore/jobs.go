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
	byUser map[matrix.UserID]map[matrix.RoomID]map[queue.ID]*entry
	lines  map[line]*jobHeap // the pending jobs
	writes int64
}

// A line is a set of jobs among which a claim wants only the earliest.
type line struct {
	kind  string
	early bool
}

type entry struct {
	queue.Job
	written int64 // breaks ties, so that a run can be repeated exactly
	index   int   // in its heap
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
	job.Data = bytes.Clone(job.Data)
	e := &entry{Job: job, written: j.writes}
	inner(inner(j.byUser, job.User), job.Room)[job.ID] = e
	if l := (line{job.Kind, job.Early}); job.State == queue.Pending {
		if j.lines[l] == nil {
			j.lines[l] = new(jobHeap)
		}
		heap.Push(j.lines[l], e)
	}
}

func (j *jobs) remove(e *entry) {
	if e.State == queue.Pending {
		heap.Remove(j.lines[line{e.Kind, e.Early}], e.index)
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
		for _, job := range jobs {
			if old := s.jobs.find(job.ID); job.Yield && old != nil && old.State == queue.Pending {
				continue
			}
			job.Lease, job.Yield = "", false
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
			if len(*h) == 0 || !slices.Contains(c.Kinds, l.kind) {
				continue
			}
			if first := (*h)[0]; (l.early || !first.Due.After(c.Now)) && (best == nil || compare(first, best) < 0) {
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
		if stored := s.jobs.find(job.ID); stored != nil && stored.Lease == job.Lease && job.Lease != "" {
			s.jobs.write(job)
			lost = nil
		}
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
						if f.Matches(e.Job) {
							entries = append(entries, e)
						}
					}
				}
			}
		})
		slices.SortFunc(entries, compare)
		for _, e := range entries {
			found = append(found, e.job()) // an entry's Job is never changed, only replaced
		}
		return found, err
	})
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

type jobHeap []*entry

func (h *jobHeap) Len() int           { return len(*h) }
func (h *jobHeap) Less(i, j int) bool { return compare((*h)[i], (*h)[j]) < 0 }

func (h *jobHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *jobHeap) Push(x any) {
	e := x.(*entry)
	e.index = len(*h)
	*h = append(*h, e)
}

func (h *jobHeap) Pop() any {
	s := *h
	last := s[len(s)-1]
	s[len(s)-1], *h = nil, s[:len(s)-1]
	return last
}
