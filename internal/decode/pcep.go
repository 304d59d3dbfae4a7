package decode

import (
	"fmt"
	"strings"

	"github.com/pccd/pccd/pcep"
)

// PCEP returns one message as a tree, a line for each object, hop and TLV.
// Faults are part of the tree, and text from the message is quoted.
func PCEP(raw []byte) string {
	var t tree
	m, err := pcep.Parse(raw)
	if err != nil {
		t.line(0, "%v", err)
		t.line(1, "%s", bytesText(raw))
		return t.String()
	}
	t.line(0, "%s", join(fmt.Sprintf("PCEP %v, %d bytes", m.Type, len(raw)), flagsText(m.Flags, nil)))
	if len(m.Payload) > 0 {
		t.line(1, "%s", bytesText(m.Payload))
	}
	for _, o := range m.Objects {
		t.object(o)
	}
	entries := m.Entries()
	for _, e := range entries {
		if e.Err != nil && e.SRP != nil {
			t.line(1, "fault in SRP-ID %d: %v", e.SRP.ID, e.Err)
		} else if e.Err != nil {
			t.line(1, "fault: %v", e.Err)
		}
	}
	if err := m.Err(); entries == nil && err != nil {
		t.line(1, "fault: %v", err)
	}
	return t.String()
}

type tree struct{ strings.Builder }

func (t *tree) line(depth int, format string, args ...any) {
	t.WriteString(strings.Repeat("  ", depth) + strings.TrimRight(fmt.Sprintf(format, args...), " ") + "\n")
}

func (t *tree) object(o pcep.Object) {
	class, _ := o.Kind()
	text, hops := objectText(o)
	h := o.ObjectHeader()
	t.line(1, "%v %s", class, join(text, textIf(h.Process, "must process"), textIf(h.Ignored, "was ignored")))
	for _, hop := range hops {
		t.line(2, "%s", hopText(hop))
	}
	t.tlvs(2, pcep.TLVs(o))
}

func (t *tree) tlvs(depth int, tlvs []pcep.TLV) {
	for _, tlv := range tlvs {
		t.line(depth, "%v %s", tlv.TLVType(), tlvText(tlv))
		if setup, ok := tlv.(pcep.SetupTypeCapability); ok {
			t.tlvs(depth+1, setup.SubTLVs)
		}
	}
}

func objectText(o pcep.Object) (string, []pcep.Subobject) {
	switch o := o.(type) {
	case *pcep.ERO:
		return textIf(len(o.Hops) == 0, "empty"), o.Hops
	case *pcep.RRO:
		return textIf(len(o.Hops) == 0, "empty"), o.Hops
	case *pcep.IRO:
		return textIf(len(o.Hops) == 0, "empty"), o.Hops
	case *pcep.XRO:
		return flagsText(o.Flags, names{1: "fail"}), o.Hops
	}
	return fieldsText(o), nil
}

func fieldsText(o pcep.Object) string {
	f := fmt.Sprintf
	switch o := o.(type) {
	case *pcep.Open:
		return join(f("keepalive %d s, dead timer %d s, session %d", o.Keepalive, o.DeadTimer, o.SessionID), flagsText(o.Flags, nil))
	case *pcep.SRP:
		return join(f("ID %d", o.ID), flagsText(o.Flags, names{uint32(pcep.SRPRemove): "remove", uint32(pcep.SRPControlRequest): "control request"}))
	case *pcep.LSP:
		return join(f("PLSP-ID %d, %v", o.ID, o.State), flagsText(o.Flags, names{
			uint32(pcep.LSPDelegate): "delegate", uint32(pcep.LSPSync): "sync", uint32(pcep.LSPRemove): "remove",
			uint32(pcep.LSPAdminUp): "admin up", uint32(pcep.LSPCreated): "PCE-created", uint32(pcep.LSPPCEAllocates): "PCE allocates binding",
		}))
	case *pcep.PathAttrib:
		return join(f("path %d, %v", o.ID, o.State), flagsText(o.Flags, names{uint32(pcep.PathReverse): "reverse"}))
	case *pcep.Association:
		return join(f("%v, ID %d, source %v", o.Type, o.ID, o.Source), flagsText(o.Flags, names{uint32(pcep.AssociationRemove): "remove"}))
	case *pcep.EndPoints:
		return f("%v to %v", o.Source, o.Destination)
	case *pcep.RP:
		priority := o.Flags & pcep.RPPriorityMask
		return join(f("request %d", o.RequestID), textIf(priority != 0, f("priority %d", priority)), flagsText(o.Flags&^priority, names{
			uint32(pcep.RPReoptimize): "reoptimize", uint32(pcep.RPBidirectional): "bidirectional", uint32(pcep.RPLoose): "loose allowed",
		}))
	case *pcep.NoPath:
		return join(enumText(o.Nature, "nature", "no path meets the constraints", "PCE chain broken"),
			flagsText(o.Flags, names{uint32(pcep.NoPathConstraints): "failed constraints follow"}))
	case *pcep.Bandwidth:
		return join(floatText(o.BytesPerSecond)+" bytes/s", textIf(o.Existing, "existing"))
	case *pcep.Metric:
		return join(f("%v %s", o.Type, floatText(o.Value)), flagsText(o.Flags, names{uint32(pcep.MetricBound): "bound", uint32(pcep.MetricComputed): "computed"}))
	case *pcep.LSPA:
		return join(f("setup priority %d, hold priority %d, exclude-any %#x, include-any %#x, include-all %#x",
			o.SetupPriority, o.HoldPriority, o.ExcludeAny, o.IncludeAny, o.IncludeAll),
			flagsText(o.Flags, names{uint32(pcep.LSPALocalProtection): "local protection", uint32(pcep.LSPAEnforceProtection): "protection enforced"}))
	case *pcep.SVEC:
		return join(f("requests %v", o.RequestIDs), flagsText(o.Flags, names{1: "link diverse", 2: "node diverse", 4: "SRLG diverse"}))
	case *pcep.LoadBalancing:
		return join(f("at most %d paths of at least %s bytes/s", o.MaxPaths, floatText(o.MinBandwidth)), flagsText(o.Flags, nil))
	case *pcep.ObjectiveFunction:
		return f("code %d", o.Code)
	case *pcep.Notification:
		return join(o.Code.String(), flagsText(o.Flags, nil))
	case *pcep.ErrorObject:
		return join(o.Code.Error(), flagsText(o.Flags, nil))
	case *pcep.Close:
		return join(o.Reason.String(), flagsText(o.Flags, nil))
	case *pcep.VendorInformation:
		color, hasColor := o.CiscoColor()
		preference, hasPreference := o.CiscoPreference()
		return join(f("enterprise %d", o.Enterprise), textIf(hasColor, f("Cisco color %d", color)),
			textIf(hasPreference, f("preference %d", preference)), textIf(!hasColor && !hasPreference, bytesText(o.Data)))
	case *pcep.UnknownObject:
		return f("type %d, unknown, %s", o.Type, bytesText(o.Body))
	case *pcep.MalformedObject:
		return "malformed, " + bytesText(o.Body)
	}
	return ""
}

func hopText(hop pcep.Subobject) string {
	f := fmt.Sprintf
	switch hop := hop.(type) {
	case *pcep.SRHop:
		sid := f("index %d", hop.SID)
		if label, ok := hop.Label(); ok {
			sid = join(f("label %d", label), textIf(hop.Flags&pcep.SRFullEntry != 0, entryBitsText(uint16(hop.SID))))
		} else if hop.Flags&pcep.SRNoSID != 0 {
			sid = "SR-MPLS without a SID"
		}
		const shown = pcep.SRLabel | pcep.SRFullEntry | pcep.SRNoSID | pcep.SRNoNAI
		return join(sid, naiText(hop.NAI), textIf(hop.Loose, "loose"), flagsText(hop.Flags&^shown, nil))
	case *pcep.SRv6Hop:
		sid := "SRv6 without a SID"
		if hop.SID.IsValid() {
			sid = f("SID %v", hop.SID)
		}
		const shown = pcep.SRv6NoSID | pcep.SRv6NoNAI | pcep.SRv6Structure
		return join(sid, behaviorText(hop.Behavior), naiText(hop.NAI), textIf(hop.Flags&pcep.SRv6Structure != 0, structureText(hop.Structure)),
			textIf(hop.Loose, "loose"), flagsText(hop.Flags&^shown, names{uint32(pcep.SRv6Verify): "verify"}))
	case *pcep.UnknownSubobject:
		return f("subobject type %d, %s", hop.Type, bytesText(hop.Body))
	case *pcep.MalformedSubobject:
		return "malformed subobject, " + bytesText(hop.Raw)
	}
	return ""
}

func naiText(n pcep.NAI) string {
	switch n.Type {
	case pcep.NAINone:
		return ""
	case pcep.NAIIPv4Node, pcep.NAIIPv6Node:
		return fmt.Sprintf("node %v", n.Local)
	case pcep.NAIIPv4Adjacency, pcep.NAIIPv6Adjacency:
		return fmt.Sprintf("adjacency %v to %v", n.Local, n.Remote)
	}
	return fmt.Sprintf("adjacency %v interface %d to %v interface %d", n.Local, n.LocalInterface, n.Remote, n.RemoteInterface)
}

func behaviorText(behavior uint16) string {
	name, ok := names{
		1: "End", 5: "End.X", 14: "End.B6.Encaps", 15: "End.BM", 18: "End.DT6", 19: "End.DT4", 20: "End.DT46",
		27: "End.B6.Encaps.Red", 43: "End with NEXT-CSID", 52: "End.X with NEXT-CSID", uint32(pcep.BehaviorUnknown): "",
	}[uint32(behavior)]
	if !ok {
		return fmt.Sprintf("behavior %d", behavior)
	}
	return name
}

func structureText(s pcep.SIDStructure) string {
	return fmt.Sprintf("block/node/function/argument %d/%d/%d/%d", s.Block, s.Node, s.Function, s.Argument)
}

func entryBitsText(bits uint16) string {
	return fmt.Sprintf("TC %d, S %d, TTL %d", bits>>9&7, bits>>8&1, uint8(bits))
}
