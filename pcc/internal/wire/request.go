package wire

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// MaxNameLen bounds symbolic, policy and candidate path names, in bytes.
const MaxNameLen = 1024

// Target is the LSP that a request is about, as it is now.
type Target struct {
	// Name is the symbolic name.
	Name string
	// Configured is the source's own path, or [pceattr.Defaults].
	Configured policy.CandidatePath
	// Attributes are nil unless a PCE has set some.
	Attributes *pceattr.Attributes
	// Bound are the SIDs that answer the bindings of the path in force.
	Bound []policy.Segment
}

// Creation is a request for a new LSP.
type Creation struct {
	Name       string
	Ref        policy.Ref
	Attributes *pceattr.Attributes
	// Anonymous is set when the PCE gave no candidate path identifier, so that
	// the discriminator is the caller's to choose.
	Anonymous bool
}

// ReadCreate reads a PCInitiate that creates an LSP (RFC 8281 section 5.3).
func (n *Negotiated) ReadCreate(e *pcep.Entry) (Creation, error) {
	setup, err := n.readSetupType(e)
	if err != nil {
		return Creation{}, err
	}
	name, _ := pcep.Find[pcep.SymbolicName](e.LSP.TLVs)
	if name == "" {
		return Creation{}, pcep.ErrMissingName
	}
	c := Creation{Name: string(name), Attributes: &pceattr.Attributes{PCE: n.rules.PCE, Setup: setup}}
	if err := n.identify(e, &c); err != nil {
		return Creation{}, err
	}
	return c, n.readWantedState(e, &Target{Name: c.Name, Configured: *pceattr.Defaults(c.Ref, c.Name)}, c.Attributes)
}

// ReadUpdate reads a PCUpd, which holds the whole wanted state (RFC 8231 section
// 6.2). Only associations and binding SIDs outlast a message that leaves them
// out (RFC 8697 and RFC 9604).
func (n *Negotiated) ReadUpdate(e *pcep.Entry, target *Target) (*pceattr.Attributes, error) {
	setup, err := n.readSetupType(e)
	if err != nil {
		return nil, err
	}
	last := cmp.Or(target.Attributes, &noAttributes)
	pce := &pceattr.Attributes{
		PCE: n.rules.PCE, Setup: setup,
		Name: last.Name, PolicyName: last.PolicyName, Preference: last.Preference, Bindings: last.Bindings,
		Origin: last.Origin, Source: last.Source, Destination: last.Destination,
	}
	if err := n.reidentify(e, target.Configured.Ref, pce); err != nil {
		return nil, err
	}
	return pce, n.readWantedState(e, target, pce)
}

// IsEmptyUpdate reports whether a PCUpd asks for no path and no binding.
func IsEmptyUpdate(e *pcep.Entry) bool {
	_, binds := pcep.Find[pcep.Binding](e.LSP.TLVs)
	return !binds && isNoPath(e.Paths)
}

func isNoPath(paths []pcep.Path) bool {
	return len(paths) == 1 && paths[0].Attrib == nil && len(paths[0].ERO.Hops) == 0
}

func (n *Negotiated) readSetupType(e *pcep.Entry) (pcep.SetupType, error) {
	setup, _ := pcep.Find[pcep.SetupType](e.SRP.TLVs)
	if n.agreed(setup) {
		return setup, nil
	}
	for _, path := range e.Paths {
		if _, ok := pcep.Find[*pcep.SRv6Hop](path.ERO.Hops); ok && setup == pcep.SetupSRv6 {
			return 0, pcep.ErrSRv6NotAdvertised.Errorf("SRv6 is not in both Opens")
		}
	}
	return 0, pcep.ErrUnsupportedSetupType.Errorf("%v is not in both Opens", setup)
}

// readWantedState reads what creating and updating have in common.
func (n *Negotiated) readWantedState(e *pcep.Entry, target *Target, pce *pceattr.Attributes) error {
	if len(e.Paths) == 0 {
		return pcep.ErrMissingERO
	}
	if err := checkSupported(e); err != nil {
		return err
	}
	if longest := max(len(target.Name), len(pce.Name), len(pce.PolicyName)); longest > MaxNameLen {
		return pcep.ErrUnacceptableParameters.Errorf("a name has %d bytes, and the limit is %d", longest, MaxNameLen)
	}
	echoed := echoOf(target.Attributes)
	echoed.attributes = e.Attributes
	if err := n.readPaths(e.LSP, e.Paths, &target.Configured, pce, &echoed); err != nil {
		return err
	}
	if err := readBindings(e.LSP, target, pce, &echoed); err != nil {
		return err
	}
	if err := n.readGroups(e.Associations, pce, &echoed); err != nil {
		return err
	}
	n.readPolicyTLVs(e.LSP.TLVs, pce)
	pce.AdminDown = e.LSP.Flags&pcep.LSPAdminUp == 0 && n.rules.AdminDown
	var err error
	pce.Echo, err = echoed.encode()
	if err != nil {
		return err
	}
	return n.checkReportable(e.LSP, target, pce)
}

// checkSupported refuses objects that must be processed and mean nothing to a
// headend (RFC 5440 section 7.2).
func checkSupported(e *pcep.Entry) error {
	if b := e.Bandwidth; b != nil && b.Existing && b.Process {
		return pcep.ErrUnsupportedObjectType.Errorf("BANDWIDTH of type 2 belongs in a path request")
	}
	for _, object := range e.Other {
		switch object := object.(type) {
		case *pcep.VendorInformation:
			if _, understood := object.CiscoColor(); understood {
				continue
			}
		case *pcep.EndPoints: // only the first counts
			continue
		}
		if class, _ := object.Kind(); object.ObjectHeader().Process {
			return pcep.ErrUnsupportedClass.Errorf("%v", class)
		}
	}
	return nil
}

// readPolicyTLVs reads TLVs 68 to 70, each only if the PCE announced it (RFC 9862).
func (n *Negotiated) readPolicyTLVs(tlvs []pcep.TLV, pce *pceattr.Attributes) {
	if priority, ok := pcep.Find[pcep.Priority](tlvs); ok && n.srPolicyFlags&pcep.SRPolicyPriority != 0 {
		pce.Priority = pceattr.Some(uint8(priority))
	}
	enlp, _ := pcep.Find[pcep.ExplicitNull](tlvs)
	if enlp >= pcep.ExplicitNullIPv4 && enlp <= pcep.ExplicitNullNeither &&
		n.srPolicyFlags&pcep.SRPolicyExplicitNull != 0 && pce.Setup == pcep.SetupSRMPLS {
		pce.ENLP = policy.ENLP(enlp)
	}
	if drop, ok := pcep.Find[pcep.Invalidation](tlvs); ok && n.srPolicyFlags&pcep.SRPolicyInvalidation != 0 {
		pce.DropUponInvalid = pceattr.Some(drop.Config&pcep.InvalidationDrop != 0)
	}
}

// checkReportable refuses an LSP whose report could not fit one message. Only
// an LSP that comes near is encoded to find out.
func (n *Negotiated) checkReportable(lsp *pcep.LSP, target *Target, pce *pceattr.Attributes) error {
	const mostBesidePaths, mostPerList, mostPerItem = 8192, 48, 24
	size := mostBesidePaths + len(pce.Echo)
	for i := range pce.Lists {
		list := &pce.Lists[i]
		size += mostPerList + mostPerItem*(len(list.Segments)+len(list.Opposites)+len(list.Backups))
	}
	if size <= pcep.MaxMessageLen {
		return nil
	}
	path := pceattr.Merge(&target.Configured, pce)
	report := Report{
		ID: 1, Name: target.Name, Attributes: pce, Multipath: n.ReadMultipath(lsp), Version: 1, ErrorCode: pcep.LSPErrorUnknown,
		State: policy.PathState{Path: &path, Base: &path, Lists: make([]policy.ListState, len(path.Lists))},
	}
	for _, binding := range path.Bindings {
		report.Bindings.SIDs = append(report.Bindings.SIDs,
			pcep.Binding{Type: pcep.BindingSRv6Structured, SID: binding.SID.SID()})
	}
	if _, err := n.AppendReport(nil, &report); err != nil {
		return pcep.ErrUnacceptableParameters.Errorf("the LSP could not be reported: %w", err)
	}
	return nil
}

func (n *Negotiated) isHeadend(address netip.Addr) bool {
	return address == n.session.Local || slices.Contains(n.offer.Headend[:], address)
}
