// Package peers holds the tests and benchmarks that set lethe's hot paths beside
// other libraries, on the same bytes and the same job.
//
// Each benchmark first checks that all sides give the same answers. A plain test
// runs that check too.
package peers
