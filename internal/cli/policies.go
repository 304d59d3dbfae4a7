package cli

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/internal/status"
	"github.com/pccd/pccd/pcc"
)

// node is a line of a tree, the lines that explain it, and what hangs from it.
type node struct {
	title    []span
	notes    [][]span
	children []node
}

func (n *node) note(s style, text string) {
	if text != "" {
		n.notes = append(n.notes, []span{s.of(text)})
	}
}

func (p *Printer) tree(n node, lead, indent string) {
	const blank = "   "
	stem := blank
	if len(n.children) > 0 {
		stem = p.glyphs.stem
	}
	p.wrapped(faint.of(indent+stem+" "), append([]span{faint.of(lead)}, n.title...)...)
	for _, note := range n.notes {
		p.wrapped(faint.of(indent+stem+" "), append([]span{faint.of(indent + stem)}, note...)...)
	}
	for i, child := range n.children {
		if i < len(n.children)-1 {
			p.tree(child, indent+p.glyphs.branch, indent+p.glyphs.stem)
		} else {
			p.tree(child, indent+p.glyphs.last, indent+blank)
		}
	}
}

// Policy prints a policy as a tree of candidate paths and lists.
func (p *Printer) Policy(policy status.Policy) {
	n := node{title: []span{
		bold.of(policyName(policy.Key)), plain.of(when(policy.Name != "", " %q", policy.Name)), gap, policyState(&policy),
	}}
	n.note(red, policy.Reason)
	n.note(yellow, when(policy.DryRun, "dataplane.encap is none, so nothing is installed or forwarded"))
	noteEntrances(&n, &policy)
	n.note(plain, when(policy.Packets > 0, "traffic: %s", traffic(policy.Count)))
	n.note(yellow, when(policy.Uncounted, "traffic: kernel mode counts it on dataplane.interfaces, and there are none"))
	for _, class := range policy.Classes {
		n.note(plain, fmt.Sprintf("class %d: %s", class.Class, traffic(class.Count)))
	}
	for i := range policy.CandidatePaths {
		n.children = append(n.children, p.path(&policy.CandidatePaths[i]))
	}
	p.tree(n, "", "")
}

func policyState(policy *status.Policy) span {
	if policy.Up {
		return green.of(policy.State())
	}
	return red.of(policy.State())
}

// noteEntrances tells the ways in which traffic can enter a policy.
func noteEntrances(n *node, policy *status.Policy) {
	steered := &policy.Steered
	var installed []string
	for _, route := range steered.Prefixes {
		installed = append(installed, when(route.Error == "", "%s", routeName(route)))
	}
	if more := steered.Count - len(steered.Prefixes); more > 0 {
		installed = append(installed, "and "+grouped(more)+" more")
	}
	if prefixes := phrases(installed...); prefixes != "" {
		n.note(plain, "steered: "+prefixes)
	}
	for _, route := range steered.Prefixes {
		n.note(red, when(route.Error != "", "%s is not steered: %s", routeName(route), route.Error))
	}
	n.note(plain, when(len(policy.BindingSIDs) > 0, "binding SID: %s", join(policy.BindingSIDs, ", ")))
	n.note(plain, when(len(steered.Composites) > 0, "constituent of color %s", join(steered.Composites, ", ")))
	if steered.Count > 0 {
		return
	}
	switch {
	case !policy.Up && !policy.Dropping:
		n.note(yellow, "nothing is steered into it while it is down")
	case len(policy.BindingSIDs)+len(steered.Composites) > 0:
		n.note(plain, "no prefix is steered into it")
	default:
		n.note(yellow, "nothing is steered into it: add a prefix under \"steering\"")
	}
}

func pathName(path *status.Path) string { return cmp.Or(quoted(path.Name), path.ID) }

func (p *Printer) path(path *status.Path) node {
	state, reason := cyan.of("standby"), plain
	switch {
	case !path.Valid:
		state, reason = red.of("invalid"+when(path.Active, ", dropping")), red
	case path.Active:
		state = green.of("active")
	}
	n := node{title: []span{plain.of("path " + pathName(path)), gap, state, gap, plain.of(phrases(
		fmt.Sprintf("preference %d", path.Preference),
		strings.TrimSpace("from "+path.Origin+" "+path.Source),
		when(path.Dynamic, "dynamic"),
		when(path.Overridden, "as a PCE set it"),
		when(path.DropUponInvalid, "drop-upon-invalid"),
	))}}
	n.note(reason, path.Reason)
	n.note(plain, when(!path.Active && len(path.BindingSIDs) > 0, "binding SID: %s", join(path.BindingSIDs, ", ")))
	n.note(red, when(path.BindingError != "", "binding SID: %s", path.BindingError))
	if path.LSP != nil {
		p.noteLSP(&n, path.LSP)
	}
	for i := range path.SegmentLists {
		list := &path.SegmentLists[i]
		child := p.list(list)
		// The path's own reason has said this already.
		if list.Reason == "its candidate path is not active" {
			child.notes = child.notes[1:]
		}
		n.children = append(n.children, child)
	}
	return n
}

func (p *Printer) noteLSP(n *node, lsp *pcc.LSPStatus) {
	control := "not delegated"
	if lsp.DelegatedTo != "" {
		control = "delegated to " + lsp.DelegatedTo
	}
	n.note(plain, phrases(fmt.Sprintf("LSP %d %q", lsp.PLSPID, lsp.Name), when(lsp.Initiated, "PCE-initiated"), control))
	n.note(yellow, phrases(when(lsp.Orphan, "an orphan"), p.remaining("what the PCE set expires in %s", lsp.Expires)))
	if lsp.Multipath != nil {
		n.note(plain, "multipath for this LSP: "+multipath(lsp.Multipath))
	}
	n.note(plain, when(lsp.Bidirectional != "", "bidirectional: %s", lsp.Bidirectional))
	n.note(yellow, lsp.Problem)
}

var listStyles = map[string]style{"active": green, "standby": cyan, "drained": yellow, "down": red}

func (p *Printer) list(list *status.List) node {
	name, way := fmt.Sprintf("list %d", list.ID), cmp.Or(join(list.Segments, p.glyphs.arrow), "no segments")
	if list.Color != 0 {
		name, way = fmt.Sprintf("constituent %d", list.ID), fmt.Sprintf("color %d", list.Color)
	}
	if list.Class != nil {
		way += fmt.Sprintf(" for class %d", *list.Class)
	}
	n := node{title: []span{
		plain.of(when(list.Role != "forward", "%s ", list.Role) + name), gap, listStyles[list.State].of(list.State), gap,
		plain.of(when(list.Role != "reverse", "weight %d  ", list.Weight) + way),
	}}
	if list.State == "standby" {
		n.note(plain, list.Reason)
	} else {
		n.note(listStyles[list.State], list.Reason)
	}
	if list.IsActive() {
		p.noteShares(&n, list)
	}
	n.note(plain, phrases(when(len(list.Pushed) > 0, "pushes %s", join(list.Pushed, p.glyphs.arrow)), when(list.Via.IsValid(), "leaves by %s", list.Via)))
	n.note(plain, links(list))
	if list.Liveness != nil {
		noteLiveness(&n, list.Liveness)
	}
	for i := range list.Members {
		n.children = append(n.children, p.list(&list.Members[i]))
	}
	return n
}

func (p *Printer) noteShares(n *node, list *status.List) {
	share := func(name string, s style, part float64, after string) {
		n.notes = append(n.notes, []span{faint.f("%-10s", name), s.of(p.bar(part)), plain.f(" %6s  %s", percent(part), after)})
	}
	share("asked", cyan, list.Share, "")
	if list.InstalledShare == nil {
		return
	}
	share("installed", cyan, *list.InstalledShare, "")
	switch {
	case list.MeasuredShare != nil:
		share("measured", green, *list.MeasuredShare, traffic(list.Count))
	case list.Packets > 0:
		n.notes = append(n.notes, []span{faint.of("measured  "), plain.of("idle now; before, " + traffic(list.Count))})
	default:
		n.notes = append(n.notes, []span{faint.of("measured  "), plain.of("no packets counted")})
	}
}

func links(list *status.List) string {
	var words []string
	for _, opposite := range list.Opposites {
		same := phrases(when(opposite.SameNodes, "same nodes"), when(opposite.SameLinks, "same links"))
		words = append(words, fmt.Sprintf("opposite of list %d", opposite.ID)+when(same != "", " (%s)", same))
	}
	return phrases(append(words,
		when(len(list.Backups) > 0, "protected by list %s", join(list.Backups, ", ")),
		when(len(list.Protects) > 0, "protects list %s", join(list.Protects, ", ")))...)
}

func noteLiveness(n *node, stats *liveness.Stats) {
	s := yellow
	if stats.State == "up" && stats.Loss == 0 {
		s = plain
	}
	roundTrip := time.Duration(stats.RTTSeconds * float64(time.Second))
	n.notes = append(n.notes, []span{faint.of("probes    "), s.of(phrases(
		stats.State+when(stats.Mode != "", " (%s)", stats.Mode),
		when(roundTrip > 0, "round trip %.2f ms", roundTrip.Seconds()*1000),
		when(stats.Sent > 0, "loss %s", percent(stats.Loss)),
		when(stats.Lost > 0, "%s of %s lost in all", grouped(stats.Lost), grouped(stats.Sent)),
		when(stats.Failures > 0, "%s", counted(stats.Failures, "failure")),
		when(stats.State != "down", "%s", stats.Reason),
	))})
}

// briefRow is a policy in one line.
func briefRow(policy *status.Policy) []span {
	best := &policy.CandidatePaths[0]
	for i := range policy.CandidatePaths {
		if policy.CandidatePaths[i].Active {
			best = &policy.CandidatePaths[i]
		}
	}
	active, forward := 0, 0
	for i := range best.SegmentLists {
		if list := &best.SegmentLists[i]; list.IsActive() {
			active, forward = active+1, forward+1
		} else if list.Role == "forward" {
			forward++
		}
	}
	return []span{
		plain.f("%d", policy.Color), plain.f("%s", policy.Endpoint), policyState(policy), plain.of(best.Origin),
		plain.f("%d/%d", active, forward), plain.of(grouped(policy.Steered.Count)), plain.of(grouped(policy.Packets)),
		plain.of(pathName(best) + when(best.Reason != "", ": %s", best.Reason)),
	}
}
