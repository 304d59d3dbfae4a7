package integration

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"github.com/pccd/pccd/test/lab"
)

// Cached routes and their timers are the kernel's own doing.
var fleeting = regexp.MustCompile(` expires \S+`)

// routingState is the nexthops, routes, rules and permanent neighbors of a node as iproute2 shows them.
func routingState(node *lab.Node) []string {
	text := node.IP("nexthop show", "route show table all", "rule show", "neighbor show nud permanent") + node.IPWith([]string{"-6"}, "rule show")
	lines := strings.Split(fleeting.ReplaceAllString(text, ""), "\n")
	slices.Sort(lines)
	return lines
}

// hookState lists the XDP and tc programs, filters and qdiscs of a node.
func hookState(node *lab.Node) (hooks []string) {
	node.Do(func() error {
		devices, err := netlink.LinkList()
		for _, device := range devices {
			name := device.Attrs().Name
			if xdp := device.Attrs().Xdp; xdp != nil && xdp.Attached {
				hooks = append(hooks, name+" xdp")
			}
			for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
				filters, listErr := netlink.FilterList(device, parent)
				err = errors.Join(err, listErr)
				for _, filter := range filters {
					kind := filter.Type()
					if program, is := filter.(*netlink.BpfFilter); is {
						kind = strings.TrimRight(program.Name, "0123456789") // less its ID
					}
					hooks = append(hooks, fmt.Sprintf("%s %s filter, parent %x priority %d", name, kind, parent, filter.Attrs().Priority))
				}
			}
			qdiscs, listErr := netlink.QdiscList(device)
			err = errors.Join(err, listErr)
			for _, qdisc := range qdiscs {
				hooks = append(hooks, name+" qdisc "+qdisc.Type())
			}
			for _, attach := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
				for range tcxPrograms(device, attach) {
					hooks = append(hooks, fmt.Sprint(name, " ", attach))
				}
			}
		}
		return err
	})
	return hooks
}

// tcxIngress is how [hookState] names that hook.
var tcxIngress = ebpf.AttachTCXIngress.String()

// tcxPrograms finds none on a kernel before 6.6, which has no tcx.
func tcxPrograms(device netlink.Link, attach ebpf.AttachType) []link.AttachedProgram {
	found, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: attach})
	if err != nil {
		return nil
	}
	return found.Programs
}

func hasTCX(node *lab.Node) bool {
	const loopback = 1
	return node.Try(func() error {
		_, err := link.QueryPrograms(link.QueryOptions{Target: loopback, Attach: ebpf.AttachTCXIngress})
		return err
	}) == nil
}

// detachIngress takes the tc ingress program off a link, and fails if it has none.
func detachIngress(node *lab.Node, name string) {
	if !hasTCX(node) {
		node.Run("tc", "qdisc", "del", "dev", name, "clsact")
		return
	}
	node.Do(func() error {
		device, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		attached := tcxPrograms(device, ebpf.AttachTCXIngress)
		if len(attached) != 1 {
			return fmt.Errorf("%s has %d tcx programs", name, len(attached))
		}
		program, err := ebpf.NewProgramFromID(attached[0].ID)
		if err != nil {
			return err
		}
		defer program.Close()
		return link.RawDetachProgram(link.RawDetachProgramOptions{Target: device.Attrs().Index, Program: program, Attach: ebpf.AttachTCXIngress})
	})
}

func kernelState(node *lab.Node) []string { return append(routingState(node), hookState(node)...) }

// withoutLasting leaves out what stays until cleanup: the tunnel device, and clsact
// qdiscs with the marker filters that say pccd added them.
func withoutLasting(state []string) []string {
	return slices.DeleteFunc(state, func(line string) bool {
		ofDevice := strings.HasPrefix(line, "pccd0") || strings.HasPrefix(line, "multicast ff00::/8 dev pccd0")
		return ofDevice || strings.Contains(line, "qdisc")
	})
}

func sameState(before, after []string) error {
	if diff := cmp.Diff(before, after); diff != "" {
		return fmt.Errorf("the kernel's objects differ (-before +after):\n%s", diff)
	}
	return nil
}
