package main

import (
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/expirable"
	"golang.org/x/time/rate"

	"github.com/lethe/lethe/adapter/clientapi"
	"github.com/lethe/lethe/matrix"
)

// rateLimit returns the policy for the library's routes. Dendrite limits its own.
func rateLimit() func(*http.Request, matrix.Caller, clientapi.Action) time.Duration {
	type key struct {
		who    string
		action clientapi.Action
	}
	var mu sync.Mutex
	limiters := expirable.NewLRU[key, *rate.Limiter](100_000, nil, time.Hour)
	return func(r *http.Request, caller matrix.Caller, action clientapi.Action) time.Duration {
		k, interval, burst := key{string(caller.User), action}, 100*time.Millisecond, 50
		if action == clientapi.Deactivate {
			// Each attempt is a guess at a password, and needs no token.
			k.who, _, _ = net.SplitHostPort(r.RemoteAddr)
			interval, burst = 5*time.Second, 10
		}
		mu.Lock()
		defer mu.Unlock()
		limiter, ok := limiters.Get(k)
		if !ok {
			limiter = rate.NewLimiter(rate.Every(interval), burst)
			limiters.Add(k, limiter)
		}
		if limiter.Allow() {
			return 0
		}
		return max(time.Millisecond, time.Duration((1-limiter.Tokens())*float64(interval)))
	}
}
