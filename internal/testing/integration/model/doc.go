// Package model holds a test that runs the whole library through random
// schedules: requests, events that come late, twice and out of order, an index
// that lags, two processes with one or two server names, and a failure, a pause or
// a crash at any call of the host or the store. An oracle that shares no rule with
// the library judges what a client can read after each step, each deletion as it
// happens, and the outcome once all is quiet.
//
// A plain run tries the same 1,000 schedules each time, and 40 on SQLite. A run
// uses one core. To explore others, start this once for each core:
//
//	go test ./model -run 'TestSchedules$' -timeout 1h -rapid.seed=0 -rapid.checks=125000
//
// The flag -sqlite sets how many schedules TestSchedulesOnSQLite tries. A failure
// prints its schedule, shrunk, as a literal for TestKnownSchedules.
package model
