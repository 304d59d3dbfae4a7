package labpce

import "github.com/pccd/pccd/pcep"

const defaultKeepalive = 30 // seconds

// Dialect is a version of multipath. Empty means RFC10066.
type Dialect string

const (
	RFC10066       Dialect = "rfc10066"
	MultipathDraft Dialect = "multipath-draft"
)

// Encoding is how colors and binding SIDs are sent. Empty means Standard.
type Encoding string

const (
	Standard Encoding = "standard"
	Cisco    Encoding = "cisco"
	Juniper  Encoding = "juniper"
)

// Multipath is a MULTIPATH-CAP TLV.
type Multipath struct {
	MaxPaths uint16 `yaml:"max_paths"`
	// Flags, when nil, are all those of the dialect.
	Flags []multipathFlag `yaml:"flags"`
}

func (m Multipath) tlv(d Dialect) pcep.MultipathCapability {
	t := pcep.MultipathCapability{MaxPaths: m.MaxPaths}
	for _, flag := range m.Flags {
		t.Flags |= pcep.MultipathFlags(flag)
	}
	if m.Flags == nil {
		t.Flags = pcep.MultipathWeight | pcep.MultipathOpposite | pcep.MultipathForwardClass | pcep.MultipathComposite
		if d == MultipathDraft {
			t.Flags |= pcep.MultipathBackup
		}
	}
	return t
}

// DefaultOpen advertises all that the standards give a PCE of SR Policies.
func DefaultOpen() *pcep.Open { return newOpen(RFC10066, Standard, &Multipath{}) }

// newOpen leaves multipath out if it is nil.
func newOpen(d Dialect, e Encoding, multipath *Multipath) *pcep.Open {
	tlvs := []pcep.TLV{
		pcep.StatefulUpdate | pcep.StatefulInitiate,
		pcep.SetupTypeCapability{
			Types:   []pcep.SetupType{pcep.SetupSRMPLS, pcep.SetupSRv6},
			SubTLVs: []pcep.TLV{pcep.SRCapability{}, pcep.SRv6Capability{}},
		},
	}
	switch e {
	case Cisco:
	case Juniper:
		tlvs = append(tlvs, pcep.AssociationTypes{pcep.AssociationJuniperSRPolicy})
	default:
		tlvs = append(tlvs,
			pcep.AssociationTypes{pcep.AssociationSRPolicy, pcep.AssociationBidirectionalSR},
			pcep.SRPolicyPriority|pcep.SRPolicyExplicitNull|pcep.SRPolicyInvalidation|pcep.SRPolicyStateless)
	}
	if multipath != nil {
		tlvs = append(tlvs, multipath.tlv(d))
	}
	return &pcep.Open{Keepalive: defaultKeepalive, DeadTimer: 4 * defaultKeepalive, SessionID: 1, TLVs: tlvs}
}
