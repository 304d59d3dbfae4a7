package ebpf

import (
	"slices"
	"testing"

	"github.com/pccd/pccd/test/lab"
)

func TestTaggedFramesBelongToTheirVLAN(t *testing.T) {
	t.Parallel()
	eachHook(t, func(t *testing.T, r *rig) {
		const outer, inner = 50, 51
		_, err := r.node.Exec("ip", "link", "add", "link", "in", "name", "in.7", "index", "50", "up", "type", "vlan", "id", "7")
		lab.Need(t, err == nil, "VLANs")
		r.node.IP("link add link in.7 name in.7.8 index 51 up type vlan id 8",
			"address add 10.0.7.1/24 dev in.7", "address add 10.0.8.1/24 dev in.7.8")
		must(t, r.BindLabel(15000, testKey))

		for _, hooked := range [][]int{{linkIn}, {linkIn, outer, inner}} {
			links := []Interface{{Index: linkA, Underlay: true}}
			for _, index := range hooked {
				links = append(links, Interface{Index: index, Ingress: true})
			}
			r.Attach(links)
			r.set(lists(1, 1, 1, 1, 1)...)
			before := r.Events()["xdp_redirected"]
			for _, flow := range lab.BothFamilies(10) {
				want := r.send(flow.Frame(tag)).Frame
				for _, frame := range withTags(flow.Frame(tag)) {
					wantBytes(t, "a tagged packet", r.send(frame).Frame, want)
				}
			}
			if got := r.Events()["xdp_redirected"] - before; r.hook == viaXDP && got != 30 {
				t.Errorf("%d of 30 packets took the fast path", got)
			}

			// Labels show what the ingress program does by itself.
			must(t, r.SetHops(segments("16001")[0], []Hop{hopBy(linkA, 20)}))
			r.set(member(9, 1, "16001", "21"))
			labelled := flow4
			labelled.Labels = []lab.Label{{Value: 15000}}
			want := r.send(labelled.Frame(tag)).Frame
			for _, frame := range withTags(labelled.Frame(tag)) {
				wantBytes(t, "a tagged and labelled packet", r.send(frame).Frame, want)
			}
			if got := r.Counters(testKey).Members[9].Packets; got != 3 {
				t.Errorf("3 labelled packets counted as %d", got)
			}
		}
	}, viaTunnel, viaXDP)
}

func TestEqualCostPathsOverStackedLinksDoNotLoop(t *testing.T) {
	t.Parallel()
	const stacked = 42
	r := newRig(t, viaTunnel)
	r.node.IP("link add link to-a name upper index 42 up type macvlan", "address add fd00:c::1/64 dev upper nodad",
		"neighbor add fd00:c::2 dev upper lladdr 02:00:00:00:0c:01",
		"route replace fc00:c::/32 nexthop via fd00:a::2 nexthop via fd00:c::2")
	r.Attach([]Interface{{Index: linkA, Egress: true}, {Index: stacked, Egress: true}})
	must(t, r.SetHops(segments("fc00:c::1")[0], []Hop{{Interface: linkA}, {Interface: stacked}}))
	r.set(member(1, 1, "fc00:c::1"))
	neighbors := map[byte]int{}
	for _, flow := range lab.BothFamilies(60) {
		neighbors[r.send(flow.Frame(tag)).Frame[4]]++
	}
	if neighbors[0x0a] < 10 || neighbors[0x0c] < 10 {
		t.Errorf("60 flows were spread as %v", neighbors)
	}
}

func withTags(frame []byte) [][]byte {
	return [][]byte{
		slices.Concat(frame[:12], unhex("8100 0007"), frame[12:]),
		slices.Concat(frame[:12], unhex("8100 0007 8100 0008"), frame[12:]),
	}
}
