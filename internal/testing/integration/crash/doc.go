// Package crash kills real worker processes, and their database, in the middle
// of their work.
//
// A worker is the test binary, started again. Its homeserver is a lethetest.Host
// in the test's process, reached over loopback. Each call to it, and each write
// to the database, passes a gate there, so a test picks the moment of a kill by
// what the workers are doing and not by the clock.
package crash
