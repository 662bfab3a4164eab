package adminapi

import (
	"context"
	"log/slog"

	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

// A jobView is a job without its data, which may hold a 3PID.
type jobView struct {
	ID       string        `json:"id"`
	Kind     string        `json:"kind"`
	User     matrix.UserID `json:"user_id,omitempty"`
	Room     matrix.RoomID `json:"room_id,omitempty"`
	State    queue.State   `json:"state"`
	Added    int64         `json:"added_ts"`
	Due      int64         `json:"due_ts,omitempty"`
	Failures int           `json:"failures"`
	Reason   string        `json:"reason,omitempty"`
}

func viewJob(job queue.Job) jobView {
	v := jobView{
		ID: pack(string(job.User), string(job.Room), job.Kind, job.Item), Kind: job.Kind, User: job.User, Room: job.Room,
		State: job.State, Added: millis(job.Added), Failures: job.Failures, Reason: job.Reason,
	}
	if job.State == queue.Pending {
		v.Due = millis(job.Due)
	}
	return v
}

func parseJobID(word string) (queue.ID, bool) {
	parts, ok := unpack(word, 4)
	if !ok {
		return queue.ID{}, false
	}
	return queue.ID{User: matrix.UserID(parts[0]), Room: matrix.RoomID(parts[1]), Kind: parts[2], Item: parts[3]}, parts[2] != ""
}

func jobFilter(q query) (queue.Filter, error) {
	f := queue.Filter{
		User: matrix.UserID(q.Get("user")), Room: matrix.RoomID(q.Get("room")), Kind: q.Get("kind"), State: queue.State(q.Get("state")),
	}
	after, ok := parseJobID(q.from)
	f.After = &after
	switch {
	case q.from != "" && !ok:
		return f, errFrom
	case f.State != "" && f.State != queue.Pending && f.State != queue.GivenUp:
		return f, invalid("state must be %s or %s", queue.Pending, queue.GivenUp)
	case f.User != "" && f.User.Validate() != nil:
		return f, f.User.Validate()
	case f.Room != "":
		return f, f.Room.Validate()
	}
	return f, nil
}

func (a *API) jobs(c *call) (p page[jobView], err error) {
	q, err := parseQuery(c.URL.RawQuery)
	if err != nil {
		return p, err
	}
	f, err := jobFilter(q)
	if err != nil {
		return p, err
	}
	p.Chunk = []jobView{}
	for job, err := range a.cfg.Queue.Jobs(c.Context(), f) {
		if err != nil {
			return p, err
		}
		if len(p.Chunk) == q.limit {
			p.NextBatch = p.Chunk[q.limit-1].ID
			break
		}
		p.Chunk = append(p.Chunk, viewJob(job))
	}
	return p, nil
}

type kindView struct {
	Kind    string `json:"kind"`
	Pending int64  `json:"pending"`
	GivenUp int64  `json:"given_up"`
	Oldest  int64  `json:"oldest_ts,omitempty"`
}

type jobCounts struct {
	Kinds []kindView `json:"kinds"`
}

func (a *API) jobCounts(c *call) (jobCounts, error) {
	stats, err := a.cfg.Queue.Stats(c.Context())
	return jobCounts{views(stats, func(s queue.Stats) kindView { return kindView{s.Kind, s.Pending, s.GivenUp, millis(s.Oldest)} })}, err
}

// onJob makes the route for something that is done to one job.
func onJob(do func(context.Context, queue.ID) (found bool, err error)) func(*call) (struct{}, error) {
	return func(c *call) (none struct{}, err error) {
		id, found := parseJobID(c.arg)
		if found {
			c.log(slog.String("kind", id.Kind), slog.String("user", string(id.User)), slog.String("room", string(id.Room)))
			found, err = do(c.Context(), id)
		}
		if err == nil && !found {
			err = matrix.Errorf(404, "M_NOT_FOUND", "there is no such job; it may have finished")
		}
		return none, err
	}
}
