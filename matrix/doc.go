// Package matrix is the vocabulary that lethe's features share with a host:
// identifiers, events, room state, room versions, power levels and errors.
//
// # Errors
//
// An [*Error] anywhere in an error's chain is meant for the client, with its
// status and code. Any other error is internal, and its text is only logged.
//
// In background work an error that matches [ErrPermanent] is reported and not
// tried again. Every other error counts as temporary, and the work is retried.
package matrix
