package hook

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
)

// plainQdiscs neither limit, delay nor classify. The last two only hold filters.
var plainQdiscs = []string{
	"noqueue", "noop", "mq", "pfifo_fast", "pfifo", "bfifo", "fq", "fq_codel", "fq_pie", "codel", "pie", "sfq", "ingress", "clsact",
}

// Others names something of other programs' that tc applies to a packet on its way
// in by one link and out by another, or returns "". The maps give links' names.
func Others(in, out map[int]string) (string, error) {
	qdiscs, err := retry(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(nil) })
	if err != nil {
		return "", fmt.Errorf("list qdiscs: %w", err)
	}
	for _, qdisc := range qdiscs {
		index := qdisc.Attrs().LinkIndex
		if out[index] != "" && !slices.Contains(plainQdiscs, qdisc.Type()) {
			return fmt.Sprintf("the %s qdisc on %s", qdisc.Type(), out[index]), nil
		}
		var found string
		switch qdisc.Type() {
		case "clsact":
			found, err = othersFilters(index, map[Direction]string{Ingress: in[index], Egress: out[index]})
		case "ingress":
			found, err = othersFilters(index, map[Direction]string{Ingress: in[index]})
		}
		if found != "" || err != nil {
			return found, err
		}
	}
	return "", nil
}

// othersFilters looks at the hooks of a link for which it is given the link's name.
func othersFilters(index int, hooks map[Direction]string) (string, error) {
	for direction, name := range hooks {
		if name == "" {
			continue
		}
		filters, err := List(linkOf(index), direction)
		if err != nil {
			return "", err
		}
		if len(filters.foreign) > 0 {
			return "the tc filters on " + name, nil
		}
	}
	return "", nil
}
