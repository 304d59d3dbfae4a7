package bgp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/policy"
)

func refOf(nlri wire.NLRI, origin originator) policy.Ref {
	return policy.Ref{
		Policy: policy.Key{Color: nlri.Color, Endpoint: nlri.Address},
		Origin: policy.OriginBGP, ASN: origin.asn, Address: origin.address, Discriminator: nlri.Distinguisher,
	}
}

// candidatePath turns an accepted SR Policy route into what the RIB takes.
// Values that are well-formed but make no sense are for the RIB to validate.
func candidatePath(nlri wire.NLRI, a *advertisement, sids sidTable) *policy.CandidatePath {
	parsed, _ := wire.ParseSRPolicy(a.tunnel)
	path := &policy.CandidatePath{
		Ref:        refOf(nlri, a.originator),
		Name:       parsed.Name,
		PolicyName: parsed.PolicyName,
		Source:     a.neighbor.String(),
		Preference: parsed.Preference.Or(policy.DefaultPreference),
		Priority:   parsed.Priority.Or(policy.DefaultPriority),
		Lists:      make([]policy.List, len(parsed.Lists)),
	}
	// Other values are reserved, and ignored (RFC 9830 section 2.4.5).
	if enlp := policy.ENLP(parsed.ENLP.Value); enlp <= policy.ENLPNone {
		path.ENLP = enlp
	}
	for _, binding := range parsed.Bindings {
		addBinding(path, binding)
	}
	ids, _ := listIDs(parsed.Lists)
	for i, list := range parsed.Lists {
		path.Lists[i] = sids.resolveList(list)
		path.Lists[i].ID = ids[i]
	}
	return path
}

func addBinding(path *policy.CandidatePath, received wire.Binding) {
	path.SpecifiedBindingOnly = path.SpecifiedBindingOnly || received.SpecifiedOnly
	path.DropUponInvalid = path.DropUponInvalid || received.DropUponInvalid
	var binding policy.Binding
	switch {
	case received.Label.Present:
		binding = policy.Binding{Plane: policy.MPLS, SID: policy.Label(received.Label.Value)}
	case !received.SID.IsValid():
		return
	case received.SID.IsUnspecified():
		binding = policy.Binding{Plane: policy.SRv6}
	default:
		binding = policy.Binding{Plane: policy.SRv6, SID: policy.SID(received.SID)}
	}
	if !slices.Contains(path.Bindings, binding) {
		path.Bindings = append(path.Bindings, binding)
	}
}

// listIDs gives each list its ID. Of lists that share one, the first keeps it
// and the others forward without: an ID must name one list in counters, drains
// and PCEP reports, yet a slip in naming is no reason to move traffic.
func listIDs(lists []wire.SegmentList) (ids []uint32, shared string) {
	ids = make([]uint32, len(lists))
	for i, list := range lists {
		if first := slices.Index(ids[:i], list.ID.Value); first < 0 || list.ID.Value == 0 {
			ids[i] = list.ID.Value
		} else if shared == "" {
			shared = fmt.Sprintf("segment lists %d and %d share ID %d; the later one forwards without an ID", first+1, i+1, list.ID.Value)
		}
	}
	return ids, shared
}

// sidTable is pccd's stand-in for an SR database: the configured SIDs.
type sidTable map[sidKey]policy.Segment

type sidKey struct {
	node, remote netip.Addr
	interfaceID  uint32
	algorithm    uint8
	plane        policy.Plane
}

func newSIDTable(entries []SIDEntry) sidTable {
	table := sidTable{}
	for _, e := range entries {
		table[sidKey{e.Node, e.Remote, e.Interface, e.Algorithm, e.SID.Plane()}] = e.SID
	}
	return table
}

// lookup finds a link by its interface ID, failing that by its two addresses.
func (t sidTable) lookup(segment wire.Segment) policy.Segment {
	key := sidKey{node: segment.Local, algorithm: segment.Algorithm.Value, plane: policy.MPLS}
	if segment.SRv6 {
		key.plane = policy.SRv6
	}
	byInterface, byAddresses := key, key
	byInterface.interfaceID = segment.LocalInterface
	byAddresses.remote = segment.Remote
	switch {
	case segment.LocalInterface == 0:
		return t[byAddresses]
	case !segment.Remote.IsValid():
		return t[byInterface]
	}
	return cmp.Or(t[byInterface], t[byAddresses])
}

// resolveList gives a list with any segment in doubt none at all, so that a
// shortened path can be neither used nor reported.
func (t sidTable) resolveList(received wire.SegmentList) policy.List {
	list := policy.List{Weight: received.Weight.Or(policy.DefaultWeight)}
	if len(received.Unknown) > 0 {
		return unusableList(list.Weight, reason.UnknownSegment, "its sub-TLV %d is unknown and may be a segment", received.Unknown[0].Type)
	}
	list.Segments = make([]policy.Segment, len(received.Segments))
	for i, segment := range received.Segments {
		sid, code, fault := t.resolve(segment)
		if code != reason.None {
			return unusableList(list.Weight, code, "segment %d (type %c) %s", i+1, segment.Type, fault)
		}
		list.Segments[i] = sid
		if segment.Verify && !segment.Local.IsValid() {
			list.Verify = append(list.Verify, sid)
		}
	}
	return list
}

func unusableList(weight uint32, code reason.Code, format string, args ...any) policy.List {
	return policy.List{Weight: weight, Fault: fmt.Sprintf(format, args...), FaultCode: code}
}

// resolve applies RFC 9256 section 5.1 to one segment.
func (t sidTable) resolve(segment wire.Segment) (sid policy.Segment, code reason.Code, fault string) {
	switch {
	case segment.Label.Present:
		sid = policy.Label(segment.Label.Value)
	case segment.SID.IsValid() && !segment.SID.IsUnspecified():
		sid = policy.SID(segment.SID)
	}
	if bits := segment.Structure.Value.Bits(); bits > 128 {
		return sid, reason.InvalidSegment, fmt.Sprintf("has a SID structure of %d bits", bits)
	}
	switch {
	case sid.IsValid() && (!segment.Verify || !segment.Local.IsValid()):
		return sid, reason.None, ""
	case !segment.Local.IsValid():
		return sid, reason.InvalidSegment, "has the SID ::"
	}
	switch known := t.lookup(segment); {
	case !known.IsValid() && sid.IsValid():
		return sid, reason.UnknownSegment, fmt.Sprintf("cannot be verified: bgp.sids has no entry for %s", segment.Subject())
	case !known.IsValid():
		return sid, reason.UnknownSegment, fmt.Sprintf("has no SID, and bgp.sids has no entry for %s", segment.Subject())
	case sid.IsValid() && sid != known:
		return sid, reason.SIDMismatch, fmt.Sprintf("fails verification: the SID of %s is %s, not %s", segment.Subject(), known, sid)
	default:
		return known, reason.None, ""
	}
}
