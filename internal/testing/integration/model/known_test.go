package model

import "testing"

// TestKnownSchedules keeps the schedules that once showed a fault, and some that
// chance seldom finds. Each action is verb, user, pick, kind, process, fault and
// the call that it strikes.
func TestKnownSchedules(t *testing.T) {
	for name, s := range map[string]schedule{
		"a forgotten room's account data does not come back by an incremental sync": {Actions: []action{
			{poll, 1, 0, 0, 0, "", 0},
			{write, 1, 1, 0, 0, "", 0},
			{leave, 1, 0, 0, 0, "", 0},
			{forget, 1, 0, 0, 0, "", 0},
		}},
		"a client that first syncs between a kick and its auto-forget keeps nothing of the room": {AutoForget: true, Actions: []action{
			{write, 1, 1, 0, 0, "", 0},
			{move, 1, 0, 0, 0, "", 0},
			{poll, 1, 0, 0, 0, "", 0},
		}},
		"a deactivation whose record is stored late is completed": {Actions: []action{
			{deactivate, 1, 0, 0, 0, "stall", 4},
			{wait, 0, 0, 4, 0, "", 0},
			{work, 0, 0, 5, 0, "", 0},
		}},
		"an erasure is completed although another request's jobs ran first": {Actions: []action{
			{deactivate, 1, 0, 1, 0, "slow", 4},
			{deactivate, 1, 0, 0, 1, "", 0},
			{work, 0, 0, 5, 1, "", 0},
			{resume, 0, 0, 0, 0, "crash-before", 0},
		}},
		"a deactivation is completed although another request failed and its jobs ran": {Actions: []action{
			{deactivate, 1, 0, 0, 0, "slow", 4},
			{deactivate, 1, 0, 0, 1, "fail-before", 4},
			{work, 0, 0, 5, 1, "", 0},
			{resume, 0, 0, 0, 0, "fail-before", 2},
		}},
		"children are not hidden for good by a request that failed before queueing its scan": {Hide: true, Actions: []action{
			{redact, 0, 0, 0, 0, "fail-before", atPutAfterOrders},
		}},
		"nor are descendants by a batch that died there, once another request takes their parent": {Descendants: 1, Hide: true, Actions: []action{
			{redact, 0, 15, 11, 0, "", 0},
			{work, 0, 0, 5, 0, "crash-before", atPutAfterOrders},
			{redact, 0, 28, 1, 0, "", 0},
		}},
		"nor by an order that is stored after its request has timed out": {Hide: true, Actions: []action{
			{redact, 0, 0, 0, 0, "stall", atSaveOrders},
			{wait, 0, 0, 4, 0, "", 0},
			{wait, 0, 0, 4, 0, "", 0},
			{work, 0, 0, 5, 0, "", 0},
			{wait, 0, 0, 4, 0, "", 0},
			{work, 0, 0, 5, 0, "", 0},
		}},
		"a child that was passed over stays visible when its requester is promoted": {Hide: true, Actions: []action{
			{redact, 1, 0, 0, 0, "", 0},
			{work, 0, 0, 5, 0, "", 0},
			{wait, 0, 0, 4, 0, "", 0},
			{work, 0, 0, 5, 0, "", 0},
			{wait, 0, 0, 4, 0, "", 0},
			{work, 0, 0, 5, 0, "", 0},
			{promote, 0, 0, 0, 0, "", 0},
		}},
		"a request may see a level and a veto that never held together": {Descendants: 2, Hide: true, Purge: true, Layout: "two names", Actions: []action{
			{suspend, 1, 27, 1, 0, "", 0},
			{redact, 1, 10, 29, 1, "", 0},
			{promote, 2, 0, 12, 1, "", 0},
			{retry, 1, 11, 13, 0, "stall", 3},
			{promote, 2, 30, 5, 0, "", 0},
			{suspend, 1, 28, 11, 0, "", 0},
		}},
		"a leave that is refused as its attempt times out is not given up unchecked": {Purge: true, Layout: "two instances", Actions: []action{
			{abandon, 0, 9, 0, 0, "slow", 0},
			{deactivate, 2, 25, 5, 1, "", 0},
			{work, 4, 29, 13, 1, "", 0},
			{work, 2, 13, 0, 1, "crash-after", 3},
			{work, 4, 23, 29, 1, "slow", 3},
			{resume, 2, 17, 1, 1, "stall", 2},
			{abandon, 1, 25, 10, 0, "", 0},
			{wait, 2, 14, 19, 0, "", 0},
		}},
		"someone who joins between a message and its erasure keeps it": {Actions: []action{
			{leave, 1, 0, 0, 0, "", 0},
			{post, 4, 0, 0, 0, "", 0},
			{move, 1, 0, 0, 0, "", 0},
			{deactivate, 2, 0, 1, 0, "", 0},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			if w := inMemory.play(t, s, map[string]int{}); len(w.problems) > 0 {
				t.Error(w.report())
			}
		})
	}
}
