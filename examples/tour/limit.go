package main

import (
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/matrix"
)

// limitGuesses stands in for a homeserver's own rate limiter. It allows each
// address five attempts a minute at deactivation, which takes a password.
func limitGuesses() func(*http.Request, matrix.Caller, clientapi.Action) time.Duration {
	var mu sync.Mutex
	var attempts map[string]int
	var reset time.Time
	return func(r *http.Request, _ matrix.Caller, action clientapi.Action) time.Duration {
		if action != clientapi.Deactivate {
			return 0
		}
		mu.Lock()
		defer mu.Unlock()
		if time.Now().After(reset) {
			attempts, reset = map[string]int{}, time.Now().Add(time.Minute)
		}
		address, _, _ := net.SplitHostPort(r.RemoteAddr)
		if attempts[address]++; attempts[address] > 5 {
			return max(time.Until(reset), time.Second)
		}
		return 0
	}
}
