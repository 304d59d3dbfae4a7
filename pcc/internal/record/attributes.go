package record

import (
	"slices"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

const (
	attrPCE         = 1
	attrList        = 2 // a record for each
	attrSetup       = 3
	attrName        = 4
	attrPolicyName  = 5
	attrPreference  = 6 // this and the next two are present, even as 0, if the PCE set them
	attrPriority    = 7
	attrDrop        = 8
	attrENLP        = 9
	attrAdded       = 10 // a binding's record for each
	attrRemoved     = 11 // likewise
	attrEcho        = 12
	attrNoPath      = 13
	attrComputed    = 14
	attrAdminDown   = 15
	attrOrigin      = 16
	attrSource      = 17
	attrDestination = 18
)

func writeAttributes(w *tagged.Writer, a *pceattr.Attributes) {
	w.Text(attrPCE, a.PCE)
	writeLists(w, attrList, a.Lists)
	w.Number(attrSetup, uint64(a.Setup))
	w.Text(attrName, a.Name)
	w.Text(attrPolicyName, a.PolicyName)
	if a.Preference.IsSet {
		w.Element(attrPreference, uint64(a.Preference.Value))
	}
	if a.Priority.IsSet {
		w.Element(attrPriority, uint64(a.Priority.Value))
	}
	switch a.DropUponInvalid {
	case pceattr.Some(true):
		w.Element(attrDrop, 1)
	case pceattr.Some(false):
		w.Element(attrDrop, 0)
	}
	w.Number(attrENLP, uint64(a.ENLP))
	if a.Bindings != nil {
		writeBindings(w, attrAdded, a.Bindings.Added)
		writeBindings(w, attrRemoved, a.Bindings.Removed)
	}
	w.Bytes(attrEcho, a.Echo)
	w.Text(attrNoPath, a.NoPath)
	w.Flag(attrComputed, a.Computed)
	w.Flag(attrAdminDown, a.AdminDown)
	w.Number(attrOrigin, uint64(a.Origin))
	w.Address(attrSource, a.Source)
	w.Address(attrDestination, a.Destination)
}

func readAttributes(r *tagged.Reader) *pceattr.Attributes {
	a := &pceattr.Attributes{}
	var added, removed []policy.Binding
	for tag := range r.Fields() {
		switch tag {
		case attrPCE:
			a.PCE = r.Text()
		case attrList:
			a.Lists = append(a.Lists, readList(r))
		case attrSetup:
			a.Setup = pcep.SetupType(r.Uint8())
		case attrName:
			a.Name = r.Text()
		case attrPolicyName:
			a.PolicyName = r.Text()
		case attrPreference:
			a.Preference = pceattr.Some(r.Uint32())
		case attrPriority:
			a.Priority = pceattr.Some(r.Uint8())
		case attrDrop:
			a.DropUponInvalid = pceattr.Some(r.Flag())
		case attrENLP:
			a.ENLP = policy.ENLP(r.UpTo(uint64(policy.ENLPNone)))
		case attrAdded:
			added = append(added, readBinding(r))
		case attrRemoved:
			removed = append(removed, readBinding(r))
		case attrEcho:
			a.Echo = append([]byte(nil), r.View()...)
		case attrNoPath:
			a.NoPath = r.Text()
		case attrComputed:
			a.Computed = r.Flag()
		case attrAdminDown:
			a.AdminDown = r.Flag()
		case attrOrigin:
			a.Origin = r.Uint8()
		case attrSource:
			a.Source = r.Address()
		case attrDestination:
			a.Destination = r.Address()
		}
	}
	a.Lists = tight(a.Lists)
	if len(added)+len(removed) > 0 {
		a.Bindings = &pceattr.BindingChanges{Added: added, Removed: removed}
	}
	return a
}

// tight gives up the spare room of a slice that is kept as long as its LSP.
func tight[T any](items []T) []T {
	if len(items) == cap(items) {
		return items
	}
	return slices.Clone(items)
}
