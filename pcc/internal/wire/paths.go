package wire

import (
	"fmt"

	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Capability returns an LSP's own MULTIPATH-CAP (RFC 10066 section 4.1.1), if it
// has one: what a PCE put there, or what the configuration asks for.
func (o Offer) Capability(base *policy.CandidatePath, extras *Extras) (pcep.MultipathCapability, bool) {
	kept := extras.echo()
	return o.capability(base, &kept)
}

func (o Offer) capability(base *policy.CandidatePath, kept *echo) (pcep.MultipathCapability, bool) {
	flags, own := o.MultipathFlags, base.Dynamic != nil && base.Dynamic.MaxPaths > 0
	switch {
	case kept.capability != nil:
		flags, own = flags&kept.capability.Flags, true
	case wantsReverse(base):
		own = true
	default:
		flags &^= pcep.MultipathOpposite
	}
	return o.multipathCapability(o.maxPaths(base), flags), own && o.Multipath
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

func (t *Terms) readCapability(lsp *pcep.LSP, kept *echo) {
	if capability, ok := pcep.Find[pcep.MultipathCapability](lsp.TLVs); ok && t.multipath {
		kept.capability = &capability
	}
}

// multipathFlags are those that both sides set for one LSP.
func (t *Terms) multipathFlags(kept *echo) pcep.MultipathFlags {
	if kept.capability != nil {
		return t.Offer.MultipathFlags & kept.capability.Flags
	}
	return t.Offer.MultipathFlags & t.theirMultipath
}

// readPaths sets the lists of a version. A lone empty ERO gives none.
func (t *Terms) readPaths(paths []pcep.Path, v *Version, kept *echo) error {
	v.Path.Lists, kept.routes = nil, nil
	if isNoPath(paths) {
		return nil
	}
	lists, plain := make([]policy.List, len(paths)), true
	for i, path := range paths {
		lists[i].Weight = policy.DefaultWeight
		err := t.readAttrib(path.Attrib, t.multipathFlags(kept), &lists[i])
		if err == nil {
			err = t.readRoute(path.ERO, v.Extras.Setup, &lists[i])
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
			kept.routes = append(kept.routes, routeAsUsed(path.ERO))
		}
	}
	v.Path.Lists = lists
	if err := checkCounts(lists, t.Offer.maxPaths(v.Path)); err != nil {
		return err
	}
	if err := checkLinks(lists); err != nil {
		return err
	}
	return checkComposite(v.Path)
}

// readAttrib reads a PATH-ATTRIB. Of a TLV that may not repeat, the first counts.
func (t *Terms) readAttrib(attrib *pcep.PathAttrib, flags pcep.MultipathFlags, list *policy.List) error {
	if attrib == nil {
		return nil
	}
	if !t.multipath {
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
		if opposite, ok := tlv.(pcep.OppositePath); ok && (opposite.PathID != 0 || !t.Offer.Draft) {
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
		if list.Color = uint32(color); color == 0 {
			return pcep.ErrInvalidColor.Errorf("a constituent cannot have color 0")
		}
	}
	if err := t.readClass(attrib, list); err != nil {
		return err
	}
	return t.readBackup(attrib, list)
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

func (t *Terms) readClass(attrib *pcep.PathAttrib, list *policy.List) error {
	class, ok := pcep.Find[pcep.ForwardClass](attrib.TLVs)
	switch {
	case !ok:
	case list.Color == 0:
		t.Tolerate("a forwarding class on a path that is not a constituent is ignored")
	case class&pcep.ForwardClassT == 0 && !t.Offer.Draft: // some drafts had no T flag
		return pcep.ErrMultipathUnsupported.Errorf("a forwarding class without the T flag has no meaning yet; " +
			"if the PCE follows the draft, set its dialect to multipath-draft")
	default:
		list.Class, list.HasClass = class.Class(), true
	}
	return nil
}

// readBackup understands TLV 62 in every dialect, as skipping it would make a
// backup share load.
func (t *Terms) readBackup(attrib *pcep.PathAttrib, list *policy.List) error {
	backup, ok := pcep.Find[pcep.Backup](attrib.TLVs)
	pure := backup.Flags&pcep.BackupPure != 0
	switch {
	case !ok:
	case t.Rules.RejectBackups:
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
