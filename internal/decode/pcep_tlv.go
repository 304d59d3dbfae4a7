package decode

import (
	"fmt"

	"github.com/pccd/pccd/pcep"
)

func tlvText(tlv pcep.TLV) string {
	f := fmt.Sprintf
	switch t := tlv.(type) {
	case pcep.SymbolicName, pcep.PolicyName, pcep.CandidatePathName, pcep.SpeakerID:
		return f("%q", t)
	case pcep.Weight, pcep.Color, pcep.Preference, pcep.JuniperPreference, pcep.Priority, pcep.DBVersion, pcep.GlobalSource,
		pcep.SetupType, pcep.LSPErrorCode:
		return fmt.Sprint(t)
	case pcep.ExtendedID:
		return bytesText([]byte(t))
	case pcep.PolicyID:
		return f("color %d, endpoint %v", t.Color, t.Endpoint)
	case pcep.JuniperPolicyID:
		return tlvText(pcep.PolicyID(t))
	case pcep.CandidatePathID:
		origin := names{uint32(pcep.OriginPCEP): " (PCEP)", uint32(pcep.OriginBGP): " (BGP)", uint32(pcep.OriginConfig): " (configuration)"}
		return f("origin %d%s, AS %d, originator %v, discriminator %d", t.Origin, origin[uint32(t.Origin)], t.ASN, t.Originator, t.Discriminator)
	case pcep.JuniperCandidatePathID:
		return tlvText(pcep.CandidatePathID(t))
	case pcep.LSPIdentifiers:
		return f("%v to %v, LSP %d, tunnel %d, extended tunnel %v", t.Sender, t.Endpoint, t.LSPID, t.TunnelID, t.ExtendedTunnelID)
	case pcep.Binding:
		return join(bindingText(t), flagsText(t.Flags, names{uint32(pcep.BindingRemove): "remove"}))
	case pcep.CiscoBinding:
		return f("label %d", t.Label)
	case pcep.Backup:
		return join(textIf(t.Flags&pcep.BackupPure == 0 || len(t.PathIDs) > 0, f("protected by %v", t.PathIDs)),
			flagsText(t.Flags, names{uint32(pcep.BackupPure): "pure backup"}))
	case pcep.OppositePath:
		return join(f("path %d", t.PathID), flagsText(t.Flags, names{uint32(pcep.OppositeSameNodes): "same nodes", uint32(pcep.OppositeSameLinks): "same links"}))
	case pcep.ForwardClass:
		return join(f("class %d", t.Class()), flagsText(t-pcep.ForwardClass(t.Class()), names{
			uint32(pcep.ForwardClassT): "T", uint32(pcep.ForwardClassDraftT): "T as in the drafts",
		}))
	case pcep.ExplicitNull:
		return enumText(uint8(t), "value", "value 0", "IPv4 only", "IPv6 only", "IPv4 and IPv6", "neither")
	case pcep.Invalidation:
		drop := uint32(pcep.InvalidationDrop)
		return orNone(join(flagsText(t.Config, names{drop: "drop upon invalid"}), flagsText(t.Oper, names{drop: "dropping now"})))
	case pcep.Bidirectional:
		return orNone(flagsText(t, names{uint32(pcep.BidirectionalReverse): "reverse", uint32(pcep.BidirectionalCoRouted): "co-routed"}))
	case pcep.NoPathVector:
		return orNone(flagsText(t, names{
			uint32(pcep.NoPathPCEUnavailable): "PCE unavailable", uint32(pcep.NoPathUnknownDestination): "unknown destination",
			uint32(pcep.NoPathUnknownSource): "unknown source",
		}))
	case pcep.UnknownTLV:
		return "unknown, " + bytesText(t.Value)
	case pcep.MalformedTLV:
		return "malformed, " + bytesText(t.Value)
	}
	return capabilityText(tlv)
}

func capabilityText(tlv pcep.TLV) string {
	switch t := tlv.(type) {
	case pcep.StatefulCapability:
		return orNone(flagsText(t, names{
			uint32(pcep.StatefulUpdate): "update", uint32(pcep.StatefulDBVersion): "database version", uint32(pcep.StatefulInitiate): "initiate",
			uint32(pcep.StatefulTriggeredResync): "triggered resync", uint32(pcep.StatefulDeltaSync): "delta sync",
			uint32(pcep.StatefulTriggeredSync): "triggered initial sync", uint32(pcep.StatefulColor): "color",
			uint32(pcep.StatefulPathModification): "path modification", uint32(pcep.StatefulStrictPath): "strict path", uint32(pcep.StatefulRelax): "relax",
		}))
	case pcep.SetupTypeCapability:
		return listText(t.Types)
	case pcep.AssociationTypes:
		return listText(t)
	case pcep.SRCapability:
		return join(fmt.Sprintf("MSD %d", t.MSD), flagsText(t.Flags, names{uint32(pcep.SRUnlimitedDepth): "unlimited depth", uint32(pcep.SRResolvesNAI): "resolves NAIs"}))
	case pcep.SRv6Capability:
		text := flagsText(t.Flags, names{uint32(pcep.SRv6ResolvesNAI): "resolves NAIs"})
		for _, msd := range t.MSDs {
			name, ok := map[uint8]string{
				pcep.MSDSegmentsLeft: "max segments left", pcep.MSDEndPop: "max end pop", pcep.MSDEncaps: "max H.Encaps", pcep.MSDEndDecap: "max end D",
			}[msd.Type]
			if !ok {
				name = fmt.Sprintf("MSD type %d:", msd.Type)
			}
			text = join(text, fmt.Sprintf("%s %d", name, msd.Value))
		}
		return text
	case pcep.SRPolicyCapability:
		return orNone(flagsText(t, names{
			uint32(pcep.SRPolicyPriority): "priority", uint32(pcep.SRPolicyExplicitNull): "explicit null",
			uint32(pcep.SRPolicyInvalidation): "invalidation", uint32(pcep.SRPolicyStateless): "path requests",
		}))
	case pcep.MultipathCapability:
		limit := "any number of paths"
		if t.MaxPaths != 0 {
			limit = fmt.Sprintf("at most %d paths", t.MaxPaths)
		}
		return join(limit, flagsText(t.Flags, names{
			uint32(pcep.MultipathWeight): "weight", uint32(pcep.MultipathBackup): "backup (drafts)", uint32(pcep.MultipathOpposite): "opposite direction",
			uint32(pcep.MultipathForwardClass): "forward class", uint32(pcep.MultipathComposite): "composite",
		}))
	}
	return ""
}

func bindingText(t pcep.Binding) string {
	switch {
	case t.Empty:
		return "any " + enumText(uint8(t.Type), "value of binding type", "label", "label stack entry", "SRv6 SID", "SRv6 SID with its structure")
	case t.Type == pcep.BindingLabel:
		return fmt.Sprintf("label %d", t.Label)
	case t.Type == pcep.BindingLabelEntry:
		return fmt.Sprintf("label %d, %s", t.Label, entryBitsText(t.EntryBits))
	case t.Type == pcep.BindingSRv6:
		return fmt.Sprintf("SID %v", t.SID)
	case t.Type == pcep.BindingSRv6Structured:
		return join(fmt.Sprintf("SID %v", t.SID), behaviorText(t.Behavior), structureText(t.Structure))
	}
	return fmt.Sprintf("binding type %d, %s", t.Type, bytesText(t.Value))
}
