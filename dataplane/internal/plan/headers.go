package plan

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// Headers describes what a list pushes onto a flow, outermost first.
func (r *Planner) Headers(list *List, flow dataplane.Flow, flowLabel uint32) []string {
	if list.plane() == policy.MPLS {
		var choices []string
		for _, hop := range list.hops {
			labels := cmp.Or(words(list.stack(hop, rtnl.Family(flow.Destination))), "(none)")
			choices = append(choices, fmt.Sprintf("labels %s via %s on %s", labels, hop.Gateway, r.view.Link(hop.Link).Name))
		}
		return []string{"MPLS " + strings.Join(choices, ", or ")}
	}
	lines := []string{fmt.Sprintf("IPv6 %s > %s, DSCP %d, flow label 0x%05x", r.encap.Source, list.Segments[0], flow.DSCP, flowLabel)}
	if list.Via.IsValid() {
		var choices []string
		for _, hop := range list.hops {
			choices = append(choices, fmt.Sprintf("%s on %s", hop.Gateway, r.view.Link(hop.Link).Name))
		}
		lines[0] += ", via " + strings.Join(choices, " or ")
	}
	listed := list.Segments
	if r.encap.Reduced {
		listed = listed[1:]
	}
	if len(listed) > 0 {
		lines = append(lines, fmt.Sprintf("SRH %s, segments left %d", words(listed), len(list.Segments)-1))
	}
	return lines
}

func words[T any](items []T) string { return strings.Trim(fmt.Sprint(items), "[]") }
