package adminapi

import (
	"fmt"
	"strings"
	"time"

	"github.com/lethe/lethe/queue"
)

// See https://prometheus.io/docs/instrumenting/exposition_formats/.
const metricsType = "text/plain; version=0.0.4; charset=utf-8"

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (a *API) metrics(c *call) (text []byte, _ error) {
	stats, err := a.cfg.Queue.Stats(c.Context())
	if err != nil {
		return nil, err
	}
	// A sample's labels follow the label for its kind.
	type sample struct {
		labels string
		value  float64
	}
	family := func(name, typ, help string, samples func(queue.Stats) []sample) {
		text = fmt.Appendf(text, "# HELP %[1]s %[3]s\n# TYPE %[1]s %[2]s\n", name, typ, help)
		for _, s := range stats {
			kind := labelEscaper.Replace(strings.ToValidUTF8(s.Kind, "\uFFFD")) // a host may add kinds of its own
			for _, sample := range samples(s) {
				text = fmt.Appendf(text, "%s{kind=\"%s\"%s} %g\n", name, kind, sample.labels, sample.value)
			}
		}
	}
	family("lethe_jobs", "gauge", "Jobs in the store, which every process reports alike.", func(s queue.Stats) []sample {
		return []sample{{`,state="pending"`, float64(s.Pending)}, {`,state="given-up"`, float64(s.GivenUp)}}
	})
	family("lethe_oldest_job_age_seconds", "gauge", "Time since the oldest pending job was added, or 0 if there is none.", func(s queue.Stats) []sample {
		if s.Oldest.IsZero() {
			return []sample{{}}
		}
		return []sample{{value: max(time.Since(s.Oldest), 0).Round(time.Millisecond).Seconds()}}
	})
	family("lethe_job_attempts_total", "counter", "Attempts at jobs by this process.", func(s queue.Stats) []sample {
		n := s.Attempts
		return []sample{
			{`,outcome="done"`, float64(n.Done)}, {`,outcome="postponed"`, float64(n.Postponed)}, {`,outcome="failed"`, float64(n.Failed)},
			{`,outcome="given-up"`, float64(n.GivenUp)}, {`,outcome="interrupted"`, float64(n.Interrupted)},
		}
	})
	return text, nil
}
