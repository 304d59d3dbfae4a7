package rtnl

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// From linux/seg6_local.h.
const (
	seg6LocalNextHop6 = 5
	seg6LocalOutput   = 7
	seg6LocalFlavors  = 11

	flavorOperations = 1
	flavorBlockBits  = 2
	flavorCSIDBits   = 3
	flavorNextCSID   = 1 << 4
)

// The actions of seg6local that pass a packet on to its next SID.
const (
	ActionEnd  = 1
	ActionEndX = 2
)

// Behavior is what a seg6local route does with its SID (RFC 8986 section 4).
type Behavior struct {
	Action uint32
	// NextHop is that of End.X, and Link its link if the route names one.
	NextHop netip.Addr
	Link    int
	// BlockBits and CSIDBits are 0 without the NEXT-CSID flavor (RFC 9800).
	BlockBits, CSIDBits int
}

// Behavior reads a seg6local tunnel.
func (e Encap) Behavior() (Behavior, bool) {
	if e.kind != unix.LWTUNNEL_ENCAP_SEG6_LOCAL {
		return Behavior{}, false
	}
	b := []byte(e.attrs)
	behavior := Behavior{
		Action:  asUint32(FindAttr(b, seg6LocalAction)),
		NextHop: asAddr(FindAttr(b, seg6LocalNextHop6)),
		Link:    int(asUint32(FindAttr(b, seg6LocalOutput))),
	}
	flavors := FindAttr(b, seg6LocalFlavors)
	block, csid := FindAttr(flavors, flavorBlockBits), FindAttr(flavors, flavorCSIDBits)
	if asUint32(FindAttr(flavors, flavorOperations))&flavorNextCSID != 0 && len(block) > 0 && len(csid) > 0 {
		behavior.BlockBits = int(block[0])
		behavior.CSIDBits = int(csid[0])
	}
	return behavior, true
}

// Encap is the tunnel that has the behavior.
func (b Behavior) Encap() Encap {
	attrs := appendUint32(nil, seg6LocalAction, b.Action)
	if b.NextHop.IsValid() {
		attrs = appendAttr(attrs, seg6LocalNextHop6, b.NextHop.AsSlice())
	}
	if b.Link != 0 {
		attrs = appendUint32(attrs, seg6LocalOutput, uint32(b.Link))
	}
	if b.BlockBits != 0 {
		flavors := appendUint32(nil, flavorOperations, flavorNextCSID)
		flavors = appendAttr(flavors, flavorBlockBits, []byte{byte(b.BlockBits)})
		flavors = appendAttr(flavors, flavorCSIDBits, []byte{byte(b.CSIDBits)})
		attrs = appendAttr(attrs, seg6LocalFlavors|unix.NLA_F_NESTED, flavors)
	}
	return Encap{unix.LWTUNNEL_ENCAP_SEG6_LOCAL, string(attrs)}
}
