package wire

import (
	"cmp"
	"errors"
	"net/netip"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Report is all that one PCRpt says of an LSP.
type Report struct {
	SRPID    uint32
	SRPFlags pcep.SRPFlags
	ID       uint32
	Name     string
	// Flags are D, S, R and C.
	Flags pcep.LSPFlags
	// State needs only Path and Base for an LSP that is removed.
	State policy.PathState
	// Attributes are nil unless a PCE has set some.
	Attributes *pceattr.Attributes
	// Multipath is what the receiver last put in its own LSP object.
	Multipath LSPMultipath
	// Version is that of the LSP database; it is sent if the session uses it.
	Version             uint64
	ErrorCode           pcep.LSPErrorCode
	Bindings, Withdrawn ReportedBindings
	// NoPaths leaves out the paths, for an LSP that does not fit a message.
	NoPaths bool
}

// AppendReport appends a PCRpt. Its error wraps [pcep.ErrTooLong] if the LSP
// does not fit one message even without its recorded routes.
func (n *Negotiated) AppendReport(b []byte, r *Report) ([]byte, error) {
	defer n.scratch.reset()
	path, pce := r.State.Path, cmp.Or(r.Attributes, &noAttributes)
	echoed, setup := echoOf(pce), n.setupType(path, pce)
	e := pcep.Entry{
		SRP: n.scratch.srps.hold(pcep.SRP{ID: r.SRPID, Flags: r.SRPFlags, TLVs: append(n.scratch.tlvs.room(1), setup)}),
		LSP: n.lspObject(r, pce, setup),
	}
	pathName := path.Name
	if r.Flags&pcep.LSPCreated != 0 {
		pathName = pce.Name // without one, the path only borrows the symbolic name
	}
	n.addIdentity(&e, path, pce, pathName)
	n.addBindings(&e, r.Bindings, r.Withdrawn)
	if r.Flags&pcep.LSPRemove == 0 && !r.NoPaths {
		n.addPaths(&e, r, setup, &echoed)
		e.Attributes = echoed.attributes
		if path.Dynamic != nil {
			e.Attributes = constraints(path.Dynamic)
		}
	}
	if len(e.Paths) == 0 {
		e.Paths = []pcep.Path{{ERO: &pcep.ERO{}}}
	}
	out, err := pcep.NewMessage(pcep.MsgReport, e).AppendBinary(b)
	if errors.Is(err, pcep.ErrTooLong) && len(e.Recorded) > 0 {
		e.Recorded = nil
		return pcep.NewMessage(pcep.MsgReport, e).AppendBinary(b)
	}
	return out, err
}

// Marker is the PCRpt that ends a synchronisation (RFC 8231 section 5.6).
func (n *Negotiated) Marker(srpID uint32, version uint64) pcep.Message {
	var srp *pcep.SRP
	if srpID != 0 {
		srp = &pcep.SRP{ID: srpID}
	}
	return n.emptyReport(srp, &pcep.LSP{}, version)
}

// Absent is the PCRpt that says there is no such LSP, whatever its setup type
// was (RFC 8232 section 6.2).
func (n *Negotiated) Absent(srpID, id uint32, version uint64) pcep.Message {
	setup := pcep.SetupSRMPLS
	if !n.mpls {
		setup = pcep.SetupSRv6
	}
	return n.emptyReport(&pcep.SRP{ID: srpID, TLVs: []pcep.TLV{setup}}, &pcep.LSP{ID: id, Flags: pcep.LSPRemove}, version)
}

func (n *Negotiated) emptyReport(srp *pcep.SRP, lsp *pcep.LSP, version uint64) pcep.Message {
	lsp.TLVs = []pcep.TLV{pcep.LSPIdentifiers{}}
	if n.Has(pcep.StatefulDBVersion) {
		lsp.TLVs = append(lsp.TLVs, pcep.DBVersion(version))
	}
	return pcep.NewMessage(pcep.MsgReport, pcep.Entry{SRP: srp, LSP: lsp, Paths: []pcep.Path{{ERO: &pcep.ERO{}}}})
}

// ends are the two ends of an LSP, of one family.
func (n *Negotiated) ends(path *policy.CandidatePath, pce *pceattr.Attributes) (source, destination netip.Addr) {
	destination = cmp.Or(pce.Destination, path.Policy.Endpoint)
	for _, source := range []netip.Addr{pce.Source, n.offer.headendFor(destination), n.session.Local} {
		if source.BitLen() == destination.BitLen() {
			return source, destination
		}
	}
	if destination.Is4() {
		return netip.IPv4Unspecified(), destination
	}
	return netip.IPv6Unspecified(), destination
}

func (n *Negotiated) lspObject(r *Report, pce *pceattr.Attributes, setup pcep.SetupType) *pcep.LSP {
	path := r.State.Path
	lsp := n.scratch.lsps.hold(pcep.LSP{ID: r.ID, Flags: r.Flags, State: LSPState(&r.State), TLVs: n.scratch.tlvs.room(8)})
	if !pce.AdminDown && r.Flags&pcep.LSPRemove == 0 {
		lsp.Flags |= pcep.LSPAdminUp
	}
	add := func(tlv pcep.TLV) { lsp.TLVs = append(lsp.TLVs, tlv) }
	add(pcep.SymbolicName(r.Name))
	source, destination := n.ends(path, pce)
	add(pcep.LSPIdentifiers{
		Sender: source, LSPID: uint16(r.ID >> 16), TunnelID: uint16(r.ID), ExtendedTunnelID: source, Endpoint: destination,
	})
	if n.Has(pcep.StatefulDBVersion) {
		add(pcep.DBVersion(r.Version))
	}
	if code := cmp.Or(r.ErrorCode, ErrorCode(&r.State)); code != 0 {
		add(code)
	}
	if capability, own := n.offer.Capability(r.State.Base, r.Multipath); own && n.multipath {
		add(capability)
	}
	if path.Priority != policy.DefaultPriority && n.srPolicyFlags&pcep.SRPolicyPriority != 0 {
		add(pcep.Priority(path.Priority))
	}
	if path.ENLP != policy.ENLPUnset && setup == pcep.SetupSRMPLS && n.srPolicyFlags&pcep.SRPolicyExplicitNull != 0 {
		add(pcep.ExplicitNull(path.ENLP))
	}
	if path.DropUponInvalid && n.srPolicyFlags&pcep.SRPolicyInvalidation != 0 {
		drop := pcep.Invalidation{Config: pcep.InvalidationDrop}
		if r.State.Dropping {
			drop.Oper = pcep.InvalidationDrop
		}
		add(drop)
	}
	return lsp
}

// addPaths gives each list an ERO, and an RRO if it carries traffic or could.
func (n *Negotiated) addPaths(e *pcep.Entry, r *Report, setup pcep.SetupType, echoed *echo) {
	state := &r.State
	lists, flags := state.Path.Lists, n.multipathFlags(r.Multipath)
	if len(lists) == 0 || state.Path.IsComposite() && (!n.multipath || flags&pcep.MultipathComposite == 0) {
		return
	}
	first, end := 0, len(lists)
	bare := !n.multipath || len(lists) == 1 && needsNoAttrib(&lists[0])
	if bare {
		first = mainList(state)
		if first < 0 {
			return
		}
		end = first + 1
	}
	e.Paths, e.Recorded = n.scratch.paths.room(end-first), n.scratch.recorded.room(end-first)
	ids := map[uint32]bool{}
	for i := first; i < end; i++ {
		list, path := &lists[i], pcep.Path{ERO: n.scratch.eros.hold(pcep.ERO{})}
		if len(echoed.routes) == len(lists) {
			path.ERO.Hops = echoed.routes[i].Hops
		} else {
			path.ERO.Hops = n.scratch.hopsOf(list, setup)
		}
		operational := PathState(state, i)
		if !bare {
			path.Attrib = n.attribOf(list, flags)
			path.Attrib.State = operational
			// BGP lets lists share an ID, and PCEP does not.
			if ids[list.ID] {
				path.Attrib.ID = 0
			}
			ids[list.ID] = true
		}
		e.Paths = append(e.Paths, path)
		if len(path.ERO.Hops) > 0 && (operational == pcep.StateActive || operational == pcep.StateUp && list.Role == policy.Forward) {
			e.Recorded = append(e.Recorded, pcep.RecordedPath{
				Attrib: withWeight(path.Attrib, list, state.Lists[i].Weight), RRO: n.scratch.rros.hold(pcep.RRO{Hops: path.ERO.Hops}),
			})
		}
	}
}

func needsNoAttrib(list *policy.List) bool {
	return list.ID == 0 && list.Weight == policy.DefaultWeight && list.Role == policy.Forward && list.Color == 0
}

// mainList is the one to show a PCE without multipath: the heaviest of those in
// the best state, or -1 if there is no forward list.
func mainList(state *policy.PathState) int {
	best := -1
	for i, list := range state.Lists {
		if state.Path.Lists[i].Role != policy.Forward && list.Status != policy.ListActive {
			continue
		}
		if best < 0 || cmp.Or(cmp.Compare(list.Status, state.Lists[best].Status), cmp.Compare(list.Weight, state.Lists[best].Weight)) > 0 {
			best = i
		}
	}
	return best
}

func (n *Negotiated) attribOf(list *policy.List, flags pcep.MultipathFlags) *pcep.PathAttrib {
	attrib := n.scratch.attribs.hold(pcep.PathAttrib{ID: list.ID, TLVs: n.scratch.tlvs.room(4)})
	add := func(tlv pcep.TLV) {
		if needed := flagFor(tlv); flags&needed == needed {
			attrib.TLVs = append(attrib.TLVs, tlv)
		}
	}
	if list.Role == policy.Reverse {
		attrib.Flags = pcep.PathReverse
	} else {
		add(pcep.Weight(list.Weight))
	}
	switch {
	case list.Role == policy.Backup:
		add(pcep.Backup{Flags: pcep.BackupPure})
	case list.HasBackups:
		add(pcep.Backup{PathIDs: list.Backups})
	}
	for _, opposite := range list.Opposites {
		tlv := pcep.OppositePath{PathID: opposite.ID}
		if opposite.SameNodes {
			tlv.Flags |= pcep.OppositeSameNodes
		}
		if opposite.SameLinks {
			tlv.Flags |= pcep.OppositeSameLinks
		}
		add(tlv)
	}
	if list.Color != 0 {
		add(pcep.Color(list.Color))
	}
	switch {
	case list.HasClass && n.offer.Draft:
		add(pcep.ForwardClassDraftT | pcep.ForwardClass(list.Class))
	case list.HasClass:
		add(pcep.ForwardClassT | pcep.ForwardClass(list.Class))
	}
	return attrib
}

// withWeight describes an RRO: by its ID, state and the weight in force, which
// an operator may have laid over the intended one.
func withWeight(intended *pcep.PathAttrib, list *policy.List, weight uint32) *pcep.PathAttrib {
	if intended == nil {
		return nil
	}
	_, weighted := pcep.Find[pcep.Weight](intended.TLVs)
	if weighted && len(intended.TLVs) == 1 && weight == list.Weight {
		return intended
	}
	actual := &pcep.PathAttrib{ID: intended.ID, State: intended.State}
	if weighted {
		actual.TLVs = []pcep.TLV{pcep.Weight(weight)}
	}
	return actual
}
