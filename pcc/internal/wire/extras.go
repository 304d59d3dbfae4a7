package wire

import (
	"net/netip"

	"github.com/pccd/pccd/pcep"
)

// Extras is what a PCE said of an LSP that the RIB has no place for, and that
// reports must repeat. It is zero for a path that no PCE has shaped.
type Extras struct {
	Setup pcep.SetupType
	// Origin is the protocol-origin that the PCE claimed, if not that of PCEP.
	Origin uint8
	// Unnamed is set when the path's name is only the LSP's symbolic name.
	Unnamed   bool
	AdminDown bool
	// Source and Destination are set where they are not the headend's address
	// and the policy's endpoint.
	Source, Destination netip.Addr
	// Echo is an encoded PCRpt with the rarer parts: routes that have more than
	// bare SIDs, attributes, the form of binding SIDs, the LSP's MULTIPATH-CAP and
	// the bidirectional association. Most LSPs have none.
	Echo []byte
}

// echo is the decoded form of Extras.Echo.
type echo struct {
	bindings   []pcep.Binding
	capability *pcep.MultipathCapability
	group      *pcep.Association
	// routes run parallel to the path's lists, or are nil.
	routes     []*pcep.ERO
	attributes pcep.Attributes
}

func (x *Extras) echo() (e echo) {
	if len(x.Echo) == 0 {
		return e
	}
	message, err := pcep.Parse(x.Echo)
	if err != nil || message.Type != pcep.MsgReport {
		return e
	}
	entry := message.Entries()[0]
	if entry.LSP != nil {
		for _, tlv := range entry.LSP.TLVs {
			switch tlv := tlv.(type) {
			case pcep.Binding:
				e.bindings = append(e.bindings, tlv)
			case pcep.MultipathCapability:
				e.capability = &tlv
			}
		}
	}
	if len(entry.Associations) > 0 {
		e.group = entry.Associations[0]
	}
	for _, path := range entry.Paths {
		e.routes = append(e.routes, path.ERO)
	}
	e.attributes = entry.Attributes
	return e
}

func (x *Extras) setEcho(e *echo) error {
	x.Echo = nil
	a := e.attributes
	if len(e.bindings)+len(e.routes)+len(a.Metrics) == 0 && e.capability == nil && e.group == nil &&
		a.LSPA == nil && a.Bandwidth == nil && a.IRO == nil {
		return nil
	}
	entry := pcep.Entry{LSP: &pcep.LSP{}, Attributes: a, Associations: []*pcep.Association{e.group}}
	for _, binding := range e.bindings {
		entry.LSP.TLVs = append(entry.LSP.TLVs, binding)
	}
	if e.capability != nil {
		entry.LSP.TLVs = append(entry.LSP.TLVs, *e.capability)
	}
	for _, route := range e.routes {
		entry.Paths = append(entry.Paths, pcep.Path{ERO: route})
	}
	var err error
	if x.Echo, err = pcep.NewMessage(pcep.MsgReport, entry).MarshalBinary(); err != nil {
		return pcep.ErrUnacceptableParameters.Errorf("the LSP could not be reported: %w", err)
	}
	return nil
}
