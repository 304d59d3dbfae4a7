package pcep_test

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/pccd/pccd/pcep"
)

const polaOpen = "polad-1.3.0_open_reply-to-srv6-assoc6-multipath"

func TestCapturesSurviveARoundTrip(t *testing.T) {
	for _, name := range captureNames(t) {
		t.Run(name, func(t *testing.T) {
			want := capture(t, name)
			m := parse(t, want)
			if name == polaOpen { // Pola counts the last sub-TLV's padding; RFC 8408 does not
				want = bytes.Replace(want, unhex(t, "0022001c"), unhex(t, "0022001a"), 1)
			}
			equal(t, want, encode(t, m))
			equal(t, "", codeOf(m.Err()))
			for _, o := range m.Objects {
				if tlv, ok := pcep.Find[pcep.UnknownTLV](pcep.TLVs(o)); ok {
					t.Errorf("%v is unknown", tlv.Type)
				}
			}
			if entries := m.Entries(); entries != nil {
				equal(t, "", codeOf(entries[0].Err))
				equal(t, want, encode(t, pcep.NewMessage(m.Type, entries...)))
			}
		})
	}
}

func policyAssociation(headend, endpoint netip.Addr, color uint32, id pcep.CandidatePathID) []*pcep.Association {
	return []*pcep.Association{{Type: pcep.AssociationSRPolicy, ID: 1, Source: headend,
		TLVs: tlvs(pcep.PolicyID{Color: color, Endpoint: endpoint}, id, pcep.Preference(100))}}
}

func TestCapturesMeanWhatTheirSendersMeant(t *testing.T) {
	const fromPCE = pcep.LSPDelegate | pcep.LSPAdminUp
	var (
		process            = pcep.Header{Process: true}
		pcc, tail          = ip("127.0.0.2"), ip("192.0.2.2")
		headend, endpoint  = ip("2001:db8:11::1"), ip("2001:db8:ee::1")
		vectorID           = pcep.CandidatePathID{Origin: pcep.OriginPCEP, ASN: 64500, Originator: ip("192.0.2.9"), Discriminator: 1}
		polaLSP            = &pcep.LSP{Flags: fromPCE | pcep.LSPCreated, State: pcep.StateUp, TLVs: tlvs(pcep.SymbolicName("mpls1"))}
		polaEnds, polaPath = &pcep.EndPoints{Source: pcc, Destination: tail}, []pcep.Path{{ERO: labels(16002, 16003)}}
	)
	srp := func(id uint32, setup pcep.SetupType) *pcep.SRP { return &pcep.SRP{ID: id, TLVs: tlvs(setup)} }
	named := func(name pcep.SymbolicName) *pcep.LSP { return &pcep.LSP{Flags: fromPCE, TLVs: tlvs(name)} }
	path := func(id uint32, ero *pcep.ERO, list ...pcep.TLV) pcep.Path {
		return pcep.Path{Attrib: &pcep.PathAttrib{ID: id, TLVs: list}, ERO: ero}
	}
	sids := func(list ...string) *pcep.ERO {
		ero := new(pcep.ERO)
		for _, sid := range list {
			ero.Hops = append(ero.Hops, pcep.SIDHop(ip(sid)))
		}
		return ero
	}
	polaHop := func(sid, node string) *pcep.SRv6Hop {
		return &pcep.SRv6Hop{Flags: pcep.SRv6Structure, Behavior: 1, SID: ip(sid), NAI: pcep.NAI{Type: pcep.NAIIPv6Node, Local: ip(node)},
			Structure: pcep.SIDStructure{Block: 32, Node: 16, Function: 16}}
	}
	reverse := path(3, labels(16006, 16005), pcep.OppositePath{Flags: pcep.OppositeSameLinks, PathID: 1})
	reverse.Attrib.Flags = pcep.PathReverse

	for name, want := range map[string]pcep.Message{
		"multipath_open": {Type: pcep.MsgOpen, Objects: []pcep.Object{&pcep.Open{Keepalive: 30, DeadTimer: 120, SessionID: 1, TLVs: tlvs(
			pcep.StatefulUpdate|pcep.StatefulInitiate,
			pcep.SetupTypeCapability{Types: []pcep.SetupType{1, 3}, SubTLVs: tlvs(pcep.SRCapability{}, pcep.SRv6Capability{})},
			pcep.AssociationTypes{6, 8}, pcep.SRPolicyCapability(0x17), pcep.MultipathCapability{Flags: 0x1d},
		)}}},
		"multipath_pcinitiate_weighted": pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{
			SRP: srp(1, pcep.SetupSRv6), LSP: named("c100-d1"), EndPoints: &pcep.EndPoints{Source: headend, Destination: endpoint},
			Associations: policyAssociation(headend, endpoint, 100, vectorID),
			Paths: []pcep.Path{
				path(1, sids("2001:db8:11a1:2b2:3c3:4d4:5e5:6f6", "2001:db8:21a1:2b2:3c3:4d4:5e5:6f6"), pcep.Weight(3)),
				path(2, sids("2001:db8:31a1:2b2:3c3:4d4:5e5:6f6")),
			},
		}),
		"multipath_pcinitiate_backup": pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{
			SRP: srp(2, pcep.SetupSRMPLS), LSP: named("c200-d1"), EndPoints: &pcep.EndPoints{Source: ip("192.0.2.1"), Destination: tail},
			Associations: policyAssociation(ip("192.0.2.1"), tail, 200, vectorID),
			Paths: []pcep.Path{
				path(1, labels(16001, 16009), pcep.Backup{PathIDs: []uint32{3}}),
				path(2, labels(16002, 16009), pcep.Backup{PathIDs: []uint32{3}}),
				path(3, labels(16003, 16009), pcep.Backup{Flags: pcep.BackupPure}),
			},
		}),
		"multipath_pcinitiate_per-flow": pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{
			SRP: srp(4, pcep.SetupSRv6), LSP: named("c400-d1"), EndPoints: &pcep.EndPoints{Source: headend, Destination: endpoint},
			Associations: policyAssociation(headend, endpoint, 400, vectorID),
			Paths:        []pcep.Path{path(1, sids(), pcep.Color(1), pcep.ForwardClassT), path(2, sids(), pcep.Color(2), pcep.ForwardClassT|5)},
		}),
		"multipath_pcupd_opposite": pcep.NewMessage(pcep.MsgUpdate, pcep.Entry{
			SRP: srp(5, pcep.SetupSRMPLS), LSP: &pcep.LSP{ID: 100, Flags: fromPCE},
			Paths: []pcep.Path{path(1, labels(16005, 16006), pcep.OppositePath{Flags: pcep.OppositeSameLinks, PathID: 3}), path(2, labels(16007, 16008)), reverse},
		}),
		"polad-1.3.0_pcinitiate_srmpls": pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{
			SRP: srp(1, pcep.SetupSRMPLS), LSP: polaLSP, EndPoints: polaEnds, Paths: polaPath, Other: []pcep.Object{pcep.CiscoPolicy(100, 100)},
			Associations: policyAssociation(pcc, tail, 100, pcep.CandidatePathID{Origin: pcep.OriginPCEP, Originator: tail, Discriminator: 1}),
		}),
		"polad-1.3.0_pcinitiate_srmpls_juniper-legacy": pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{
			SRP: srp(1, pcep.SetupSRMPLS), LSP: polaLSP, EndPoints: polaEnds, Paths: polaPath,
			Associations: []*pcep.Association{{Type: pcep.AssociationJuniperSRPolicy, Source: pcc, TLVs: tlvs(
				pcep.JuniperPolicyID{Color: 100, Endpoint: tail}, pcep.JuniperCandidatePathID{Originator: ip("0.0.0.0")}, pcep.JuniperPreference(100))}},
		}),
		"polad-1.3.0_pcinitiate_delete": pcep.NewMessage(pcep.MsgInitiate, pcep.Entry{
			SRP: &pcep.SRP{Flags: pcep.SRPRemove, ID: 5}, LSP: &pcep.LSP{ID: 1, Flags: polaLSP.Flags, State: pcep.StateUp, TLVs: polaLSP.TLVs},
		}),
		"polad-1.3.0_pcupd_srv6": pcep.NewMessage(pcep.MsgUpdate, pcep.Entry{
			SRP: srp(4, pcep.SetupSRv6), LSP: &pcep.LSP{ID: 2, Flags: polaLSP.Flags, State: pcep.StateUp, TLVs: tlvs(pcep.SymbolicName("srv6a"))},
			Paths: []pcep.Path{{ERO: &pcep.ERO{Hops: []pcep.Subobject{polaHop("2001:db8:a:4::1", "2001:db8::4"), polaHop("2001:db8:a:2::1", "2001:db8::2")}}}},
		}),
		"pathd-10.3_02_pcrpt": pcep.NewMessage(pcep.MsgReport, pcep.Entry{
			SRP: &pcep.SRP{Header: process, TLVs: tlvs(pcep.SetupSRMPLS)},
			LSP: &pcep.LSP{Header: process, ID: 1, Flags: pcep.LSPSync, State: pcep.StateGoingUp, TLVs: tlvs(
				pcep.LSPIdentifiers{Sender: pcc, ExtendedTunnelID: pcc, Endpoint: ip("192.0.2.9")}, pcep.SymbolicName("local-cp"), pcep.CiscoBinding{Label: 1111})},
			Paths: []pcep.Path{{ERO: &pcep.ERO{Header: process, Hops: labels(16010, 16020).Hops}}},
		}),
	} {
		t.Run(name, func(t *testing.T) { bothWays(t, capture(t, name), want) })
	}
}

func TestUnsetLSPIdentifiersMakeTheEndOfSyncMarker(t *testing.T) {
	process := pcep.Header{Process: true}
	equal(t, capture(t, "pathd-10.3_03_pcrpt"), encode(t, pcep.NewMessage(pcep.MsgReport, pcep.Entry{
		LSP: &pcep.LSP{Header: process, TLVs: tlvs(pcep.LSPIdentifiers{})}, Paths: []pcep.Path{{ERO: &pcep.ERO{Header: process}}},
	})))
}

func TestCiscoVendorObject(t *testing.T) {
	type word struct {
		Value uint32
		OK    bool
	}
	check := func(o *pcep.VendorInformation, wantColor, wantPreference word) {
		t.Helper()
		color, hasColor := o.CiscoColor()
		preference, hasPreference := o.CiscoPreference()
		equal(t, []word{wantColor, wantPreference}, []word{{color, hasColor}, {preference, hasPreference}})
	}
	pola, _ := pcep.Find[*pcep.VendorInformation](parse(t, capture(t, "polad-1.3.0_pcinitiate_srv6")).Objects)
	check(pola, word{200, true}, word{100, true})
	check(&pcep.VendorInformation{Enterprise: 9, Data: unhex(t, "00020001 61000000 00010004 00000007")}, word{7, true}, word{})
	check(&pcep.VendorInformation{Enterprise: 9, Data: unhex(t, "00010008 00000007")}, word{}, word{})
	check(&pcep.VendorInformation{Enterprise: 10, Data: pola.Data}, word{}, word{})
}
