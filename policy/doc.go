// Package policy is the SR Policy RIB of RFC 9256: it holds candidate paths
// from any source, decides which are valid and which one is active, and
// flattens the outcome into what a dataplane must forward. Everything that is
// not in use carries the reason.
//
// The package knows no protocol and no kernel, does no I/O and reads no clock.
// One goroutine owns a [RIB]. Its methods only mark what changed; [RIB.Evaluate]
// then does work in proportion to those changes.
package policy
