// Ratios reads the output of "go test -bench" on standard input, passes it on,
// and then prints the figures that mean something on another machine.
//
// Benchmarks whose names differ only in the last part are the sides of one
// comparison, and each is set against the side named lethe. A metric that a
// benchmark reports by itself is repeated as it is. With -count, medians are used.
//
// The exit status is 1 if the input tells of a failure or holds no benchmark.
package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

func main() {
	if err := run(os.Stdin, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "ratios:", err)
		os.Exit(1)
	}
}

func run(in io.Reader, out io.Writer) error {
	var all results
	failed := false
	lines := bufio.NewScanner(in)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		fmt.Fprintln(out, lines.Text())
		all.read(lines.Text())
		failed = failed || strings.HasPrefix(strings.TrimLeft(lines.Text(), " -"), "FAIL")
	}
	err := errors.Join(lines.Err(), all.print(out))
	switch {
	case failed:
		return errors.Join(errors.New("a benchmark failed"), err)
	case len(all.order) == 0:
		return errors.Join(errors.New("the input holds no benchmark results"), err)
	}
	return err
}

type metric struct{ benchmark, unit string }

type results struct {
	order   []metric
	samples map[metric][]float64
}

// resultLine captures a benchmark's name, without the GOMAXPROCS suffix, and its
// pairs of value and unit.
var resultLine = regexp.MustCompile(`^Benchmark(\S+?)(?:-\d+)?\s+\d+\s+(.*)`)

func (r *results) read(line string) {
	match := resultLine.FindStringSubmatch(line)
	if match == nil {
		return
	}
	if r.samples == nil {
		r.samples = map[metric][]float64{}
	}
	for pair := strings.Fields(match[2]); len(pair) >= 2; pair = pair[2:] {
		value, err := strconv.ParseFloat(pair[0], 64)
		if err != nil {
			return
		}
		m := metric{match[1], pair[1]}
		if r.samples[m] == nil {
			r.order = append(r.order, m)
		}
		r.samples[m] = append(r.samples[m], value)
	}
}

// median returns 0 for a metric without samples.
func (r *results) median(m metric) float64 {
	sorted := slices.Sorted(slices.Values(r.samples[m]))
	if len(sorted) == 0 {
		return 0
	}
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (r *results) print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table)
	for _, m := range r.order {
		group, side := path.Split(m.benchmark)
		ours, value := r.median(metric{group + "lethe", "ns/op"}), r.median(m)
		switch {
		case m.unit == "ns/op" && side != "lethe" && ours > 0 && value > 0:
			fmt.Fprintf(table, "%s\t%s takes %.2f× the time of lethe\n", path.Clean(group), side, value/ours)
		case !standard(m.unit):
			fmt.Fprintf(table, "%s\t%s %s\n", m.benchmark, strconv.FormatFloat(value, 'f', -1, 32), m.unit)
		}
	}
	return table.Flush()
}

func standard(unit string) bool {
	return unit == "ns/op" || unit == "MB/s" || unit == "B/op" || unit == "allocs/op"
}
