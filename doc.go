// Package lethe adds Matrix's ways of removing things to an existing homeserver:
// deleting account data (MSC3391), redacting related events (MSC3912) or the
// events of one sender (MSC4194), forgetting rooms on leave (MSC4267) and purging
// them, and deactivating accounts with unbinding, erasure and marked leaves
// (MSC3759). Work that has been acknowledged is finished even after a crash.
//
// The homeserver, called the host, keeps its rooms, events, accounts and router.
// Lethe reaches them through a few small interfaces. [New] wires the features
// that the host turns on, and three calls connect them:
//
//	handler = l.Middleware(handler) // around the client and federation routes
//	err = l.OnEvent(ctx, event)     // for every stored event
//	go l.Run(ctx)                   // the background work
//
// Each feature's package also works alone, as a service or as plain rules:
// accountdata, syncdelta, membership, membership/deactivation, redaction,
// redaction/erasure and capabilities. Package adapter/sqlstore makes the work
// durable, and package adapter/hostkit has a durable feed for the event hook.
// Package lethetest has an in-memory host, and suites that check a real one.
// Package matrix explains the errors. The guide is docs/integrating.md in the
// repository.
package lethe
