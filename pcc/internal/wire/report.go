package wire

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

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
	State  policy.PathState
	Extras *Extras
	// Version is that of the LSP database; it is sent if the session uses it.
	Version           uint64
	ErrorCode         pcep.LSPErrorCode
	Claims, Withdrawn Claims
	// NoPaths leaves out the paths, for an LSP that does not fit a message.
	NoPaths bool
}

// AppendReport appends a PCRpt. Its error wraps [pcep.ErrTooLong] if the LSP
// does not fit one message even without its recorded routes.
func (t *Terms) AppendReport(b []byte, r *Report) ([]byte, error) {
	defer t.scratch.reset()
	path, kept := r.State.Path, r.Extras.echo()
	setup := t.setupType(path, r.Extras)
	e := pcep.Entry{
		SRP: t.scratch.srps.hold(pcep.SRP{ID: r.SRPID, Flags: r.SRPFlags, TLVs: append(t.scratch.tlvs.room(1), setup)}),
		LSP: t.lspObject(r, setup, &kept),
	}
	t.addIdentity(&e, path, r.Extras)
	t.addClaims(&e, r.Claims, r.Withdrawn)
	if r.Flags&pcep.LSPRemove == 0 && !r.NoPaths {
		t.addPaths(&e, &r.State, setup, &kept)
		e.Attributes = kept.attributes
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
func (t *Terms) Marker(srpID uint32, version uint64) pcep.Message {
	var srp *pcep.SRP
	if srpID != 0 {
		srp = &pcep.SRP{ID: srpID}
	}
	return t.emptyReport(srp, &pcep.LSP{}, version)
}

// Absent is the PCRpt that says there is no such LSP, whatever its setup type
// was (RFC 8232 section 6.2).
func (t *Terms) Absent(srpID, id uint32, version uint64) pcep.Message {
	setup := pcep.SetupSRMPLS
	if !t.mpls {
		setup = pcep.SetupSRv6
	}
	return t.emptyReport(&pcep.SRP{ID: srpID, TLVs: []pcep.TLV{setup}}, &pcep.LSP{ID: id, Flags: pcep.LSPRemove}, version)
}

func (t *Terms) emptyReport(srp *pcep.SRP, lsp *pcep.LSP, version uint64) pcep.Message {
	lsp.TLVs = []pcep.TLV{pcep.LSPIdentifiers{}}
	if t.Has(pcep.StatefulDBVersion) {
		lsp.TLVs = append(lsp.TLVs, pcep.DBVersion(version))
	}
	return pcep.NewMessage(pcep.MsgReport, pcep.Entry{SRP: srp, LSP: lsp, Paths: []pcep.Path{{ERO: &pcep.ERO{}}}})
}

// LSPState is active only for the path that forwards. One that is valid but
// outranked is up, as is one that drops (RFC 9862).
func LSPState(state *policy.PathState) pcep.State {
	switch {
	case state.Active && !state.Dropping:
		return pcep.StateActive
	case state.Valid || state.Dropping:
		return pcep.StateUp
	}
	return pcep.StateDown
}

// PathState is the same for one list.
func PathState(state *policy.PathState, list int) pcep.State {
	switch status := state.Lists[list].Status; {
	case status == policy.ListActive:
		return pcep.StateActive
	case status == policy.ListStandby && state.Valid:
		return pcep.StateUp
	}
	return pcep.StateDown
}

// ends are the two ends of an LSP, of one family.
func (t *Terms) ends(path *policy.CandidatePath, extras *Extras) (source, destination netip.Addr) {
	destination = cmp.Or(extras.Destination, path.Policy.Endpoint)
	for _, source := range []netip.Addr{extras.Source, t.Offer.headendFor(destination), t.Local} {
		if source.BitLen() == destination.BitLen() {
			return source, destination
		}
	}
	if destination.Is4() {
		return netip.IPv4Unspecified(), destination
	}
	return netip.IPv6Unspecified(), destination
}

func (t *Terms) lspObject(r *Report, setup pcep.SetupType, kept *echo) *pcep.LSP {
	path := r.State.Path
	lsp := t.scratch.lsps.hold(pcep.LSP{ID: r.ID, Flags: r.Flags, State: LSPState(&r.State), TLVs: t.scratch.tlvs.room(8)})
	if !r.Extras.AdminDown && r.Flags&pcep.LSPRemove == 0 {
		lsp.Flags |= pcep.LSPAdminUp
	}
	add := func(tlv pcep.TLV) { lsp.TLVs = append(lsp.TLVs, tlv) }
	add(pcep.SymbolicName(r.Name))
	source, destination := t.ends(path, r.Extras)
	add(pcep.LSPIdentifiers{
		Sender: source, LSPID: uint16(r.ID >> 16), TunnelID: uint16(r.ID), ExtendedTunnelID: source, Endpoint: destination,
	})
	if t.Has(pcep.StatefulDBVersion) {
		add(pcep.DBVersion(r.Version))
	}
	if code := cmp.Or(r.ErrorCode, standingError(r)); code != 0 {
		add(code)
	}
	if capability, own := t.Offer.capability(r.State.Base, kept); own && t.multipath {
		add(capability)
	}
	if path.Priority != policy.DefaultPriority && t.srPolicyFlags&pcep.SRPolicyPriority != 0 {
		add(pcep.Priority(path.Priority))
	}
	if path.ENLP != policy.ENLPUnset && setup == pcep.SetupSRMPLS && t.srPolicyFlags&pcep.SRPolicyExplicitNull != 0 {
		add(pcep.ExplicitNull(path.ENLP))
	}
	if path.DropUponInvalid && t.srPolicyFlags&pcep.SRPolicyInvalidation != 0 {
		drop := pcep.Invalidation{Config: pcep.InvalidationDrop}
		if r.State.Dropping {
			drop.Oper = pcep.InvalidationDrop
		}
		add(drop)
	}
	return lsp
}

func standingError(r *Report) pcep.LSPErrorCode {
	switch {
	case r.Extras.AdminDown:
		return pcep.LSPErrorAdminDown
	case slices.ContainsFunc(r.State.Lists, func(list policy.ListState) bool { return list.Unverified }):
		return pcep.LSPErrorSIDVerification
	}
	return 0
}

// addPaths gives each list an ERO, and an RRO if it carries traffic or could.
func (t *Terms) addPaths(e *pcep.Entry, state *policy.PathState, setup pcep.SetupType, kept *echo) {
	lists, flags := state.Path.Lists, t.multipathFlags(kept)
	if len(lists) == 0 || state.Path.IsComposite() && (!t.multipath || flags&pcep.MultipathComposite == 0) {
		return
	}
	first, end := 0, len(lists)
	bare := !t.multipath || len(lists) == 1 && needsNoAttrib(&lists[0])
	if bare {
		if first = mainList(state); first < 0 {
			return
		}
		end = first + 1
	}
	e.Paths, e.Recorded = t.scratch.paths.room(end-first), t.scratch.recorded.room(end-first)
	ids := map[uint32]bool{}
	for i := first; i < end; i++ {
		list, path := &lists[i], pcep.Path{ERO: t.scratch.eros.hold(pcep.ERO{})}
		if len(kept.routes) == len(lists) {
			path.ERO.Hops = kept.routes[i].Hops
		} else {
			path.ERO.Hops = t.scratch.hopsOf(list, setup)
		}
		operational := PathState(state, i)
		if !bare {
			path.Attrib = t.attribOf(list, flags)
			// BGP lets lists share an ID, and PCEP does not.
			if path.Attrib.State = operational; ids[list.ID] {
				path.Attrib.ID = 0
			}
			ids[list.ID] = true
		}
		e.Paths = append(e.Paths, path)
		if len(path.ERO.Hops) > 0 && (operational == pcep.StateActive || operational == pcep.StateUp && list.Role == policy.Forward) {
			e.Recorded = append(e.Recorded, pcep.RecordedPath{
				Attrib: withWeight(path.Attrib, list, state.Lists[i].Weight), RRO: t.scratch.rros.hold(pcep.RRO{Hops: path.ERO.Hops}),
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

func (t *Terms) attribOf(list *policy.List, flags pcep.MultipathFlags) *pcep.PathAttrib {
	attrib := t.scratch.attribs.hold(pcep.PathAttrib{ID: list.ID, TLVs: t.scratch.tlvs.room(4)})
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
	case list.HasClass && t.Offer.Draft:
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
