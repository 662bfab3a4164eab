package peers

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/lethe/lethe/adapter/memstore"
	"github.com/lethe/lethe/internal/testing/integration/sqlrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/redaction"
)

// BenchmarkReadPath sets all that the middleware does to a sync of 1 MB, with every
// feature and hiding on and nothing to change, against one scan of that sync.
//
// In "plain" no event has a relation. In "relations" most of each timeline has
// one, and in "orders" each room also holds 100 standing orders on other events,
// so that the store has to look for every parent.
func BenchmarkReadPath(b *testing.B) {
	related := initialSync(megabyte, false)
	plain := bytes.ReplaceAll(related, []byte(`"m.relates_to"`), []byte(`"m.refers__to"`))
	stores := map[string]func(*testing.B) sqlrig.Store{"memory": func(*testing.B) sqlrig.Store { return memstore.New() }}
	for _, d := range sqlrig.Dialects {
		stores[string(d)] = func(b *testing.B) sqlrig.Store { return sqlrig.New(b, d).Store(b) }
	}
	for _, name := range []string{"memory", "sqlite", "postgres"} {
		b.Run(name, func(b *testing.B) {
			b.Run("plain", func(b *testing.B) { overOneScan(b, stores[name](b), plain) })
			b.Run("relations", func(b *testing.B) { overOneScan(b, stores[name](b), related) })
			b.Run("orders", func(b *testing.B) { overOneScan(b, withOrders(b, stores[name](b), related), related) })
		})
	}
}

func withOrders(b *testing.B, store sqlrig.Store, response []byte) sqlrig.Store {
	c := newCorpus()
	for _, match := range regexp.MustCompile(`"(![^"]+)":`).FindAllSubmatch(response, -1) {
		orders := make([]redaction.Order, 100)
		for i := range orders {
			parent := redaction.Parent{ID: matrix.EventID(c.eventID() + "x"), Sender: sqlrig.Alice, Type: "m.room.message"}
			orders[i] = redaction.Order{Room: matrix.RoomID(match[1]), Parent: parent, Requester: sqlrig.Alice, RelTypes: []string{"*"}}
		}
		sqlrig.Check(b, store.SaveOrders(b.Context(), orders))
	}
	return store
}

// A sink is a client that takes a response without copying it.
type sink struct {
	httptest.ResponseRecorder
	written int
}

func (s *sink) Write(p []byte) (int, error) {
	s.written += len(p)
	return len(p), nil
}

func overOneScan(b *testing.B, store sqlrig.Store, response []byte) {
	host := lethetest.NewHost(sqlrig.ServerName)
	cfg := sqlrig.Config(store, host)
	cfg.Redaction.Hide = true
	handler := sqlrig.Lethe(b, cfg).Middleware(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(response) }))
	req := httptest.NewRequest(http.MethodGet, "/_matrix/client/v3/sync?access_token="+host.Login(sqlrig.Bob), nil)
	var ratios []float64
	for b.Loop() {
		var w sink
		start := time.Now()
		handler.ServeHTTP(&w, req)
		ours := time.Since(start)
		valid := gjson.ValidBytes(response)
		scan := time.Since(start) - ours
		if !valid || w.Code != http.StatusOK || w.written != len(response) {
			b.Fatalf("status %d with %d of %d bytes", w.Code, w.written, len(response))
		}
		ratios = append(ratios, float64(ours)/float64(scan))
	}
	slices.Sort(ratios)
	b.ReportMetric(ratios[len(ratios)/2], "path/scan")
}
