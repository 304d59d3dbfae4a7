package pcep

import (
	"cmp"
	"net/netip"
)

// NoPathVector gives the reasons for a [NoPath] (RFC 5440 section 7.5).
type NoPathVector uint32

// Reasons for no path.
const (
	NoPathPCEUnavailable     NoPathVector = 0x1
	NoPathUnknownDestination NoPathVector = 0x2
	NoPathUnknownSource      NoPathVector = 0x4
)

// TLVType implements [TLV].
func (NoPathVector) TLVType() TLVType { return tlvNoPathVector }

func (t NoPathVector) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// SymbolicName names an LSP for its lifetime (RFC 8231 section 7.3.2).
// Like every name here it is decoded as sent, and may be empty or hold any byte.
type SymbolicName string

// TLVType implements [TLV].
func (SymbolicName) TLVType() TLVType { return tlvSymbolicName }

func (t SymbolicName) appendValue(b []byte) ([]byte, error) { return append(b, t...), nil }

// LSPIdentifiers is the IPv4 or IPv6 LSP identifiers TLV, by the family of
// Endpoint (RFC 8231 section 7.3.1). An unset address is encoded as zeros.
type LSPIdentifiers struct {
	Sender           netip.Addr
	LSPID, TunnelID  uint16
	ExtendedTunnelID netip.Addr
	Endpoint         netip.Addr
}

// TLVType implements [TLV].
func (t LSPIdentifiers) TLVType() TLVType {
	if t.Endpoint.Is6() {
		return tlvIPv6LSPIdentifiers
	}
	return tlvIPv4LSPIdentifiers
}

func parseLSPIdentifiers(v []byte) (TLV, error) {
	n := (len(v) - 4) / 3
	return LSPIdentifiers{addrFrom(v[:n]), be.Uint16(v[n:]), be.Uint16(v[n+2:]), addrFrom(v[n+4 : 2*n+4]), addrFrom(v[2*n+4:])}, nil
}

func (t LSPIdentifiers) appendValue(b []byte) ([]byte, error) {
	zero := netip.IPv4Unspecified()
	if t.Endpoint.Is6() {
		zero = netip.IPv6Unspecified()
	}
	b, err := appendAddrs(b, addrLen(zero), cmp.Or(t.Sender, zero))
	if err != nil {
		return b, err
	}
	b = be.AppendUint16(be.AppendUint16(b, t.LSPID), t.TunnelID)
	return appendAddrs(b, addrLen(zero), cmp.Or(t.ExtendedTunnelID, zero), cmp.Or(t.Endpoint, zero))
}

// LSPErrorCode says in a report why an LSP or its update failed (RFC 8231 section 7.3.3).
type LSPErrorCode uint32

// LSP error codes.
const (
	LSPErrorUnknown         LSPErrorCode = 1
	LSPErrorLimit           LSPErrorCode = 2
	LSPErrorTooManyUpdates  LSPErrorCode = 3
	LSPErrorUnacceptable    LSPErrorCode = 4
	LSPErrorInternal        LSPErrorCode = 5
	LSPErrorAdminDown       LSPErrorCode = 6
	LSPErrorPreempted       LSPErrorCode = 7
	LSPErrorRSVP            LSPErrorCode = 8
	LSPErrorSIDVerification LSPErrorCode = 10
)

// String describes the code in words.
func (t LSPErrorCode) String() string {
	return nameOf([]string{
		LSPErrorUnknown: "unknown reason", LSPErrorLimit: "limit of PCE-controlled LSPs reached",
		LSPErrorTooManyUpdates: "too many pending updates", LSPErrorUnacceptable: "unacceptable parameters",
		LSPErrorInternal: "internal error", LSPErrorAdminDown: "administratively down", LSPErrorPreempted: "preempted",
		LSPErrorRSVP: "RSVP signalling error", LSPErrorSIDVerification: "SID verification failed",
	}, t, "LSP error")
}

// TLVType implements [TLV].
func (LSPErrorCode) TLVType() TLVType { return tlvLSPErrorCode }

func (t LSPErrorCode) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// DBVersion is the version of a PCC's LSP database (RFC 8232 section 3.3.1).
type DBVersion uint64

// TLVType implements [TLV].
func (DBVersion) TLVType() TLVType { return tlvDBVersion }

func parseDBVersion(v []byte) (TLV, error) { return DBVersion(be.Uint64(v)), nil }

func (t DBVersion) appendValue(b []byte) ([]byte, error) { return be.AppendUint64(b, uint64(t)), nil }

// Color is an LSP's color (RFC 9863) or, in a [PathAttrib], that of a composite's constituent.
type Color uint32

// TLVType implements [TLV].
func (Color) TLVType() TLVType { return tlvColor }

func (t Color) appendValue(b []byte) ([]byte, error) { return appendWord(b, t) }

// Priority is the COMPUTATION-PRIORITY TLV (RFC 9862). Lower is more urgent; absent means 128.
type Priority uint8

// TLVType implements [TLV].
func (Priority) TLVType() TLVType { return tlvPriority }

func (t Priority) appendValue(b []byte) ([]byte, error) { return append(b, byte(t), 0, 0, 0), nil }

// ExplicitNull says which unlabelled packets get an explicit null label (RFC 9862).
type ExplicitNull uint8

// Explicit null label policies.
const (
	ExplicitNullIPv4    ExplicitNull = 1
	ExplicitNullIPv6    ExplicitNull = 2
	ExplicitNullBoth    ExplicitNull = 3
	ExplicitNullNeither ExplicitNull = 4
)

// TLVType implements [TLV].
func (ExplicitNull) TLVType() TLVType { return tlvExplicitNull }

func (t ExplicitNull) appendValue(b []byte) ([]byte, error) { return append(b, byte(t), 0, 0, 0), nil }

// InvalidationDrop is the one flag assigned in either field of [Invalidation].
const InvalidationDrop uint8 = 0x01

// Invalidation carries drop-upon-invalid (RFC 9862).
type Invalidation struct {
	Oper   uint8 // whether traffic is being dropped now
	Config uint8 // whether it is to be dropped while the policy is invalid
}

// TLVType implements [TLV].
func (Invalidation) TLVType() TLVType { return tlvInvalidation }

func parseInvalidation(v []byte) (TLV, error) { return Invalidation{v[0], v[1]}, nil }

func (t Invalidation) appendValue(b []byte) ([]byte, error) {
	return append(b, t.Oper, t.Config, 0, 0), nil
}
