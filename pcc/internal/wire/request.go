package wire

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// MaxNameLen bounds symbolic, policy and candidate path names, in bytes.
const MaxNameLen = 1024

// Faults of a path that a PCE left without a way.
const (
	faultNoPath    = "the PCE has no path for it"
	faultAdminDown = "the PCE set it administratively down"
)

// Version is an LSP as a PCE wants it.
type Version struct {
	Path   *policy.CandidatePath
	Extras Extras
	// Bound are the SIDs that answer the Bindings of a current version.
	Bound []policy.Segment
	// Alarm is an inconsistency that the operator should hear of (RFC 10067).
	Alarm string
}

// Creation is a request for a new LSP.
type Creation struct {
	Version
	Name string
	// Anonymous is set when the PCE gave no candidate path identifier, so that
	// the discriminator is the caller's to choose.
	Anonymous bool
}

// ReadCreate reads a PCInitiate that creates an LSP (RFC 8281 section 5.3).
func (t *Terms) ReadCreate(e *pcep.Entry) (Creation, error) {
	name, _ := pcep.Find[pcep.SymbolicName](e.LSP.TLVs)
	c := Creation{Name: string(name)}
	c.Path = &policy.CandidatePath{Preference: policy.DefaultPreference, Priority: policy.DefaultPriority}
	var err error
	if c.Extras.Setup, err = t.readSetupType(e); err != nil {
		return c, err
	}
	if name == "" {
		return c, pcep.ErrMissingName
	}
	if err := t.identify(e, &c); err != nil {
		return c, err
	}
	if c.Path.Name == "" {
		c.Path.Name, c.Extras.Unnamed = c.Name, true
	}
	return c, t.readWantedState(e, &c.Version, nil, c.Name)
}

// ReadUpdate reads a PCUpd for the LSP that is now current. base is the
// configured path under it, or nil if a PCE created the LSP.
func (t *Terms) ReadUpdate(e *pcep.Entry, current Version, base *policy.CandidatePath, name string) (Version, error) {
	path := *current.Path
	v := Version{Path: &path, Extras: current.Extras, Bound: current.Bound}
	// An update holds the whole wanted state (RFC 8231 section 6.2).
	path.Fault, path.Priority, path.ENLP, path.DropUponInvalid = "", policy.DefaultPriority, policy.ENLPUnset, false
	if base != nil {
		path.Fault, path.Priority, path.ENLP, path.DropUponInvalid = base.Fault, base.Priority, base.ENLP, base.DropUponInvalid
	}
	var err error
	if v.Extras.Setup, err = t.readSetupType(e); err != nil {
		return v, err
	}
	if err := t.reidentify(e, &v); err != nil {
		return v, err
	}
	return v, t.readWantedState(e, &v, base, name)
}

// IsEmptyUpdate reports whether a PCUpd asks for no path and no binding.
func IsEmptyUpdate(e *pcep.Entry) bool {
	_, binds := pcep.Find[pcep.Binding](e.LSP.TLVs)
	return !binds && isNoPath(e.Paths)
}

func isNoPath(paths []pcep.Path) bool {
	return len(paths) == 1 && paths[0].Attrib == nil && len(paths[0].ERO.Hops) == 0
}

func (t *Terms) readSetupType(e *pcep.Entry) (pcep.SetupType, error) {
	setup, _ := pcep.Find[pcep.SetupType](e.SRP.TLVs)
	if t.agreed(setup) {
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
func (t *Terms) readWantedState(e *pcep.Entry, v *Version, base *policy.CandidatePath, name string) error {
	if len(e.Paths) == 0 {
		return pcep.ErrMissingERO
	}
	if err := checkSupported(e); err != nil {
		return err
	}
	if longest := max(len(name), len(v.Path.Name), len(v.Path.PolicyName)); longest > MaxNameLen {
		return pcep.ErrUnacceptableParameters.Errorf("a name has %d bytes, and the limit is %d", longest, MaxNameLen)
	}
	kept := v.Extras.echo()
	kept.attributes = e.Attributes
	t.readCapability(e.LSP, &kept)
	if err := t.readPaths(e.Paths, v, &kept); err != nil {
		return err
	}
	if err := readBindings(e.LSP, v.Path, v.Bound, &kept); err != nil {
		return err
	}
	if err := t.readGroups(e.Associations, v, &kept); err != nil {
		return err
	}
	t.readPolicyTLVs(e.LSP.TLVs, v)

	switch {
	case len(v.Path.Lists) > 0:
	case base != nil && base.Dynamic == nil:
		v.Path.Lists, v.Extras.Setup = base.Lists, 0
	default:
		v.Path.Fault = faultNoPath
	}
	if v.Extras.AdminDown = e.LSP.Flags&pcep.LSPAdminUp == 0 && t.Rules.AdminDown; v.Extras.AdminDown {
		v.Path.Fault = faultAdminDown
	}
	if err := v.Extras.setEcho(&kept); err != nil {
		return err
	}
	return t.checkReportable(v, name)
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
func (t *Terms) readPolicyTLVs(tlvs []pcep.TLV, v *Version) {
	if priority, ok := pcep.Find[pcep.Priority](tlvs); ok && t.srPolicyFlags&pcep.SRPolicyPriority != 0 {
		v.Path.Priority = uint8(priority)
	}
	enlp, _ := pcep.Find[pcep.ExplicitNull](tlvs)
	if enlp >= pcep.ExplicitNullIPv4 && enlp <= pcep.ExplicitNullNeither &&
		t.srPolicyFlags&pcep.SRPolicyExplicitNull != 0 && v.Extras.Setup == pcep.SetupSRMPLS {
		// A configured policy overrides the PCE's.
		v.Path.ENLP = cmp.Or(v.Path.ENLP, policy.ENLP(enlp))
	}
	if drop, ok := pcep.Find[pcep.Invalidation](tlvs); ok && t.srPolicyFlags&pcep.SRPolicyInvalidation != 0 {
		v.Path.DropUponInvalid = drop.Config&pcep.InvalidationDrop != 0
	}
}

// checkReportable refuses an LSP whose report could not fit one message. Only
// an LSP that comes near is encoded to find out.
func (t *Terms) checkReportable(v *Version, name string) error {
	const mostBesidePaths, mostPerList, mostPerItem = 8192, 48, 24
	size := mostBesidePaths + len(v.Extras.Echo)
	for i := range v.Path.Lists {
		list := &v.Path.Lists[i]
		size += mostPerList + mostPerItem*(len(list.Segments)+len(list.Opposites)+len(list.Backups))
	}
	if size <= pcep.MaxMessageLen {
		return nil
	}
	state := policy.PathState{Path: v.Path, Base: v.Path, Lists: make([]policy.ListState, len(v.Path.Lists))}
	report := Report{ID: 1, Name: name, State: state, Extras: &v.Extras, Version: 1, ErrorCode: pcep.LSPErrorUnknown}
	for _, binding := range v.Path.Bindings {
		report.Claims.Bindings = append(report.Claims.Bindings,
			pcep.Binding{Type: pcep.BindingSRv6Structured, SID: binding.SID.SID()})
	}
	if _, err := t.AppendReport(nil, &report); err != nil {
		return pcep.ErrUnacceptableParameters.Errorf("the LSP could not be reported: %w", err)
	}
	return nil
}

func (t *Terms) isHeadend(address netip.Addr) bool {
	return address == t.Local || slices.Contains(t.Offer.Headend[:], address)
}
