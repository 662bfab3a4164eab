package peers

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/common/expfmt"

	"github.com/lethe/lethe/adapter/adminapi"
	"github.com/lethe/lethe/internal/testing/memrig"
	"github.com/lethe/lethe/lethetest"
	"github.com/lethe/lethe/matrix"
	"github.com/lethe/lethe/queue"
)

func TestPrometheusReadsTheMetrics(t *testing.T) {
	memrig.Run(t, func(t *testing.T, r *memrig.Rig) {
		r.Config.Admin = &adminapi.Config{}
		r.Restart()
		r.Host.SetAccount(memrig.Alice, lethetest.Account{Admin: true})

		const kind = "a \"host's\" own\\n\nkind, é}"
		outcomes := []error{nil, errors.New("down"), errors.New("down"), matrix.ErrPermanent, queue.Postpone(time.Hour, "later")}
		r.Queue.Handle(kind, func(_ context.Context, job *queue.Job) error { return outcomes[job.Data[0]] })
		for i := range outcomes {
			r.Must(r.Queue.Put(t.Context(), queue.Job{ID: queue.ID{Kind: kind, Item: fmt.Sprint(i)}, Data: []byte{byte(i)}}))
		}
		r.Drain()
		time.Sleep(90*time.Second + 500*time.Millisecond)

		scrape := r.Serve(memrig.Request(r.Host.Login(memrig.Alice), "GET", "/_lethe/admin/v1/metrics", "")).OK()
		if format := expfmt.ResponseFormat(scrape.Header()); format.FormatType() != expfmt.TypeTextPlain {
			t.Errorf("Prometheus takes %q for %q", scrape.Header().Get("Content-Type"), format)
		}
		families, err := new(expfmt.TextParser).TextToMetricFamilies(scrape.Body)
		r.Must(err)
		got, idle := map[string]float64{}, 0
		for name, family := range families {
			for _, m := range family.GetMetric() {
				key, value := fmt.Sprint(family.GetType(), " ", name), m.GetGauge().GetValue()+m.GetCounter().GetValue()
				for _, label := range m.GetLabel()[1:] {
					key += " " + label.GetName() + "=" + label.GetValue()
				}
				if first := m.GetLabel()[0]; first.GetName() == "kind" && first.GetValue() == kind {
					got[key] = value
				} else if idle++; value != 0 {
					t.Errorf("%s of %s is %v", key, first, value)
				}
			}
		}
		want := map[string]float64{
			"GAUGE lethe_jobs state=pending":                       3,
			"GAUGE lethe_jobs state=given-up":                      1,
			"GAUGE lethe_oldest_job_age_seconds":                   90.5,
			"COUNTER lethe_job_attempts_total outcome=done":        1,
			"COUNTER lethe_job_attempts_total outcome=failed":      2,
			"COUNTER lethe_job_attempts_total outcome=given-up":    1,
			"COUNTER lethe_job_attempts_total outcome=postponed":   1,
			"COUNTER lethe_job_attempts_total outcome=interrupted": 0,
		}
		// A series that appeared only with its first job would have no rate then.
		if diff := cmp.Diff(want, got); diff != "" || idle == 0 {
			t.Errorf("%d series of idle kinds; the others (-want +got):\n%s", idle, diff)
		}
	})
}
