package wire

import (
	"fmt"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// LSPMultipath are the flags of a MULTIPATH-CAP in a PCE's LSP object, which
// replace those of its Open for that LSP (RFC 10066 section 4.1.1). They are part
// of what the session negotiated, and never of the LSP.
type LSPMultipath = pceattr.Optional[pcep.MultipathFlags]

// Capability returns our MULTIPATH-CAP for one LSP, if it needs its own: to
// answer the PCE's, or for what the configuration asks.
func (o Offer) Capability(configured *policy.CandidatePath, theirs LSPMultipath) (pcep.MultipathCapability, bool) {
	flags, own := o.MultipathFlags, configured.Dynamic != nil && configured.Dynamic.MaxPaths > 0
	switch {
	case theirs.IsSet:
		flags &= theirs.Value
		own = true
	case wantsReverse(configured):
		own = true
	default:
		flags &^= pcep.MultipathOpposite
	}
	return o.multipathCapability(o.maxPaths(configured), flags), own && o.Multipath
}

func wantsReverse(base *policy.CandidatePath) bool {
	for i := range base.Lists {
		if base.Lists[i].Role == policy.Reverse && base.Delegate {
			return true
		}
	}
	return base.Dynamic != nil && base.Dynamic.Reverse
}

// maxPaths is never a PCE's to raise.
func (o Offer) maxPaths(path *policy.CandidatePath) int {
	if path.Dynamic != nil && path.Dynamic.MaxPaths > 0 {
		return int(path.Dynamic.MaxPaths)
	}
	return o.MaxPaths
}

// ReadMultipath reads the MULTIPATH-CAP of an LSP object, which may be nil.
func (n *Negotiated) ReadMultipath(lsp *pcep.LSP) LSPMultipath {
	if lsp == nil || !n.multipath {
		return LSPMultipath{}
	}
	capability, ok := pcep.Find[pcep.MultipathCapability](lsp.TLVs)
	return LSPMultipath{Value: capability.Flags, IsSet: ok}
}

// multipathFlags are those that both sides set for one LSP.
func (n *Negotiated) multipathFlags(theirs LSPMultipath) pcep.MultipathFlags {
	return n.offer.MultipathFlags & theirs.Or(n.theirMultipath)
}

// readPaths sets the PCE's lists. A lone empty ERO gives none.
func (n *Negotiated) readPaths(lsp *pcep.LSP, paths []pcep.Path, configured *policy.CandidatePath, pce *pceattr.Attributes, echoed *echo) error {
	pce.Lists = nil
	echoed.routes = nil
	if isNoPath(paths) {
		return nil
	}
	flags := n.multipathFlags(n.ReadMultipath(lsp))
	lists, plain := make([]policy.List, len(paths)), true
	for i, path := range paths {
		lists[i].Weight = policy.DefaultWeight
		err := n.readAttrib(path.Attrib, flags, &lists[i])
		if err == nil {
			err = n.readRoute(path.ERO, pce.Setup, &lists[i])
		}
		if err != nil && len(paths) > 1 {
			err = fmt.Errorf("path %d of %d: %w", i+1, len(paths), err)
		}
		if err != nil {
			return err
		}
		plain = plain && isPlain(path.ERO)
	}
	if !plain {
		for _, path := range paths {
			echoed.routes = append(echoed.routes, routeAsUsed(path.ERO))
		}
	}
	pce.Lists = lists
	if err := checkCounts(lists, n.offer.maxPaths(configured)); err != nil {
		return err
	}
	if err := checkLinks(lists); err != nil {
		return err
	}
	return checkComposite(lists, configured.Policy.Color)
}

// readAttrib reads a PATH-ATTRIB. Of a TLV that may not repeat, the first counts.
func (n *Negotiated) readAttrib(attrib *pcep.PathAttrib, flags pcep.MultipathFlags, list *policy.List) error {
	if attrib == nil {
		return nil
	}
	if !n.multipath {
		return pcep.ErrUnexpectedPathAttrib.Errorf("MULTIPATH-CAP is not in both Opens")
	}
	list.ID = attrib.ID
	if attrib.Flags&pcep.PathReverse != 0 {
		list.Role = policy.Reverse
	}
	for _, tlv := range attrib.TLVs {
		if needed := flagFor(tlv); flags&needed != needed {
			return pcep.ErrMultipathUnsupported.Errorf("%v needs a capability flag that both sides set", tlv.TLVType())
		}
		// In the drafts, ID 0 means no opposite.
		if opposite, ok := tlv.(pcep.OppositePath); ok && (opposite.PathID != 0 || !n.offer.Draft) {
			list.Opposites = append(list.Opposites, policy.Opposite{
				ID:        opposite.PathID,
				SameNodes: opposite.Flags&pcep.OppositeSameNodes != 0,
				SameLinks: opposite.Flags&pcep.OppositeSameLinks != 0,
			})
		}
	}
	if weight, ok := pcep.Find[pcep.Weight](attrib.TLVs); ok {
		list.Weight = uint32(weight)
	}
	if color, ok := pcep.Find[pcep.Color](attrib.TLVs); ok {
		list.Color = uint32(color)
		if color == 0 {
			return pcep.ErrInvalidColor.Errorf("a constituent cannot have color 0")
		}
	}
	if err := n.readClass(attrib, list); err != nil {
		return err
	}
	return n.readBackup(attrib, list)
}

func flagFor(tlv pcep.TLV) pcep.MultipathFlags {
	switch tlv.(type) {
	case pcep.Weight:
		return pcep.MultipathWeight
	case pcep.OppositePath:
		return pcep.MultipathOpposite
	case pcep.ForwardClass:
		return pcep.MultipathForwardClass
	case pcep.Color:
		return pcep.MultipathComposite
	}
	return 0
}

func (n *Negotiated) readClass(attrib *pcep.PathAttrib, list *policy.List) error {
	class, ok := pcep.Find[pcep.ForwardClass](attrib.TLVs)
	if !ok {
		return nil
	}
	switch {
	case list.Color == 0:
		n.session.Tolerate("a forwarding class on a path that is not a constituent is ignored")
	case class&pcep.ForwardClassT == 0 && !n.offer.Draft: // some drafts had no T flag
		return pcep.ErrMultipathUnsupported.Errorf("a forwarding class without the T flag has no meaning yet; " +
			"if the PCE follows the draft, set its dialect to multipath-draft")
	default:
		list.Class, list.HasClass = class.Class(), true
	}
	return nil
}

// readBackup understands TLV 62 in every dialect, as skipping it would make a
// backup share load.
func (n *Negotiated) readBackup(attrib *pcep.PathAttrib, list *policy.List) error {
	backup, ok := pcep.Find[pcep.Backup](attrib.TLVs)
	pure := backup.Flags&pcep.BackupPure != 0
	if !ok {
		return nil
	}
	switch {
	case n.rules.RejectBackups:
		return pcep.ErrUnsupportedBackup.Errorf("multipath.backup is reject")
	case list.Role == policy.Reverse && (pure || len(backup.PathIDs) > 0):
		return pcep.ErrUnsupportedBackup.Errorf("a reverse path cannot be or have a backup")
	case pure && len(backup.PathIDs) > 0:
		return pcep.ErrUnsupportedBackup.Errorf("a backup cannot have backups")
	case pure:
		list.Role = policy.Backup
	default:
		list.Backups, list.HasBackups = backup.PathIDs, true
	}
	return nil
}
