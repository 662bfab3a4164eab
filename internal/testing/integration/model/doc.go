// Package model holds a test that runs the whole library through random
// schedules: requests, events that come late, twice and out of order, an index
// that lags, two processes, and a failure, a pause or a crash at any call of the
// host or the store. Once all is quiet, an oracle that shares no rule with the
// library judges the outcome.
//
// A plain run tries the same 1,000 schedules each time. To explore others:
//
//	go test ./model -run TestSchedules -rapid.seed=0 -rapid.checks=100000
//
// A failure prints its schedule, shrunk, as a literal for TestKnownSchedules.
package model
