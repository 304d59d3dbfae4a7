// Package wire translates between PCEP's objects and the RIB's candidate paths,
// under the capabilities that two Opens negotiated. It keeps no state about
// LSPs. Its errors wrap the [pcep.ErrorCode] that answers them.
package wire

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Vendor selects an encoding from before RFC 9862.
type Vendor uint8

const (
	Standard Vendor = iota
	Cisco
	Juniper
)

// associationCisco in an Open tells Pola to use Cisco's encoding.
const associationCisco pcep.AssociationType = 20

// DraftNoLimit is the path count that revisions -08 to -14 read as unlimited.
const DraftNoLimit = 255

// Offer is what our Open says. A change to it needs a new session.
type Offer struct {
	Keepalive, DeadTimer uint8
	Stateful             pcep.StatefulCapability
	SRv6                 bool
	MaxLabels, MaxSIDs   uint8
	// MaxPaths holds with or without Multipath, since a PCRep may have several EROs.
	MaxPaths       int
	Multipath      bool
	MultipathFlags pcep.MultipathFlags
	Draft          bool
	Vendor         Vendor
	SpeakerID      string
	// Headend holds one or two addresses.
	Headend [2]netip.Addr
}

// Rules are the local choices that may change during a session.
type Rules struct {
	// PCE is what the paths that the peer sets call their source.
	PCE           string
	SRGB, SRLB    policy.LabelRange
	RejectBackups bool
	AdminDown     bool
	DefaultColor  uint32
}

// Open builds our Open. A version of 0 is left out.
func (o Offer) Open(sessionID uint8, version uint64) *pcep.Open {
	setup := pcep.SetupTypeCapability{
		Types:   []pcep.SetupType{pcep.SetupSRMPLS},
		SubTLVs: []pcep.TLV{pcep.SRCapability{MSD: o.MaxLabels}},
	}
	if o.SRv6 {
		setup.Types = append(setup.Types, pcep.SetupSRv6)
		// Not last, since it is padded: RFC 8408 section 3 leaves the last padding
		// out of the length, and Pola 1.3.0 closes on such an Open.
		srv6 := pcep.SRv6Capability{MSDs: []pcep.MSD{{Type: pcep.MSDEncaps, Value: o.MaxSIDs}}}
		setup.SubTLVs = slices.Insert(setup.SubTLVs, 0, pcep.TLV(srv6))
	}
	policyType := [...]pcep.AssociationType{
		Standard: pcep.AssociationSRPolicy, Cisco: associationCisco, Juniper: pcep.AssociationJuniperSRPolicy,
	}[o.Vendor]
	tlvs := []pcep.TLV{o.Stateful, setup, pcep.AssociationTypes{policyType, pcep.AssociationBidirectionalSR}}
	if o.Vendor == Standard {
		tlvs = append(tlvs, pcep.SRPolicyPriority|pcep.SRPolicyExplicitNull|pcep.SRPolicyInvalidation|pcep.SRPolicyStateless)
	}
	if o.Multipath {
		tlvs = append(tlvs, o.multipathCapability(o.MaxPaths, o.MultipathFlags))
	}
	if version != 0 {
		tlvs = append(tlvs, pcep.DBVersion(version))
	}
	if o.SpeakerID != "" {
		tlvs = append(tlvs, pcep.SpeakerID(o.SpeakerID))
	}
	return &pcep.Open{Keepalive: o.Keepalive, DeadTimer: o.DeadTimer, SessionID: sessionID, TLVs: tlvs}
}

func (o Offer) multipathCapability(count int, flags pcep.MultipathFlags) pcep.MultipathCapability {
	if o.Draft && count == DraftNoLimit {
		count--
	}
	return pcep.MultipathCapability{MaxPaths: uint16(count), Flags: flags}
}

// headendFor prefers the address of an endpoint's family.
func (o Offer) headendFor(endpoint netip.Addr) netip.Addr {
	if o.Headend[1].IsValid() && o.Headend[1].Is4() == endpoint.Is4() {
		return o.Headend[1]
	}
	return o.Headend[0]
}

// Session is what translating needs to know of a connection.
type Session struct {
	// Local and Remote are its ends, without zones.
	Local, Remote netip.Addr
	// Tolerate hears of harmless deviations; the text is a constant.
	Tolerate func(deviation string)
}

// Negotiated are the capabilities of one session, and translate its messages.
type Negotiated struct {
	offer   Offer
	rules   Rules
	session Session

	isStateful bool
	// stateful holds the flags that both sides set.
	stateful  pcep.StatefulCapability
	dbVersion uint64
	speakerID string

	mpls, srv6 bool
	// srPolicy is RFC 9862 agreed in full; usesSRPolicy is also set once a PCE
	// that did not agree to it has been seen to use the association.
	srPolicy, usesSRPolicy bool
	srPolicyFlags          pcep.SRPolicyCapability
	bidirectional          bool
	multipath              bool
	// theirMultipath are the flags of the PCE's Open.
	theirMultipath pcep.MultipathFlags

	scratch scratch
}

// Negotiate checks a PCE's Open against our offer.
func Negotiate(offer Offer, theirs *pcep.Open, session Session) (*Negotiated, error) {
	n := &Negotiated{offer: offer, session: session}
	if err := n.negotiateSetupTypes(theirs.TLVs); err != nil {
		return nil, err
	}
	lists := slices.Collect(pcep.All[pcep.AssociationTypes](theirs.TLVs))
	if len(lists) > 1 {
		return nil, pcep.ErrInvalidOpen.Errorf("ASSOC-Type-List appears %d times", len(lists))
	}
	associations := slices.Concat(lists...)
	n.bidirectional = slices.Contains(associations, pcep.AssociationBidirectionalSR)
	if flags, ok := pcep.Find[pcep.SRPolicyCapability](theirs.TLVs); ok && offer.Vendor == Standard {
		n.srPolicyFlags = flags
		n.srPolicy = slices.Contains(associations, pcep.AssociationSRPolicy)
		n.usesSRPolicy = n.srPolicy
	}
	n.stateful, n.isStateful = pcep.Find[pcep.StatefulCapability](theirs.TLVs)
	n.stateful &= offer.Stateful
	if capability, ok := pcep.Find[pcep.MultipathCapability](theirs.TLVs); ok && offer.Multipath {
		n.multipath, n.theirMultipath = true, capability.Flags
	}
	if version, ok := pcep.Find[pcep.DBVersion](theirs.TLVs); ok && n.Has(pcep.StatefulDBVersion) {
		if version == 0 || version == 1<<64-1 {
			return nil, pcep.ErrInvalidDBVersion.Errorf("version %#x is reserved", uint64(version))
		}
		n.dbVersion = uint64(version)
	}
	// A PCE that echoes our Open has not named itself.
	if id, _ := pcep.Find[pcep.SpeakerID](theirs.TLVs); string(id) != offer.SpeakerID {
		n.speakerID = string(id)
	}
	return n, nil
}

func (n *Negotiated) negotiateSetupTypes(tlvs []pcep.TLV) error {
	setup, listed := pcep.Find[pcep.SetupTypeCapability](tlvs)
	_, legacy := pcep.Find[pcep.SRCapability](tlvs)
	_, mplsDescribed := pcep.Find[pcep.SRCapability](setup.SubTLVs)
	_, srv6Described := pcep.Find[pcep.SRv6Capability](setup.SubTLVs)
	srv6 := slices.Contains(setup.Types, pcep.SetupSRv6)
	n.mpls = slices.Contains(setup.Types, pcep.SetupSRMPLS) || legacy && !listed
	n.srv6 = srv6 && n.offer.SRv6
	switch {
	case n.mpls && !mplsDescribed && !legacy:
		return pcep.ErrMissingSRCapability
	case srv6 && !srv6Described:
		return pcep.ErrMissingSRv6Capability
	case !n.mpls && !n.srv6:
		return pcep.ErrSetupTypeMismatch.Errorf("the PCE offers no kind of Segment Routing that we do")
	}
	return nil
}

// SetRules applies from the next message on.
func (n *Negotiated) SetRules(rules Rules) { n.rules = rules }

// IsStateful reports whether the PCE takes reports (RFC 8231).
func (n *Negotiated) IsStateful() bool { return n.isStateful }

// DBVersion is the version of our LSP database that the PCE holds, or 0.
func (n *Negotiated) DBVersion() uint64 { return n.dbVersion }

// SpeakerID is the PCE's name for itself (RFC 8232), or empty.
func (n *Negotiated) SpeakerID() string { return n.speakerID }

// Has reports whether both sides set any of the stateful flags.
func (n *Negotiated) Has(flag pcep.StatefulCapability) bool { return n.stateful&flag != 0 }

// Computes reports whether the PCE takes path requests for SR Policies.
func (n *Negotiated) Computes() bool {
	return !n.srPolicy || n.srPolicyFlags&pcep.SRPolicyStateless != 0
}

// Carries reports whether the PCE knows an LSP's setup type. pce may be nil.
func (n *Negotiated) Carries(path *policy.CandidatePath, pce *pceattr.Attributes) bool {
	return n.agreed(n.setupType(path, pce))
}

func (n *Negotiated) agreed(setup pcep.SetupType) bool {
	return setup == pcep.SetupSRMPLS && n.mpls || setup == pcep.SetupSRv6 && n.srv6
}

// setupType goes by what a PCE said, unless the lists are not that PCE's; then by
// the first list that could forward. A path without segments, such as a
// composite, goes by its endpoint.
func (n *Negotiated) setupType(path *policy.CandidatePath, pce *pceattr.Attributes) pcep.SetupType {
	if pce != nil && pce.Setup != 0 && (len(pce.Lists) > 0 || len(path.Lists) == 0) {
		return pce.Setup
	}
	for _, anyList := range []bool{false, true} {
		for i := range path.Lists {
			if list := &path.Lists[i]; len(list.Segments) > 0 && (anyList || list.Role == policy.Forward && list.Weight > 0) {
				return setupTypeOf(list.Segments[0].Plane())
			}
		}
	}
	switch {
	case path.Dynamic != nil:
		return setupTypeOf(path.Dynamic.Plane)
	case n.srv6 && (path.Policy.Endpoint.Is6() || !n.mpls):
		return pcep.SetupSRv6
	}
	return pcep.SetupSRMPLS
}

func setupTypeOf(plane policy.Plane) pcep.SetupType {
	if plane == policy.SRv6 {
		return pcep.SetupSRv6
	}
	return pcep.SetupSRMPLS
}

// Code is the PCErr that answers err.
func Code(err error) pcep.ErrorCode {
	if code, ok := errors.AsType[pcep.ErrorCode](err); ok {
		return code
	}
	return pcep.ErrInternal
}

// EndsSession reports whether the RFCs close the session after a refusal.
func EndsSession(code pcep.ErrorCode) bool {
	switch code {
	case pcep.ErrMissingSRPolicyCapability, pcep.ErrUpdateNotStateful, pcep.ErrPCECCNotAdvertised,
		pcep.ErrUnsupportedSetupType, pcep.ErrSetupTypeMismatch:
		return true
	}
	return false
}
