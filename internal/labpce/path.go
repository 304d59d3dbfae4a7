package labpce

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/pcep"
)

const defaultPreference = 100

// CandidatePath is what a PCE can say about one LSP. It is checked only for
// being encodable, so that a scenario can also show what a PCC refuses.
type CandidatePath struct {
	Name string `yaml:"name"`
	Identity

	Preference        *uint32       `yaml:"preference"`
	PolicyName        string        `yaml:"policy_name"`
	CandidatePathName string        `yaml:"candidate_path_name"`
	SegmentLists      []SegmentList `yaml:"segment_lists"`
	Constituents      []Constituent `yaml:"constituents"`
	BindingSID        *BindingSID   `yaml:"binding_sid"`
	DropUponInvalid   *bool         `yaml:"drop_upon_invalid"`
	ExplicitNull      explicitNull  `yaml:"explicit_null"`
	Priority          *uint8        `yaml:"priority"`
	// Multipath is the capability of this LSP alone.
	Multipath *Multipath `yaml:"multipath"`

	Dialect  Dialect
	Encoding Encoding
}

// Identity is the part of a candidate path that an update cannot change.
type Identity struct {
	Color         uint32         `yaml:"color"`
	Endpoint      Address        `yaml:"endpoint"`
	Headend       Address        `yaml:"headend"`
	ASN           ASN            `yaml:"asn"`
	Originator    Address        `yaml:"originator"`
	Discriminator *uint32        `yaml:"discriminator"`
	SetupType     setupType      `yaml:"setup_type"`
	Bidirectional *Bidirectional `yaml:"bidirectional"`
}

// Bidirectional is a bidirectional SR association (RFC 10067).
type Bidirectional struct {
	ID       uint16 `yaml:"id"`
	CoRouted bool   `yaml:"co_routed"`
}

// SegmentList is one path of a candidate path.
type SegmentList struct {
	ID        uint32     `yaml:"id"`
	Weight    *uint32    `yaml:"weight"`
	Role      Role       `yaml:"role"`
	Segments  []Segment  `yaml:"segments"`
	Opposites []Opposite `yaml:"opposites"`
	// Backups, when nil, sends no list: every backup then protects this path.
	Backups []uint32 `yaml:"backups"`
}

// Role says what a list is for. Empty means forward.
type Role string

const (
	Forward Role = "forward"
	Reverse Role = "reverse"
	Backup  Role = "backup"
)

// Opposite names a list's counterpart in the other direction.
type Opposite struct {
	ID        uint32 `yaml:"id"`
	SameNodes bool   `yaml:"same_nodes"`
	SameLinks bool   `yaml:"same_links"`
}

// Constituent is one policy of a composite candidate path, which Class makes per-flow.
type Constituent struct {
	ID     uint32  `yaml:"id"`
	Color  uint32  `yaml:"color"`
	Weight *uint32 `yaml:"weight"`
	Class  *uint8  `yaml:"class"`
}

// Segment is an SRv6 SID or, if SID is unset, a label or an index into the SRGB.
type Segment struct {
	SID     netip.Addr
	Label   uint32
	IsIndex bool
}

// BindingSID is a segment, a request that the PCC choose one, or the removal of any.
type BindingSID struct {
	Segment
	Auto, None bool
}

// InitiateEntry returns the request that creates p, with no SRP-ID yet.
func (p *CandidatePath) InitiateEntry() pcep.Entry {
	setup := cmp.Or(p.setupType(), familySetupType(p.Endpoint.Addr))
	e := p.entry(setup, 0, pcep.SymbolicName(p.Name))
	e.LSP.TLVs = append(e.LSP.TLVs, p.bindingTLVs(setup, nil)...)
	e.EndPoints = &pcep.EndPoints{Source: p.Headend.Addr, Destination: p.Endpoint.Addr}
	// With a headend of the other family, the PCC chooses the source.
	if p.Endpoint.Is4() && !p.Headend.Is4() {
		e.EndPoints.Source = netip.IPv4Unspecified()
	} else if p.Endpoint.Is6() && !p.Headend.Is6() {
		e.EndPoints.Source = netip.IPv6Unspecified()
	}

	policy := pcep.PolicyID{Color: p.Color, Endpoint: p.Endpoint.Addr}
	id := pcep.CandidatePathID{Origin: pcep.OriginPCEP, ASN: uint32(p.ASN), Originator: p.Originator.Addr, Discriminator: valueOr(p.Discriminator, 1)}
	preference := valueOr(p.Preference, defaultPreference)
	switch p.Encoding {
	case Cisco:
		e.Other = []pcep.Object{pcep.CiscoPolicy(p.Color, preference)}
	case Juniper:
		e.Associations = []*pcep.Association{{Type: pcep.AssociationJuniperSRPolicy, Source: p.Headend.Addr, TLVs: []pcep.TLV{
			pcep.JuniperPolicyID(policy), pcep.JuniperCandidatePathID(id), pcep.JuniperPreference(preference),
		}}}
	default:
		e.Associations = []*pcep.Association{{
			Type: pcep.AssociationSRPolicy, ID: 1, Source: p.Headend.Addr,
			TLVs: p.withPolicyTLVs([]pcep.TLV{policy, id, pcep.Preference(preference)}),
		}}
	}
	if b := p.Bidirectional; b != nil {
		var flags pcep.Bidirectional
		if b.CoRouted {
			flags = pcep.BidirectionalCoRouted
		}
		e.Associations = append(e.Associations, &pcep.Association{
			Type: pcep.AssociationBidirectionalSR, ID: b.ID, Source: cmp.Or(p.Originator, p.Headend).Addr, TLVs: []pcep.TLV{flags},
		})
	}
	return e
}

// UpdateEntry returns the request that gives a reported LSP the state p, with no
// SRP-ID yet. The identity comes from the report, so the LSP may be the PCC's own.
func (p *CandidatePath) UpdateEntry(current LSP) pcep.Entry {
	setup := cmp.Or(p.setupType(), current.setupType())
	e := p.entry(setup, current.LSP.ID)
	e.LSP.TLVs = append(e.LSP.TLVs, p.bindingTLVs(setup, current.LSP.TLVs)...)
	for _, reported := range current.Associations {
		a := *reported
		switch a.Type {
		case pcep.AssociationSRPolicy:
			a.TLVs = p.withPolicyTLVs(slices.Clone(a.TLVs))
		case pcep.AssociationJuniperSRPolicy:
			if p.Preference != nil {
				a.TLVs = setTLV(slices.Clone(a.TLVs), pcep.JuniperPreference(*p.Preference))
			}
		}
		e.Associations = append(e.Associations, &a)
	}
	if p.Encoding == Cisco && p.Color != 0 {
		e.Other = []pcep.Object{pcep.CiscoPolicy(p.Color, valueOr(p.Preference, defaultPreference))}
	}
	return e
}

// entry holds what a create and an update have in common.
func (p *CandidatePath) entry(setup pcep.SetupType, plspID uint32, tlvs ...pcep.TLV) pcep.Entry {
	if p.Priority != nil {
		tlvs = append(tlvs, pcep.Priority(*p.Priority))
	}
	if p.ExplicitNull != 0 {
		tlvs = append(tlvs, pcep.ExplicitNull(p.ExplicitNull))
	}
	if p.DropUponInvalid != nil {
		var t pcep.Invalidation
		if *p.DropUponInvalid {
			t.Config = pcep.InvalidationDrop
		}
		tlvs = append(tlvs, t)
	}
	if p.Multipath != nil {
		tlvs = append(tlvs, p.Multipath.tlv(p.Dialect))
	}
	return pcep.Entry{
		SRP:   &pcep.SRP{TLVs: []pcep.TLV{setup}},
		LSP:   &pcep.LSP{ID: plspID, Flags: pcep.LSPDelegate | pcep.LSPAdminUp, TLVs: tlvs},
		Paths: p.paths(),
	}
}

func (p *CandidatePath) withPolicyTLVs(tlvs []pcep.TLV) []pcep.TLV {
	if p.Preference != nil {
		tlvs = setTLV(tlvs, pcep.Preference(*p.Preference))
	}
	if p.PolicyName != "" {
		tlvs = setTLV(tlvs, pcep.PolicyName(p.PolicyName))
	}
	if p.CandidatePathName != "" {
		tlvs = setTLV(tlvs, pcep.CandidatePathName(p.CandidatePathName))
	}
	return tlvs
}

func setTLV(tlvs []pcep.TLV, t pcep.TLV) []pcep.TLV {
	if i := slices.IndexFunc(tlvs, func(old pcep.TLV) bool { return old.TLVType() == t.TLVType() }); i >= 0 {
		tlvs[i] = t
		return tlvs
	}
	return append(tlvs, t)
}

// setupType returns the stated setup type, else that of the first segment, else 0.
func (p *CandidatePath) setupType() pcep.SetupType {
	if p.SetupType != 0 {
		return pcep.SetupType(p.SetupType)
	}
	for _, list := range p.SegmentLists {
		if len(list.Segments) > 0 {
			return familySetupType(list.Segments[0].SID)
		}
	}
	return 0
}

func familySetupType(a netip.Addr) pcep.SetupType {
	if a.Is6() {
		return pcep.SetupSRv6
	}
	return pcep.SetupSRMPLS
}

// bindingTLVs withdraws the reported bindings that the wanted one replaces (RFC 9604 section 5).
func (p *CandidatePath) bindingTLVs(setup pcep.SetupType, reported []pcep.TLV) []pcep.TLV {
	b := p.BindingSID
	if b == nil {
		return nil
	}
	want := pcep.Binding{Type: pcep.BindingLabel, Label: b.Label, SID: b.SID, Empty: b.Auto}
	if b.SID.IsValid() || b.Auto && setup == pcep.SetupSRv6 {
		want.Type = pcep.BindingSRv6
	}
	if p.Encoding == Cisco && want.Type == pcep.BindingLabel && !b.Auto && !b.None {
		return []pcep.TLV{pcep.CiscoBinding{Label: b.Label}}
	}
	var tlvs []pcep.TLV
	for old := range pcep.All[pcep.Binding](reported) {
		if old.Empty || old.Flags&pcep.BindingRemove != 0 {
			continue
		}
		switch {
		case b.Auto:
			return nil // the PCC has chosen already
		case b.None || old.Label != want.Label || old.SID != want.SID:
			old.Flags |= pcep.BindingRemove
			tlvs = append(tlvs, old)
		}
	}
	if b.None {
		return tlvs
	}
	return append(tlvs, want)
}

func (p *CandidatePath) paths() []pcep.Path {
	paths := make([]pcep.Path, 0, len(p.SegmentLists)+len(p.Constituents))
	for _, list := range p.SegmentLists {
		paths = append(paths, list.path())
	}
	for _, c := range p.Constituents {
		paths = append(paths, c.path(p.Dialect))
	}
	if len(paths) == 0 {
		return []pcep.Path{{ERO: &pcep.ERO{}}}
	}
	// A lone list with nothing to say goes bare, which suits a PCC without multipath.
	if a := paths[0].Attrib; len(paths) == 1 && a.ID == 0 && a.Flags == 0 && len(a.TLVs) == 0 {
		paths[0].Attrib = nil
	}
	return paths
}

func (l SegmentList) path() pcep.Path {
	attrib := &pcep.PathAttrib{ID: l.ID}
	if l.Role == Reverse {
		attrib.Flags = pcep.PathReverse
	}
	if l.Weight != nil {
		attrib.TLVs = append(attrib.TLVs, pcep.Weight(*l.Weight))
	}
	if l.Role == Backup {
		attrib.TLVs = append(attrib.TLVs, pcep.Backup{Flags: pcep.BackupPure, PathIDs: l.Backups})
	} else if l.Backups != nil {
		attrib.TLVs = append(attrib.TLVs, pcep.Backup{PathIDs: l.Backups})
	}
	for _, o := range l.Opposites {
		t := pcep.OppositePath{PathID: o.ID}
		if o.SameNodes {
			t.Flags |= pcep.OppositeSameNodes
		}
		if o.SameLinks {
			t.Flags |= pcep.OppositeSameLinks
		}
		attrib.TLVs = append(attrib.TLVs, t)
	}
	ero := &pcep.ERO{}
	for _, s := range l.Segments {
		ero.Hops = append(ero.Hops, s.hop())
	}
	return pcep.Path{Attrib: attrib, ERO: ero}
}

func (c Constituent) path(d Dialect) pcep.Path {
	attrib := &pcep.PathAttrib{ID: c.ID}
	if c.Weight != nil {
		attrib.TLVs = append(attrib.TLVs, pcep.Weight(*c.Weight))
	}
	attrib.TLVs = append(attrib.TLVs, pcep.Color(c.Color))
	if c.Class != nil {
		flag := pcep.ForwardClassT
		if d == MultipathDraft {
			flag = pcep.ForwardClassDraftT
		}
		attrib.TLVs = append(attrib.TLVs, flag|pcep.ForwardClass(*c.Class))
	}
	return pcep.Path{Attrib: attrib, ERO: &pcep.ERO{}}
}

func (s Segment) hop() pcep.Subobject {
	switch {
	case s.SID.IsValid():
		return pcep.SIDHop(s.SID)
	case s.IsIndex:
		return &pcep.SRHop{Flags: pcep.SRNoNAI, SID: s.Label}
	}
	return pcep.LabelHop(s.Label)
}

// updatedBy returns p with the fields that u sets.
func (p CandidatePath) updatedBy(u *CandidatePath) CandidatePath {
	p.Name = u.Name
	p.Preference = cmp.Or(u.Preference, p.Preference)
	p.PolicyName = cmp.Or(u.PolicyName, p.PolicyName)
	p.CandidatePathName = cmp.Or(u.CandidatePathName, p.CandidatePathName)
	p.BindingSID = cmp.Or(u.BindingSID, p.BindingSID)
	p.DropUponInvalid = cmp.Or(u.DropUponInvalid, p.DropUponInvalid)
	p.ExplicitNull = cmp.Or(u.ExplicitNull, p.ExplicitNull)
	p.Priority = cmp.Or(u.Priority, p.Priority)
	p.Multipath = cmp.Or(u.Multipath, p.Multipath)
	if u.hasPaths() {
		p.SegmentLists, p.Constituents = u.SegmentLists, u.Constituents
	}
	return p
}

func (p *CandidatePath) hasPaths() bool { return p.SegmentLists != nil || p.Constituents != nil }

func valueOr[T any](p *T, fallback T) T {
	if p == nil {
		return fallback
	}
	return *p
}
