package ebpf

import (
	"slices"
	"testing"

	"github.com/pccd/pccd/policy"
	"github.com/pccd/pccd/test/lab"
)

const (
	toA = "020000000a01 02000000010a"
	toB = "020000000b01 02000000010b"
)

func hopBy(link int, labels ...uint32) Hop {
	last := map[int]byte{linkA: 0x0a, linkB: 0x0b}[link]
	return Hop{Interface: link, MTU: 1500, Source: [6]byte{2, 0, 0, 0, 1, last}, Destination: [6]byte{2, 0, 0, 0, last, 1}, Labels: labels}
}

func TestMPLS(t *testing.T) {
	t.Parallel()
	eachHook(t, func(t *testing.T, r *rig) {
		must(t, r.SetHops(policy.Label(16001), []Hop{hopBy(linkA, 0x11111)}))
		must(t, r.SetHops(policy.Label(16002), []Hop{hopBy(linkB)}))
		must(t, r.SetHops(policy.Label(16003), []Hop{hopBy(linkA, 0x11111), {Interface: linkIn}, hopBy(linkB, 0x22222)}))
		r.checkLabelStacks()
		r.checkBindingLabel()
	}, viaDevice, viaTunnel, viaXDP)
}

// The entries are label, TC and S, and TTL (RFC 3032 section 2.1).
func (r *rig) checkLabelStacks() {
	withNull := member(1, 1, "16002", "209715")
	withNull.IPv6.ExplicitNull = true
	for _, c := range []struct {
		member Member
		flow   lab.Flow
		want   string
	}{
		{member(1, 1, "16001"), flow4, toA + "8847 11111 1 3f"},
		{member(1, 1, "16001", "209715", "279620"), flow6, toA + "8847 11111 0 3f 33333 0 3f 44444 1 3f"},
		{member(1, 1, "16002", "3", "209715"), flow6, toB + "8847 33333 1 3f"},
		{member(1, 1, "16002"), flow4, toB + "0800"},
		{member(1, 1, "16002"), flow6, toB + "86dd"},
		{withNull, flow6, toB + "8847 33333 0 3f 00002 1 3f"},
		{member(1, 1, "16001", "2"), flow4, toA + "8847 11111 0 3f 00000 1 3f"},
		{member(1, 1, "16002", "0"), flow6, toB + "8847 00002 1 3f"},
		{withNull, flow4, toB + "8847 33333 1 3f"},
		{member(1, 1, append([]string{"16001"}, slices.Repeat([]string{"209715"}, 29)...)...), flow4,
			toA + "8847 11111 0 3f" + string(slices.Repeat([]byte("33333 0 3f"), 28)) + "33333 1 3f"},
	} {
		r.set(c.member)
		wantBytes(r.t, c.want, r.send(c.flow.Frame(tag)).Frame, append(unhex(c.want), forwarded(c.flow)...))
	}
	if r.hook == viaXDP && r.Events()["xdp_redirected"] != 10 {
		r.t.Errorf("not all 10 took the fast path: %v", r.Events())
	}

	r.set(member(1, 1, "16003"))
	paths := map[string]int{}
	for _, flow := range lab.BothFamilies(100) {
		paths[r.send(flow.Frame(tag)).Path()]++
	}
	if len(paths) != 2 || paths["a 69905"] < 30 || paths["b 139810"] < 30 {
		r.t.Errorf("two resolved hops spread 100 flows as %v", paths)
	}
}

func (r *rig) checkBindingLabel() {
	const binding = 15000
	must(r.t, r.BindLabel(binding, testKey))
	under := func(flow lab.Flow, labels ...lab.Label) lab.Flow {
		flow.Labels = labels
		return flow
	}
	top, service := lab.Label{Value: binding, TC: 1, TTL: 10}, lab.Label{Value: 0x55555, TTL: 0x77}
	tagged := under(flow4, top)
	tagged.VLAN = 0xa000
	for _, c := range []struct {
		list []string
		flow lab.Flow
		want string
	}{
		{[]string{"16001"}, under(flow4, top), toA + "8847 11111 3 09"},
		{[]string{"16001"}, tagged, toA + "8847 11111 3 09"},
		{[]string{"16001", "209715"}, under(flow6, top, service), toA + "8847 11111 2 09 33333 2 09 55555 1 77"},
		{[]string{"16002"}, under(flow6, top, service), toB + "8847 55555 1 77"},
		{[]string{"16002"}, under(flow6, top), toB + "86dd"},
		{[]string{"16002"}, tagged, toB + "0800"},
	} {
		r.set(member(1, 1, c.list...))
		wantBytes(r.t, c.want, r.send(c.flow.Frame(tag)).Frame, append(unhex(c.want), c.flow.IP(lab.ProtocolUDP, c.flow.UDP(tag))...))
	}

	r.RemovePolicy(testKey)
	r.set(member(1, 1, "16001"), member(2, 1, "16002", "20"), member(3, 1, "16002", "30").inClass(5))
	paths := map[policy.ListKey]string{1: "a 69905", 2: "b 20"}
	for _, flow := range lab.BothFamilies(40) {
		if got := r.send(under(flow, top).Frame(tag)).Path(); got != paths[r.choose(flow).List] {
			r.t.Errorf("%+v took %q under a label, but list %d without", flow, got, r.choose(flow).List)
		}
		if got := r.send(under(flow, lab.Label{Value: binding, TC: 5}).Frame(tag)).Path(); got != "b 30" {
			r.t.Errorf("TC 5 took %q", got)
		}
	}
	if classes := r.Counters(testKey).Classes; classes[0].Packets != 40 || classes[5].Packets != 40 {
		r.t.Errorf("40 packets in each of classes 0 and 5 counted as %v", classes)
	}

	r.wantDropped(under(flow4, lab.Label{Value: binding, TTL: 1}).Frame(tag), "drop_label_ttl")
	r.wantDropped(under(flow4, lab.Label{Value: binding + 1}).Frame(tag), "")
	r.set(member(1, 1, "16001", "20"))
	big := under(flow4, top)
	big.Size = 1492
	r.send(big.Frame(tag))
	big.Size++
	r.wantDropped(big.Frame(tag), "drop_label_too_big")
	r.set(member(1, 1, "16999"))
	r.wantDropped(under(flow4, top).Frame(tag), "label_left_to_kernel")
	must(r.t, r.SetPolicy(Policy{Key: testKey, Drop: true}))
	r.wantDropped(under(flow4, top).Frame(tag), "drop_upon_invalid")
	must(r.t, r.UnbindLabel(binding))
	r.wantDropped(under(flow4, top).Frame(tag), "")
}
