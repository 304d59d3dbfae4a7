package bgp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"unique"

	"github.com/pccd/pccd/internal/bgp/wire"
	"github.com/pccd/pccd/policy"
)

// sessionConfig holds the settings whose change needs a new session.
type sessionConfig struct {
	asn      uint32
	routerID netip.Addr
	neighbor Neighbor
}

func (c *sessionConfig) external() bool { return c.neighbor.ASN != c.asn }

func (c *sessionConfig) fib(family wire.Family) unique.Handle[fib] {
	if family.IsSRPolicy() {
		return unique.Make(fib{})
	}
	return unique.Make(fib{c.neighbor.Steering.Table, c.neighbor.Steering.VRF})
}

// advertisement is what the routes of one UPDATE share. It never changes.
type advertisement struct {
	rank
	// record is the stored form, and is equal for equal advertisements.
	record []byte

	// An SR Policy has these. Its tunnel is known to parse.
	originator originator
	tunnel     []byte

	// A colored route has these.
	nextHop     netip.Addr
	colors      []policy.Color
	unsteerable string
}

// originator is that of RFC 9256 section 2.4.
type originator struct {
	asn     uint32
	address netip.Addr
}

// verdict is what becomes of a route. Without an advertisement it is
// withdrawn, and the zero verdict is a plain withdrawal.
type verdict struct {
	accepted *advertisement
	finding
}

func refuse(action, format string, args ...any) verdict {
	return verdict{finding: finding{action, fmt.Sprintf(format, args...)}}
}

// announcement is the path that an UPDATE gives its routes of one family.
type announcement struct {
	family     wire.Family
	routerID   netip.Addr
	nextHop    netip.Addr
	attributes *wire.Attributes
}

// validate decides on an announcement, whatever its routes.
func (c *sessionConfig) validate(a announcement) verdict {
	attributes := a.attributes
	var v verdict
	switch {
	case attributes.Fault != nil:
		return refuse(actionWithdrawn, "%v", attributes.Fault)
	case a.family.IsSRPolicy():
		v = c.validatePolicy(a)
	default:
		v = validateColored(a)
	}
	switch {
	case v.accepted == nil:
		return v
	case attributes.Path.Contains(c.asn):
		return refuse(actionUnusable, "its AS_PATH holds our own AS %d", c.asn)
	case attributes.OriginatorID == c.routerID:
		return refuse(actionUnusable, "its ORIGINATOR_ID is our own router ID %s", c.routerID)
	}
	neighborAS, _ := attributes.Path.Ends()
	v.accepted.record = a.record()
	v.accepted.rank = rank{
		localPref: attributes.LocalPref, pathLength: attributes.Path.Length(), origin: attributes.Origin,
		med: attributes.MED, neighborAS: cmp.Or(neighborAS, c.neighbor.ASN),
		routerID: cmp.Or(attributes.OriginatorID, a.routerID), clusterHops: attributes.ClusterHops, neighbor: c.neighbor.Address,
	}
	if !c.external() {
		v.accepted.internal = 1
	}
	return v
}

// validatePolicy applies RFC 9830 section 4.2.
func (c *sessionConfig) validatePolicy(a announcement) verdict {
	attributes := a.attributes
	if !attributes.NoAdvertise && len(attributes.Targets) == 0 {
		return refuse(actionWithdrawn, "it has neither the NO_ADVERTISE community nor a route target in IPv4 address format")
	}
	parsed, err := wire.ParseSRPolicy(attributes.Tunnel)
	if err != nil {
		return refuse(actionWithdrawn, "%v", err)
	}
	if len(attributes.Targets)+attributes.OtherTargets > 0 && !slices.Contains(attributes.Targets, c.routerID) {
		return refuse(actionUnusable, "none of its route targets %v is our router ID %s", attributes.Targets, c.routerID)
	}
	if unknown := firstUnknown(parsed); unknown != "" && !c.neighbor.IgnoreUnknownSubTLVs {
		return refuse(actionUnusable, "%s is unknown, and ignore_unknown_sub_tlvs is not set", unknown)
	}

	_, originAS := attributes.Path.Ends()
	origin := originator{cmp.Or(originAS, c.neighbor.ASN), cmp.Or(attributes.RouteOrigin, attributes.OriginatorID, a.routerID)}
	if origin.address.IsUnspecified() {
		origin.address = netip.Addr{}
	}
	v := verdict{accepted: &advertisement{originator: origin, tunnel: attributes.Tunnel}}
	if _, shared := listIDs(parsed.Lists); shared != "" {
		v.finding = finding{actionUsed, shared}
	}
	return v
}

func firstUnknown(parsed *wire.SRPolicy) string {
	if len(parsed.Unknown) > 0 {
		return fmt.Sprintf("sub-TLV %d", parsed.Unknown[0].Type)
	}
	for i, list := range parsed.Lists {
		if len(list.Unknown) > 0 {
			return fmt.Sprintf("sub-TLV %d of segment list %d", list.Unknown[0].Type, i+1)
		}
	}
	return ""
}

// validateColored prepares steering (RFC 9256 section 8.4). A route without a
// color is not held: it only withdraws an earlier one that had.
func validateColored(a announcement) verdict {
	accepted := &advertisement{nextHop: a.nextHop}
	for _, color := range a.attributes.Colors {
		if color.Color != 0 {
			accepted.colors = append(accepted.colors, policy.Color{Color: color.Color, Fallback: policy.Fallback(color.ColorOnly)})
		}
	}
	if len(accepted.colors) == 0 {
		return verdict{}
	}
	needsLabels, err := wire.NeedsTunnelLabels(a.attributes.Tunnel)
	switch {
	case err != nil:
		return refuse(actionWithdrawn, "%v", err)
	case a.nextHop.IsUnspecified() || a.nextHop.IsMulticast():
		return refuse(actionWithdrawn, "its next hop %s is not a unicast address", a.nextHop)
	case a.attributes.ServiceSID:
		accepted.unsteerable = "it needs an SRv6 service SID, which pccd does not push"
	case needsLabels:
		accepted.unsteerable = "its tunnel attribute asks for a service label, which pccd does not push"
	default:
		return verdict{accepted: accepted}
	}
	return verdict{accepted, finding{actionUnsteered, accepted.unsteerable}}
}

// forRoute narrows an announcement's verdict to one of its routes.
func (v verdict) forRoute(nlri wire.NLRI) verdict {
	if v.accepted == nil {
		return v
	}
	switch address := nlri.Address; {
	case address.Is4In6():
		return refuse(actionUnusable, "%s is an IPv4-mapped address", address)
	case address.IsMulticast() || nlri.Family.IsUnicast() && address.IsLinkLocalUnicast():
		return refuse(actionUnusable, "%s is a multicast or link-local address", address)
	case nlri.Family.IsSRPolicy() && nlri.Color == 0:
		return refuse(actionWithdrawn, "color 0 is not allowed")
	}
	return v
}
