package scale

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/matrix"
)

// BenchmarkHiding sets the time until no child can be read with 100,000 children
// against that with 100. That is the time from the request until a client has been
// served a page of copies, while the workers list the children and queue them.
func BenchmarkHiding(b *testing.B) {
	const rounds = 15
	for _, dialect := range sqlrig.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			var small, large []time.Duration
			for range rounds {
				small = append(small, hide(b, sqlrig.New(b, dialect), 100))
				large = append(large, hide(b, sqlrig.New(b, dialect), 100_000))
			}
			b.ReportMetric(median(large), "ns/op")
			b.ReportMetric(median(large)/median(small), "large/small")
		})
	}
}

func TestEveryChildIsHiddenBeforeAnyIsRedacted(t *testing.T) {
	sqlrig.Each(t, func(t *testing.T, d sqlrig.Database) { hide(t, d, 3*page) })
}

// page is how many children a client reads at once.
const page = 100

// A stuckThread never gets a child redacted, so only hiding can empty one.
type stuckThread struct{ *thread }

func (h stuckThread) Send(ctx context.Context, batch []matrix.Outgoing) ([]matrix.Sent, error) {
	if bytes.Contains(batch[0].Content, []byte(h.redact.Target)) {
		return h.Host.Send(ctx, batch)
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

// ServeHTTP serves the page of children that begins with the one in "from".
func (h stuckThread) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	from, _ := number(r.FormValue("from"))
	events := make([]string, page)
	for i := range events {
		events[i] = fmt.Sprintf(`{"event_id":%q,"room_id":%q,"sender":%q,"type":%q,"content":%s}`,
			eventID(from+i), h.reply.Room, h.reply.Sender, h.reply.Type, h.reply.Content)
	}
	_, _ = fmt.Fprintf(w, `{"chunk":[%s]}`, strings.Join(events, ","))
}

// hide returns the time until the last page is served as copies. It then checks
// that all the others are too.
func hide(tb testing.TB, d sqlrig.Database, children int) time.Duration {
	h, db := stuckThread{newThread(children).(*thread)}, d.Pool(tb)
	defer db.SetMaxIdleConns(0) // or the rounds would use up PostgreSQL's connections
	cfg := sqlrig.Config(d.StoreOn(tb, db), h)
	cfg.Redaction.Hide = true
	l := sqlrig.Lethe(tb, cfg)
	handler, token := l.Middleware(h), h.Login(sqlrig.Alice)
	request := func(method, path, body string) []byte {
		r := httptest.NewRequestWithContext(tb.Context(), method, "/_matrix/client/v3/rooms/"+string(h.reply.Room)+path, strings.NewReader(body))
		r.Header.Set("Authorization", "Bearer "+token)
		response := httptest.NewRecorder()
		if handler.ServeHTTP(response, r); response.Code != http.StatusOK {
			tb.Fatalf("%s %s: %d %s", method, path, response.Code, response.Body)
		}
		return response.Body.Bytes()
	}
	read := func(from, want int) {
		body := request(http.MethodGet, "/messages?from="+string(eventID(from)), "")
		if readable, served := bytes.Count(body, []byte("a reply")), bytes.Count(body, []byte(h.reply.Sender)); readable != want || served != page {
			tb.Fatalf("from child %d on, %d are served and %d can be read; want %d and %d", from, served, readable, page, want)
		}
	}
	ctx, stop := context.WithCancel(tb.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	workers.Go(func() { l.Run(ctx) })
	runtime.GC()
	read(children-page, page)

	start := time.Now()
	request(http.MethodPut, "/redact/"+string(h.redact.Target)+"/txn", `{"with_rel_types":["m.thread"]}`)
	read(children-page, 0)
	took := time.Since(start)

	for from := 0; from < children; from += page {
		read(from, 0)
	}
	return took
}
