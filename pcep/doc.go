// Package pcep turns PCEP messages into Go values and back. It covers RFC 5440
// and the extensions that Segment Routing Policies use: stateful PCEP (RFC 8231,
// 8232, 8281), SR-MPLS and SRv6 (RFC 8664, 9603), associations (RFC 8697, 9862,
// 10067), binding SIDs (RFC 9604), color (RFC 9863) and multipath (RFC 10066).
// It knows nothing of sockets, timers or policy.
//
// A [Message] is a flat list of objects in wire order. [Message.Entries] groups
// them by LSP or path request, and [NewMessage] does the reverse. Objects and
// subobjects are pointers; TLVs are values. [Find] and [All] pick either by type.
//
// # Faults
//
// Decoding fails only when the framing is broken, with [ErrFraming]; the session
// cannot go on. A fault inside an object leaves the rest readable, so that the
// answer can name the request: the faulty part becomes a [MalformedObject],
// [MalformedTLV] or [MalformedSubobject], and [Entry.Err] and [Message.Err]
// report it as an error that wraps the [ErrorCode] to send.
//
// # Round trips
//
// Unknown messages, objects, subobjects, TLVs and flag bits are kept and encoded
// again, as are malformed parts. Reserved fields and padding are sent as zero.
// Decoded values never refer to the bytes they came from.
package pcep
