// Package redaction redacts an event together with the events that relate to
// it (MSC3912), redacts the events of one sender (MSC4194), and implements the
// redaction algorithm.
//
// The rules are functions on values: [Order.Check] says whether a child is
// covered, [Permission.Check] whether the requester may redact it, and [Strip]
// what a redaction leaves of an event.
//
// A [Service] applies them. [Service.Redact] redacts the target and stores an
// [Order]; the children follow in the background, and so does any that arrives
// later and is passed to [Service.OnEvent]. A host that redacts the target
// itself calls [Service.Prepare] before and [Service.Place] after.
//
// With [Config.Hide], [Service.Hidden] names the children that are about to be
// redacted, so that no client reads them meanwhile. An operator lists a room's
// orders with [Service.Orders], and ends one with [Service.Withdraw].
//
// A [Sweep] chooses events by their sender instead. [Service.Sweep] redacts some
// before it returns, and [Service.StartSweep] all of them in the background.
//
// Refusals are [*matrix.Error] values. Any other error comes from the host or a
// store, and the same call may be made again.
package redaction
