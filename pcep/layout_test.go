package pcep_test

import (
	"fmt"
	"testing"

	"github.com/pccd/pccd/pcep"
)

// The bytes in this file are written out from the RFCs' figures.

func inReport(o pcep.Object) pcep.Message {
	return pcep.Message{Type: pcep.MsgReport, Objects: []pcep.Object{o}}
}

func TestObjectLayouts(t *testing.T) {
	unknown := tlvs(pcep.UnknownTLV{Type: 0x1234, Value: []byte{0xab}})
	const unknownHex = "12340001 ab000000"
	for _, c := range []struct {
		hex  string
		want pcep.Object
	}{
		{"01100010 3f1e7807" + unknownHex, &pcep.Open{Flags: 0x1f, Keepalive: 30, DeadTimer: 120, SessionID: 7, TLVs: unknown}},
		{"0212000c 8000003b 01020304", &pcep.RP{Header: pcep.Header{Process: true}, Flags: 0x80000003 | pcep.RPReoptimize | pcep.RPBidirectional | pcep.RPLoose, RequestID: 0x01020304}},
		{"03110010 01800100 00010004 00000007", &pcep.NoPath{Header: pcep.Header{Ignored: true}, Nature: 1, Flags: pcep.NoPathConstraints | 1,
			TLVs: tlvs(pcep.NoPathPCEUnavailable | pcep.NoPathUnknownDestination | pcep.NoPathUnknownSource)}},
		{"0410000c" + hexA4 + hexB4, &pcep.EndPoints{Source: a4, Destination: b4}},
		{"04200024" + hexA6 + hexB6, &pcep.EndPoints{Source: a6, Destination: b6}},
		{"04200024 00000000000000000000ffff" + hexA4 + hexB6, &pcep.EndPoints{Source: ip("::ffff:192.1.2.3"), Destination: b6}},
		{"05100008 49742400", &pcep.Bandwidth{BytesPerSecond: 1e6}},
		{"05200008 3fc00000", &pcep.Bandwidth{Existing: true, BytesPerSecond: 1.5}},
		{"0610000c 0000830c 42c80000", &pcep.Metric{Flags: 0x80 | pcep.MetricBound | pcep.MetricComputed, Type: pcep.MetricDelay, Value: 100}},
		{"07100004", &pcep.ERO{}},
		{"0710000c 24080009 03e82000", labels(16002)},
		{"0810000c 24080009 03e82000", &pcep.RRO{Hops: labels(16002).Hops}},
		{"0810000c a4080009 03e82000", &pcep.RRO{Hops: []pcep.Subobject{&pcep.UnknownSubobject{Type: 0xa4, Body: []byte{0, 9, 3, 0xe8, 0x20, 0}}}}},
		{"0910001c 01020304 05060708 090a0b0c 07068300" + unknownHex, &pcep.LSPA{ExcludeAny: 0x01020304, IncludeAny: 0x05060708, IncludeAll: 0x090a0b0c,
			SetupPriority: 7, HoldPriority: 6, Flags: 0x80 | pcep.LSPALocalProtection | pcep.LSPAEnforceProtection, TLVs: unknown}},
		{"0a10000c 8108" + hexA4 + "2000", &pcep.IRO{Hops: []pcep.Subobject{&pcep.UnknownSubobject{Type: 0x81, Body: []byte{192, 1, 2, 3, 32, 0}}}}},
		{"0b100010 00800005 00000001 00000002", &pcep.SVEC{Flags: 0x800005, RequestIDs: []uint32{1, 2}}},
		{"0c100008 00800201", &pcep.Notification{Flags: 0x80, Code: pcep.NotifyOverloaded}},
		{"0d100010 00801324" + unknownHex, &pcep.ErrorObject{Flags: 0x80, Code: pcep.ErrMultipathUnsupported, TLVs: unknown}},
		{"0e10000c 00008004 42c80000", &pcep.LoadBalancing{Flags: 0x80, MaxPaths: 4, MinBandwidth: 100}},
		{"0f100008 00008003", &pcep.Close{Flags: 0x80, Reason: pcep.CloseMalformed}},
		{"11100010 00000001 0108" + hexA4 + "2001", &pcep.XRO{Flags: 1, Hops: []pcep.Subobject{&pcep.UnknownSubobject{Type: 1, Body: []byte{192, 1, 2, 3, 32, 1}}}}},
		{"15100008 01020000", &pcep.ObjectiveFunction{Code: 0x0102}},
		{"20100008 abcdefaf", &pcep.LSP{ID: 0xabcde, State: pcep.StateActive,
			Flags: 0x700 | pcep.LSPDelegate | pcep.LSPSync | pcep.LSPRemove | pcep.LSPAdminUp | pcep.LSPCreated | pcep.LSPPCEAllocates}},
		{"2110000c 80000003 01020304", &pcep.SRP{Flags: 0x80000000 | pcep.SRPRemove | pcep.SRPControlRequest, ID: 0x01020304}},
		{"2210000c 00000a4c 01020304", &pcep.VendorInformation{Enterprise: 2636, Data: []byte{1, 2, 3, 4}}},
		{"28100010 00008001 00080102" + hexA4, &pcep.Association{Flags: 0x8000 | pcep.AssociationRemove, Type: pcep.AssociationBidirectionalSR, ID: 0x0102, Source: a4}},
		{"28200034 00000000 00060001" + hexA6 + "001f0014 01020304" + hexB6,
			&pcep.Association{Type: pcep.AssociationSRPolicy, ID: 1, Source: a6, TLVs: tlvs(pcep.PolicyID{Color: 0x01020304, Endpoint: b6})}},
		{"2d100014 00000000 00000001 003d0004 00000003", &pcep.PathAttrib{ID: 1, TLVs: tlvs(pcep.Weight(3))}},
		{"2d10000c 8000000a 01020304", &pcep.PathAttrib{Flags: 0x80000000 | pcep.PathReverse, State: pcep.StateActive, ID: 0x01020304}},
		{"c8530008 01020304", &pcep.UnknownObject{Header: pcep.Header{Process: true, Ignored: true}, Class: 200, Type: 5, Body: []byte{1, 2, 3, 4}}},
		{"04300008 01020304", &pcep.UnknownObject{Class: pcep.ClassEndPoints, Type: 3, Body: []byte{1, 2, 3, 4}}},
	} {
		t.Run(fmt.Sprintf("%T", c.want), func(t *testing.T) {
			bothWays(t, unhex(t, framed("200a", c.hex)), inReport(c.want))
		})
	}
}

func TestSegmentLayouts(t *testing.T) {
	const label, entry = 0x12345000, "12345000"
	node4, node6 := pcep.NAI{Type: pcep.NAIIPv4Node, Local: a4}, pcep.NAI{Type: pcep.NAIIPv6Node, Local: a6}
	adjacency6 := pcep.NAI{Type: pcep.NAIIPv6Adjacency, Local: a6, Remote: b6}
	linkLocal := pcep.NAI{Type: pcep.NAILinkLocalAdjacency, Local: a6, LocalInterface: 0x01020304, Remote: b6, RemoteInterface: 0x05060708}
	const linkLocalHex = hexA6 + "01020304" + hexB6 + "05060708"
	for _, c := range []struct {
		hex  string
		want pcep.Subobject
	}{
		{"24080008 01020304", &pcep.SRHop{Flags: pcep.SRNoNAI, SID: 0x01020304}},
		{"a408080b 12345fff", &pcep.SRHop{Loose: true, Flags: 0x800 | pcep.SRNoNAI | pcep.SRLabel | pcep.SRFullEntry, SID: 0x12345fff}},
		{"240c1001" + entry + hexA4, &pcep.SRHop{Flags: pcep.SRLabel, SID: label, NAI: node4}},
		{"24081004" + hexA4, &pcep.SRHop{Flags: pcep.SRNoSID, NAI: node4}},
		{"24182001" + entry + hexA6, &pcep.SRHop{Flags: pcep.SRLabel, SID: label, NAI: node6}},
		{"24103001" + entry + hexA4 + hexB4, &pcep.SRHop{Flags: pcep.SRLabel, SID: label, NAI: pcep.NAI{Type: pcep.NAIIPv4Adjacency, Local: a4, Remote: b4}}},
		{"24284001" + entry + hexA6 + hexB6, &pcep.SRHop{Flags: pcep.SRLabel, SID: label, NAI: adjacency6}},
		{"24185001" + entry + hexA4 + "01020304" + hexB4 + "05060708", &pcep.SRHop{Flags: pcep.SRLabel, SID: label,
			NAI: pcep.NAI{Type: pcep.NAIUnnumberedAdjacency, Local: a4, LocalInterface: 0x01020304, Remote: b4, RemoteInterface: 0x05060708}}},
		{"24306001" + entry + linkLocalHex, &pcep.SRHop{Flags: pcep.SRLabel, SID: label, NAI: linkLocal}},
		{"28180002 0000ffff" + hexA6, pcep.SIDHop(a6)},
		{"a820080e 00000102" + hexA6 + "20100804 00000081", &pcep.SRv6Hop{Loose: true, Flags: 0x800 | pcep.SRv6NoNAI | pcep.SRv6Structure | pcep.SRv6Verify,
			Behavior: 0x0102, SID: a6, Structure: pcep.SIDStructure{Block: 32, Node: 16, Function: 8, Argument: 4}, StructureFlags: 0x81}},
		{"28282000 00000001" + hexB6 + hexA6, &pcep.SRv6Hop{Behavior: 1, SID: b6, NAI: node6}},
		{"28182001 00000001" + hexA6, &pcep.SRv6Hop{Flags: pcep.SRv6NoSID, Behavior: 1, NAI: node6}},
		{"28384000 00000005" + hexB6 + hexA6 + hexB6, &pcep.SRv6Hop{Behavior: 5, SID: b6, NAI: adjacency6}},
		{"28406000 00000005" + hexB6 + linkLocalHex, &pcep.SRv6Hop{Behavior: 5, SID: b6, NAI: linkLocal}},
	} {
		t.Run(c.hex[:8], func(t *testing.T) {
			bothWays(t, unhex(t, framed("200a", framed("0710", c.hex))), inReport(&pcep.ERO{Hops: []pcep.Subobject{c.want}}))
		})
	}
}

func TestRecordedHopsAreNeverLoose(t *testing.T) {
	hop := pcep.LabelHop(16002)
	hop.Loose = true
	equal(t, unhex(t, "200a0010 0810000c 24080009 03e82000"), encode(t, inReport(&pcep.RRO{Hops: []pcep.Subobject{hop}})))
}

func TestTLVLayouts(t *testing.T) {
	for _, c := range []struct {
		hex  string
		want pcep.TLV
	}{
		{"00100004 8000783f", 0x80000000 | pcep.StatefulUpdate | pcep.StatefulDBVersion | pcep.StatefulInitiate | pcep.StatefulTriggeredResync |
			pcep.StatefulDeltaSync | pcep.StatefulTriggeredSync | pcep.StatefulColor | pcep.StatefulPathModification | pcep.StatefulStrictPath | pcep.StatefulRelax},
		{"00110005 676f6c64 31000000", pcep.SymbolicName("gold1")},
		{"00110000", pcep.SymbolicName("")},
		{"00120010" + hexA4 + "01020304 05060708" + hexB4, pcep.LSPIdentifiers{Sender: a4, LSPID: 0x0102, TunnelID: 0x0304, ExtendedTunnelID: ip("5.6.7.8"), Endpoint: b4}},
		{"00130034" + hexA6 + "01020304 0102030405060708090a0b0c0d0e0f10" + hexB6,
			pcep.LSPIdentifiers{Sender: a6, LSPID: 0x0102, TunnelID: 0x0304, ExtendedTunnelID: ip("102:304:506:708:90a:b0c:d0e:f10"), Endpoint: b6}},
		{"00140004 0000000a", pcep.LSPErrorSIDVerification},
		{"00170008 01020304 05060708", pcep.DBVersion(0x0102030405060708)},
		{"00180002 00ff0000", pcep.SpeakerID("\x00\xff")},
		{"001a0004 0000830a", pcep.SRCapability{Flags: 0x80 | pcep.SRUnlimitedDepth | pcep.SRResolvesNAI, MSD: 10}},
		{"001c0004 00000003", pcep.SetupSRv6},
		{"001e0004 01020304", pcep.GlobalSource(0x01020304)},
		{"001f0004 01020304", pcep.ExtendedID("\x01\x02\x03\x04")},
		{"00220005 00000001 00000000", pcep.SetupTypeCapability{Types: []pcep.SetupType{pcep.SetupRSVP}}},
		// The length leaves out the padding of the last sub-TLV alone.
		{"00220022 00000002 01030000 00630001 ab000000 001a0004 0000000a 001b0006 00008002 2c080000", pcep.SetupTypeCapability{
			Types: []pcep.SetupType{pcep.SetupSRMPLS, pcep.SetupSRv6},
			SubTLVs: tlvs(pcep.UnknownTLV{Type: 99, Value: []byte{0xab}}, pcep.SRCapability{MSD: 10},
				pcep.SRv6Capability{Flags: 0x8000 | pcep.SRv6ResolvesNAI, MSDs: []pcep.MSD{{Type: pcep.MSDEncaps, Value: 8}}}),
		}},
		{"00230006 00060008 ffe10000", pcep.AssociationTypes{pcep.AssociationSRPolicy, pcep.AssociationBidirectionalSR, pcep.AssociationJuniperSRPolicy}},
		{"00360004 80000003", 0x80000000 | pcep.BidirectionalReverse | pcep.BidirectionalCoRouted},
		{"00370004 02000000", pcep.Binding{Type: pcep.BindingSRv6, Empty: true}},
		{"00370007 00c10000 12345000", pcep.Binding{Flags: pcep.BindingRemove | 0x41, Label: 0x12345}},
		{"00370008 01000000 12345678", pcep.Binding{Type: pcep.BindingLabelEntry, Label: 0x12345, EntryBits: 0x678}},
		{"00370014 02000000" + hexA6, pcep.Binding{Type: pcep.BindingSRv6, SID: a6}},
		{"0037001c 03000000" + hexA6 + "0000010e 20100804", pcep.Binding{Type: pcep.BindingSRv6Structured, SID: a6, Behavior: 0x010e,
			Structure: pcep.SIDStructure{Block: 32, Node: 16, Function: 8, Argument: 4}}},
		{"00370005 09000000 ab000000", pcep.Binding{Type: 9, Value: []byte{0xab}}},
		{"00380004 676f6c64", pcep.PolicyName("gold")},
		{"0039001c 14000000 01020304 000000000000000000000000" + hexA4 + "05060708",
			pcep.CandidatePathID{Origin: pcep.OriginBGP, ASN: 0x01020304, Originator: a4, Discriminator: 0x05060708}},
		{"0039001c 1e000000 01020304" + hexA6 + "05060708", pcep.CandidatePathID{Origin: pcep.OriginConfig, ASN: 0x01020304, Originator: a6, Discriminator: 0x05060708}},
		{"003a0003 63703100", pcep.CandidatePathName("cp1")},
		{"003b0004 01020304", pcep.Preference(0x01020304)},
		{"003c0004 0010001d", pcep.MultipathCapability{MaxPaths: 16, Flags: pcep.MultipathWeight | pcep.MultipathOpposite | pcep.MultipathForwardClass | pcep.MultipathComposite}},
		{"003c0004 01028002", pcep.MultipathCapability{MaxPaths: 0x0102, Flags: 0x8000 | pcep.MultipathBackup}},
		{"003d0004 ffffffff", pcep.Weight(0xffffffff)},
		{"003e000c 00028001 01020304 05060708", pcep.Backup{Flags: 0x8000 | pcep.BackupPure, PathIDs: []uint32{0x01020304, 0x05060708}}},
		{"003f0008 00008003 01020304", pcep.OppositePath{Flags: 0x8000 | pcep.OppositeSameNodes | pcep.OppositeSameLinks, PathID: 0x01020304}},
		{"00430004 01020304", pcep.Color(0x01020304)},
		{"00440004 81000000", pcep.Priority(0x81)},
		{"00450004 03000000", pcep.ExplicitNullBoth},
		{"00460004 81410000", pcep.Invalidation{Oper: 0x80 | pcep.InvalidationDrop, Config: 0x40 | pcep.InvalidationDrop}},
		{"00470004 80000017", 0x80000000 | pcep.SRPolicyPriority | pcep.SRPolicyExplicitNull | pcep.SRPolicyInvalidation | pcep.SRPolicyStateless},
		{"004c0004 80000005", pcep.ForwardClassT | 5},
		{"004c0004 0000000d", pcep.ForwardClassDraftT | 5},
		{"ffe10006 00001234 56780000", pcep.CiscoBinding{Label: 0x12345, EntryBits: 0x678}},
		{"ffe30014 01020304" + hexA6, pcep.JuniperPolicyID{Color: 0x01020304, Endpoint: a6}},
		// Another vendor's use of the same experimental number.
		{"ffe10004 01020304", pcep.UnknownTLV{Type: 65505, Value: []byte{1, 2, 3, 4}}},
		{"00000000", pcep.UnknownTLV{}},
	} {
		t.Run(c.want.TLVType().String(), func(t *testing.T) {
			// A second TLV shows that the padding of the first is right.
			b := unhex(t, framed("200a", framed("2010", "00001000"+c.hex+"003d0004 00000007")))
			bothWays(t, b, inReport(&pcep.LSP{ID: 1, TLVs: tlvs(c.want, pcep.Weight(7))}))
		})
	}
}

func TestHarmlessDeviationsAreRead(t *testing.T) {
	for name, c := range map[string]struct {
		hex  string
		want pcep.TLV
	}{
		"padding counted in a label binding": {"00370008 00000000 12345000", pcep.Binding{Label: 0x12345}},
		"padding counted in setup types":     {"00220008 00000001 01000000", pcep.SetupTypeCapability{Types: []pcep.SetupType{1}}},
		"reserved bits set":                  {"001c0004 ffffff01", pcep.SetupSRMPLS},
		"padding not zero":                   {"00110001 61ffffff", pcep.SymbolicName("a")},
	} {
		t.Run(name, func(t *testing.T) {
			equal(t, inReport(&pcep.LSP{ID: 1, TLVs: tlvs(c.want)}), parse(t, unhex(t, framed("200a", framed("2010", "00001000"+c.hex)))))
		})
	}
}

func TestMessagesWithoutObjects(t *testing.T) {
	bothWays(t, unhex(t, "20020004"), pcep.Message{Type: pcep.MsgKeepalive})
	bothWays(t, unhex(t, "3f0d0004"), pcep.Message{Type: pcep.MsgStartTLS, Flags: 0x1f})
	unknown := pcep.Message{Type: 99, Payload: []byte{1, 2, 3}}
	bothWays(t, unhex(t, "20630007 010203"), unknown)
	equal(t, "2/0", codeOf(unknown.Err()))
}
