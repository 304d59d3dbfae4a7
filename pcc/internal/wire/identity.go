package wire

import (
	"cmp"
	"net/netip"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// srPolicyAssociationID is the only ID of an SR Policy association (RFC 9862).
const srPolicyAssociationID = 1

// identity is what a request says of its policy and candidate path, in any of
// the encodings. What it leaves out is zero.
type identity struct {
	color    uint32
	hasColor bool
	endpoint netip.Addr
	source   netip.Addr
	path     *pcep.CandidatePathID
	// preference counts only with statesPreference, which the SR Policy
	// association sets even by leaving the TLV out (RFC 9862).
	preference       pceattr.Optional[uint32]
	statesPreference bool
	// The names come only with the SR Policy association.
	policyName, pathName string
}

// identify gives a new LSP its policy and candidate path identifier.
func (n *Negotiated) identify(e *pcep.Entry, c *Creation) error {
	id, err := n.readIdentity(e, true)
	if err != nil {
		return err
	}
	var destination netip.Addr
	if identifiers, ok := pcep.Find[pcep.LSPIdentifiers](e.LSP.TLVs); ok && !identifiers.Endpoint.IsUnspecified() {
		destination = identifiers.Endpoint
	}
	if e.EndPoints != nil {
		destination = e.EndPoints.Destination
	}
	if !id.hasColor {
		id.color = n.rules.DefaultColor
	}
	key := policy.Key{Color: id.color, Endpoint: cmp.Or(id.endpoint, destination)}
	switch {
	case key.Color == 0 && id.hasColor:
		return pcep.ErrInvalidColor.Errorf("an SR Policy cannot have color 0")
	case key.Color == 0:
		return pcep.ErrUnacceptableParameters.Errorf("the request has no color, and this PCE has no default_color")
	case !key.Endpoint.IsValid():
		return pcep.ErrMissingEndPoints.Errorf("nothing in the request names the endpoint")
	case key.Endpoint.Is4In6() || key.Endpoint.IsMulticast():
		return pcep.ErrUnacceptableParameters.Errorf("%s cannot be an endpoint", key.Endpoint)
	}
	if destination != key.Endpoint {
		c.Attributes.Destination = destination
	}
	if id.source != n.offer.headendFor(key.Endpoint) {
		c.Attributes.Source = id.source
	}

	c.Ref = policy.Ref{Policy: key, Origin: policy.OriginPCEP, Address: n.session.Remote}
	c.Anonymous = id.path == nil
	if !c.Anonymous {
		c.Ref.ASN, c.Ref.Address, c.Ref.Discriminator = id.path.ASN, originator(id.path), id.path.Discriminator
		if id.path.Origin != pcep.OriginPCEP {
			// Taking it at its word would let a PCE outrank or overwrite other sources.
			n.session.Tolerate("a PCInitiate has a protocol-origin other than 10; its path ranks as made by PCEP")
			c.Attributes.Origin = id.path.Origin
		}
	}
	id.describe(c.Attributes)
	return nil
}

// reidentify checks that an update leaves the identifiers as they are.
func (n *Negotiated) reidentify(e *pcep.Entry, ref policy.Ref, pce *pceattr.Attributes) error {
	id, err := n.readIdentity(e, false)
	if err != nil {
		return err
	}
	switch {
	case id.endpoint.IsValid() && (policy.Key{Color: id.color, Endpoint: id.endpoint}) != ref.Policy:
		return pcep.ErrPolicyIDMismatch.Errorf("the LSP belongs to %s, not to color %d endpoint %s", ref.Policy, id.color, id.endpoint)
	case id.hasColor && id.color != ref.Policy.Color:
		return pcep.ErrInvalidColor.Errorf("the LSP has color %d, which cannot change to %d", ref.Policy.Color, id.color)
	case id.path != nil && (id.path.Origin != cmp.Or(pce.Origin, uint8(ref.Origin)) || id.path.ASN != ref.ASN ||
		originator(id.path) != ref.Address || id.path.Discriminator != ref.Discriminator):
		return pcep.ErrCandidatePathIDMismatch.Errorf("the LSP is candidate path %s, which cannot change", ref.PathID())
	}
	id.describe(pce)
	return nil
}

func (id *identity) describe(pce *pceattr.Attributes) {
	if id.statesPreference {
		pce.Preference = id.preference
	}
	pce.Name = cmp.Or(id.pathName, pce.Name)
	pce.PolicyName = cmp.Or(id.policyName, pce.PolicyName)
}

func originator(id *pcep.CandidatePathID) netip.Addr {
	if id.Originator.IsUnspecified() {
		return netip.Addr{}
	}
	return id.Originator
}

// readIdentity takes the first of: the SR Policy association, Juniper's
// association, Cisco's vendor object and the COLOR TLV.
func (n *Negotiated) readIdentity(e *pcep.Entry, creating bool) (identity, error) {
	var standard, juniper *pcep.Association
	for _, association := range e.Associations {
		switch association.Type {
		case pcep.AssociationSRPolicy:
			if standard != nil {
				return identity{}, pcep.ErrCannotJoinAssociation.Errorf("an LSP has only one SR Policy association")
			}
			standard = association
		case pcep.AssociationJuniperSRPolicy:
			juniper = cmp.Or(juniper, association)
		}
	}
	cisco := ciscoIdentity(e.Other)
	switch {
	case standard != nil && !n.usesSRPolicy && !cisco.hasColor:
		return identity{}, pcep.ErrMissingSRPolicyCapability.Errorf("the SR Policy association is not in both Opens")
	case standard != nil:
		if !n.usesSRPolicy {
			// Pola sends both encodings, whatever the Opens said.
			n.session.Tolerate("the PCE sends the SR Policy association, beside Cisco's color, without announcing it")
			n.usesSRPolicy = true
		}
		if standard.Flags&pcep.AssociationRemove != 0 && !creating {
			return identity{}, pcep.ErrMissingSRPolicyAssociation.Errorf("an LSP cannot leave its SR Policy association")
		}
		return n.standardIdentity(standard)
	case juniper != nil:
		return juniperIdentity(juniper)
	case cisco.hasColor:
		return cisco, nil
	case creating && n.srPolicy:
		return identity{}, pcep.ErrMissingSRPolicyAssociation
	}
	color, ok := pcep.Find[pcep.Color](e.LSP.TLVs)
	return identity{color: uint32(color), hasColor: ok}, nil
}

func (n *Negotiated) standardIdentity(a *pcep.Association) (identity, error) {
	key, hasKey := pcep.Find[pcep.PolicyID](a.TLVs)
	path, hasPath := pcep.Find[pcep.CandidatePathID](a.TLVs)
	switch {
	case !hasKey:
		return identity{}, pcep.ErrMissingSRPolicyTLV.Errorf("no Extended Association ID")
	case !hasPath:
		return identity{}, pcep.ErrMissingSRPolicyTLV.Errorf("no SRPOLICY-CPATH-ID")
	case a.ID != srPolicyAssociationID:
		return identity{}, pcep.ErrPolicyIDMismatch.Errorf("the association ID is %d and must be 1", a.ID)
	case !n.isHeadend(a.Source):
		return identity{}, pcep.ErrPolicyIDMismatch.Errorf("the association source %s is not this headend's address", a.Source)
	case key.Color == 0:
		return identity{}, pcep.ErrPolicyIDMismatch.Errorf("an SR Policy cannot have color 0")
	}
	preference, hasPreference := pcep.Find[pcep.Preference](a.TLVs)
	policyName, _ := pcep.Find[pcep.PolicyName](a.TLVs)
	pathName, _ := pcep.Find[pcep.CandidatePathName](a.TLVs)
	return identity{
		color: key.Color, hasColor: true, endpoint: key.Endpoint, source: a.Source, path: &path,
		preference: pceattr.Optional[uint32]{Value: uint32(preference), IsSet: hasPreference}, statesPreference: true,
		policyName: string(policyName), pathName: string(pathName),
	}, nil
}

func juniperIdentity(a *pcep.Association) (identity, error) {
	key, ok := pcep.Find[pcep.JuniperPolicyID](a.TLVs)
	if !ok {
		return identity{}, pcep.ErrMissingSRPolicyTLV.Errorf("Juniper's association has no color and endpoint")
	}
	id := identity{color: key.Color, hasColor: true, endpoint: key.Endpoint}
	// Pola leaves the identifier all zero.
	if path, _ := pcep.Find[pcep.JuniperCandidatePathID](a.TLVs); path.Origin != 0 {
		id.path = (*pcep.CandidatePathID)(&path)
	}
	if preference, ok := pcep.Find[pcep.JuniperPreference](a.TLVs); ok {
		id.preference, id.statesPreference = pceattr.Some(uint32(preference)), true
	}
	return id, nil
}

func ciscoIdentity(objects []pcep.Object) (id identity) {
	for vendor := range pcep.All[*pcep.VendorInformation](objects) {
		id.color, id.hasColor = vendor.CiscoColor()
		if id.hasColor {
			if preference, ok := vendor.CiscoPreference(); ok {
				id.preference, id.statesPreference = pceattr.Some(preference), true
			}
			break
		}
	}
	return id
}

// addIdentity says which policy an LSP serves, in the way that the PCE reads.
func (n *Negotiated) addIdentity(e *pcep.Entry, path *policy.CandidatePath, pce *pceattr.Attributes, pathName string) {
	key := pcep.PolicyID{Color: path.Policy.Color, Endpoint: path.Policy.Endpoint}
	id := pcep.CandidatePathID{
		Origin: cmp.Or(pce.Origin, uint8(path.Origin)), ASN: path.ASN, Originator: path.Address, Discriminator: path.Discriminator,
	}
	source := cmp.Or(pce.Source, n.offer.headendFor(key.Endpoint))
	switch {
	case n.offer.Vendor == Cisco:
		e.Other = append(e.Other, pcep.CiscoPolicy(key.Color, path.Preference))
	case n.offer.Vendor == Juniper:
		e.Associations = append(e.Associations, &pcep.Association{
			Type: pcep.AssociationJuniperSRPolicy, ID: srPolicyAssociationID, Source: source,
			TLVs: []pcep.TLV{pcep.JuniperPolicyID(key), pcep.JuniperCandidatePathID(id), pcep.JuniperPreference(path.Preference)},
		})
	case n.usesSRPolicy:
		tlvs := append(make([]pcep.TLV, 0, 5), key)
		if path.PolicyName != "" {
			tlvs = append(tlvs, pcep.PolicyName(Printable(path.PolicyName)))
		}
		tlvs = append(tlvs, id)
		if pathName != "" {
			tlvs = append(tlvs, pcep.CandidatePathName(Printable(pathName)))
		}
		e.Associations = append(e.Associations, &pcep.Association{
			Type: pcep.AssociationSRPolicy, ID: srPolicyAssociationID, Source: source, TLVs: append(tlvs, pcep.Preference(path.Preference)),
		})
	case n.Has(pcep.StatefulColor) && e.LSP != nil:
		e.LSP.TLVs = append(e.LSP.TLVs, pcep.Color(key.Color))
	}
}

// Printable gives a name in the printable ASCII that PCEP asks for, with an
// underscore for each other byte.
func Printable(name string) string {
	var clean []byte
	for i := range len(name) {
		if name[i] < ' ' || name[i] > '~' {
			if clean == nil {
				clean = []byte(name)
			}
			clean[i] = '_'
		}
	}
	if clean == nil {
		return name
	}
	return string(clean)
}
