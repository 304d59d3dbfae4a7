// Package pcc is a stateful Path Computation Client for SR Policies (RFC 5440,
// 8231, 8281, 9862 and 10066). It gives the candidate paths that PCEs create,
// update or compute to a [policy.RIB], and reports every candidate path of
// that RIB, whatever its source, to every PCE.
//
// The goroutine that owns the RIB, "the loop", also owns all LSP state and
// calls every method of a [Client] but those that say otherwise. Each PCE has
// goroutines of its own for its connection and timers, so that no PCE can
// stall the loop or another PCE.
//
// Nothing is reported before the RIB has settled it and the [Store] has made it
// durable.
package pcc
