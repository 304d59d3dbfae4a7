package pcc

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// dissect has tshark read each message as a packet, and returns its fields.
func dissect(t *testing.T, messages, fields []string) (packets []map[string][]string) {
	t.Helper()
	var dump strings.Builder
	for _, m := range messages {
		fmt.Fprintf(&dump, "000000 % x\n", unhex(m))
	}
	pcap := filepath.Join(t.TempDir(), "reports.pcap")
	convert := exec.Command("text2pcap", "-q", "-T", "40000,4189", "-", pcap)
	convert.Stdin = strings.NewReader(dump.String())
	if output, err := convert.CombinedOutput(); err != nil {
		t.Fatalf("text2pcap, which comes with Debian's package tshark: %v: %s", err, output)
	}
	read := exec.Command("tshark", "-n", "-r", pcap, "-T", "json")
	for _, field := range fields {
		read.Args = append(read.Args, "-e", field)
	}
	read.Env = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir())
	output, err := read.Output()
	var decoded []struct {
		Source struct{ Layers map[string][]string } `json:"_source"`
	}
	if err != nil || json.Unmarshal(output, &decoded) != nil || len(decoded) != len(messages) {
		t.Fatalf("tshark: %v: %s", err, output)
	}
	for _, packet := range decoded {
		packets = append(packets, packet.Source.Layers)
	}
	return packets
}

// Debian 12's tshark does not know SRv6 segments, PATH-ATTRIB or the SRv6
// capability, so the Open here offers SR-MPLS alone.
func TestTsharkAgreesWithWhatWeSend(t *testing.T) {
	var sent []string
	inBubble(t, func(_ *testing.T, r *rig) {
		p, l := r.open(0, versionedOpen(0)), mplsLSP(2, "gold", 200)
		l.srpa = association(0, 6, 1, head4, policyID(200, tail4), tlv(56, text("west")), pathID(10, 64500, pceAddress, 7), preference(150))
		sent = append([]string{p.pccOpen}, p.take()...)
		for _, request := range []string{
			l.create(11, ero(viaA)), l.update(12, attrib(0, 1, weight(3)), ero(viaA), attrib(0, 2), ero(viaB)),
			l.update(13, ero(labels(3))), l.delete(14), "ffffffff",
		} {
			p.send(request)
			sent = append(sent, p.one())
		}
	}, withSyncAvoidance, withTimers, withPCE(func(p *PCE) { p.SRv6 = false }), withPaths(configuredPath(100, "static")))

	const flags = "obj.lsp.flags."
	want := []map[string]string{
		{
			"msg": "1", "obj.open.keepalive": "30", "obj.open.deadtime": "120", "stateful-pce-capability.lsp-update": "1",
			"stateful-pce-capability.lsp-instantiation": "1", "pst_capability.pst": "1", "sub-tlv.sr-pce-capability.msd": "16",
		},
		{
			"msg": "10", "obj.srp.id-number": "0", "pst": "1", "obj.lsp.plsp-id": "1", flags + "sync": "1", flags + "delegate": "0",
			flags + "create": "0", "tlv.symbolic-path-name": "color-100-192.0.2.2-static", "tlv.ipv4-lsp-id.tunnel-sender-addr": head4,
			"tlv.ipv4-lsp-id.tunnel-endpoint-addr": tail4, "tlv.sr_policy_cpath_id.proto_origin": "30",
			"tlv.sr_policy_cpath_name": "static", "subobj.sr.sid.label": "16003 16009 16003 16009",
		},
		{"obj.lsp.plsp-id": "0", flags + "sync": "0", "tlv.lsp-state-db-version-number": "1", "subobj.sr.sid.label": ""},
		{
			"obj.srp.id-number": "11", "obj.lsp.plsp-id": "2", flags + "delegate": "1", flags + "create": "1", flags + "administrative": "1",
			flags + "operational": "2", "tlv.symbolic-path-name": "gold", "tlv.lsp-state-db-version-number": "2",
			"association.type": "6", "association.id": "1", "association.ipv4.source": head4,
			"tlv.extended_association_id.color": "200", "tlv.extended_association_id.ipv4_endpoint": tail4, "tlv.sr_policy_name": "west",
			"tlv.sr_policy_cpath_id.proto_origin": "10", "tlv.sr_policy_cpath_id.originator_asn": "64500",
			"tlv.sr_policy_cpath_id.originator_ipv4_address": pceAddress, "tlv.sr_policy_cpath_id.proto_discriminator": "7",
			"tlv.sr_policy_cpath_preference": "150", "subobj.sr.sid.label": "16001 16009 16001 16009",
		},
		{"obj.srp.id-number": "12", "subobj.sr.sid.label": "16001 16009 16002 16009 16001 16009 16002 16009"},
		{"msg": "6", "obj.srp.id-number": "13", "error.type": "10", "error.value": "2"},
		{"obj.srp.id-number": "14", "obj.srp.flags.remove": "1", flags + "remove": "1", flags + "operational": "0"},
		{"msg": "7", "obj.close.reason": "3"},
	}
	fields := []string{"_ws.malformed"}
	for _, packet := range want {
		for field := range packet {
			if !slices.Contains(fields, "pcep."+field) {
				fields = append(fields, "pcep."+field)
			}
		}
	}
	words := strings.NewReplacer("True", "1", "False", "0") // as later versions print flags
	for i, packet := range dissect(t, sent, fields) {
		if packet["_ws.malformed"] != nil {
			t.Errorf("tshark finds message %d malformed: %s", i, sent[i])
		}
		for field, value := range want[i] {
			if got := words.Replace(strings.Join(packet["pcep."+field], " ")); got != value {
				t.Errorf("in message %d tshark reads %s as %q, want %q", i, field, got, value)
			}
		}
	}
}
