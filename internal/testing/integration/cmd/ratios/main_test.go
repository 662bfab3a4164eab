package main

import (
	"strings"
	"testing"
)

func TestRatios(t *testing.T) {
	for _, tt := range []struct{ name, in, want, err string }{
		{name: "each side is set against lethe, in any order",
			in:   "goos: linux\nBenchmarkA/1MB/peer-2 \t 5\t 2500 ns/op\t 9 MB/s\nBenchmarkA/1MB/lethe-2 7 200 ns/op 8 B/op 1 allocs/op\nBenchmarkA/1MB/a-b 7 100 ns/op\n",
			want: "A/1MB  peer takes 12.50× the time of lethe\nA/1MB  a-b takes 0.50× the time of lethe\n"},
		{name: "groups stay apart",
			in: "BenchmarkA/lethe 1 1 ns/op\nBenchmarkB/peer 1 9 ns/op\n"},
		{name: "repeats give their median",
			in:   "BenchmarkA/lethe 1 10 ns/op\nBenchmarkA/lethe 1 900 ns/op\nBenchmarkA/lethe 1 20 ns/op\nBenchmarkA/peer 1 30 ns/op\nBenchmarkA/peer 1 50 ns/op\n",
			want: "A  peer takes 2.00× the time of lethe\n"},
		{name: "a benchmark's own metrics are repeated",
			in:   "BenchmarkA/sqlite-16 1 1.03 lethe/stock 0 calls/op 64 B/op\n",
			want: "A/sqlite  1.03 lethe/stock\nA/sqlite  0 calls/op\n"},
		{name: "a failure is an error", in: "BenchmarkA 1 1 ns/op\n--- FAIL: BenchmarkB\n", err: "a benchmark failed"},
		{name: "so is a run without results", in: "BenchmarkA\nPASS\n", err: "no benchmark results"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var out strings.Builder
			err := run(strings.NewReader(tt.in), &out)
			if (err != nil) != (tt.err != "") || err != nil && !strings.Contains(err.Error(), tt.err) {
				t.Errorf("error = %v, want %q", err, tt.err)
			}
			if want := tt.in + "\n" + tt.want; out.String() != want {
				t.Errorf("output:\n%s\nwant:\n%s", out.String(), want)
			}
		})
	}
}
