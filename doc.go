// Package lethe gives a Matrix homeserver the ways in which things go away:
// deleted account data (MSC3391), redaction of related events (MSC3912), rooms
// forgotten on leave (MSC4267), and account deactivation with unbinding, erasure
// and marked leaves (MSC3759). What was asked to go, goes, even across a crash,
// and nothing else does.
//
// The host keeps its rooms, events, accounts and router, and lends them through
// a few small interfaces. [New] wires the features that it turns on, and three
// calls connect them:
//
//	handler = l.Middleware(handler) // around the client and federation routes
//	err = l.OnEvent(ctx, event)     // for every stored event
//	go l.Run(ctx)                   // the background work
//
// Each feature's package also works alone, as a service or as plain rules:
// accountdata, syncdelta, membership, membership/deactivation, redaction,
// redaction/erasure and capabilities. Package adapter/sqlstore makes the work
// durable. Package lethetest has an in-memory host, and suites that check a real
// host's adapters. Package matrix explains the errors.
package lethe
