// Package attach decides which links need which BPF programs, and has them
// attached. It owns the list of attachments and the problems of dataplane.interfaces.
package attach

import (
	"path"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/features"
	"github.com/pccd/pccd/dataplane/internal/network"
	"github.com/pccd/pccd/dataplane/internal/problem"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

// maxTablesPerLink is what the ingress programs can search.
const maxTablesPerLink = 4

// The words for [LacksInterfaces].
const (
	NoInterfaces   = "dataplane.interfaces is empty: lists have no counters, and forwarded IPv4 packets that are too big once in SRv6 are dropped rather than fragmented"
	ListInterfaces = "list in dataplane.interfaces where steered traffic arrives"
)

// LacksInterfaces reports whether seg6 is to work without the tc program's help.
func LacksInterfaces(encap features.Encap) bool { return !encap.Ingress && encap.InKernel(policy.SRv6) }

// Network is what others have put in the kernel.
type Network interface {
	Link(index int) rtnl.Link
	Links() []rtnl.Link
	Rules() []rtnl.Rule
}

// Programs attaches the programs to some links, and detaches them from others.
type Programs interface {
	Attach(links []ebpf.Interface) (attachments []dataplane.Attachment, repaired int)
	// EgressAddsQdisc reports whether a link needs a new qdisc for an egress program.
	EgressAddsQdisc(link int) bool
	// HasDrifted looks for the changes of attachments that send no notification.
	HasDrifted() bool
}

// Needs is what the other parts need of links.
type Needs struct {
	// Underlay leads to first SIDs.
	Underlay []int
	// Labelled are the links of kernel MPLS nexthops.
	Labelled []int
	// Tables have steered prefixes.
	Tables []uint32
}

// Outcome is what Attach did.
type Outcome struct {
	// Ingress names the links where steered traffic arrives.
	Ingress []string
	// Repaired is set if another program had detached one of pccd's, and Failed
	// if one could not be attached.
	Repaired, Failed bool
}

// Attacher keeps the programs on their links.
type Attacher struct {
	view     Network
	programs Programs
	problems *problem.List
	log      logrus.FieldLogger

	patterns []string
	encap    features.Encap
	// adopted is what an earlier process needed, and counts until Sweep.
	adopted Needs
	// inherited are the links that have carried its traffic ever since.
	inherited   []int
	attachments []dataplane.Attachment
	stale       bool
}

// New returns an attacher that also serves what an earlier process left.
func New(view Network, programs Programs, adopted Needs, problems *problem.List, log logrus.FieldLogger) *Attacher {
	return &Attacher{view: view, programs: programs, adopted: adopted, inherited: slices.Clone(adopted.Underlay), problems: problems, log: log}
}

// Configure sets the names, or shell patterns, of where steered traffic arrives.
func (a *Attacher) Configure(patterns []string) {
	a.patterns = patterns
	a.stale = true
}

// SetEncap says what encapsulates.
func (a *Attacher) SetEncap(encap features.Encap) {
	a.encap = encap
	a.stale = true
}

// Sweep forgets what an earlier process needed.
func (a *Attacher) Sweep() {
	a.adopted = Needs{}
	a.stale = true
}

// Notice looks for links that came, went, or changed in what the programs know of
// them, for new rules, and now and then for programs that went unannounced.
func (a *Attacher) Notice(changes network.Changes) {
	if changes.Rules || changes.Tick && a.programs.HasDrifted() {
		a.stale = true
	}
	for _, c := range changes.Links {
		if c.Deleted || c.Old.Name != c.New.Name || c.Old.AltNames != c.New.AltNames || c.Old.Master != c.New.Master || c.Old.Address != c.New.Address {
			a.stale = true
		}
		if c.Deleted || c.WentDown() {
			a.inherited = slices.DeleteFunc(a.inherited, func(link int) bool { return link == c.New.Index })
		}
	}
}

// Invalidate records that the needs or the attachments may have changed.
func (a *Attacher) Invalidate() { a.stale = true }

// IsStale reports whether Attach is due.
func (a *Attacher) IsStale() bool { return a.stale }

// Attach puts the programs on the links that need them, and only on those.
func (a *Attacher) Attach(needs Needs) (outcome Outcome) {
	a.stale = false
	links := a.view.Links()
	underlay := slices.Concat(needs.Underlay, a.adopted.Underlay)
	tables := slices.Concat(needs.Tables, a.adopted.Tables, []uint32{rtnl.MainTable})
	var wanted []ebpf.Interface
	for _, link := range links {
		w := ebpf.Interface{Index: link.Index, Ingress: a.isIngress(link), Underlay: slices.Contains(underlay, link.Index)}
		w.Egress = w.Underlay && a.encap.MayUseSeg6()
		if !w.Egress && slices.Contains(needs.Labelled, link.Index) {
			// A new qdisc drops packets for a moment, and an upgrade must lose none.
			w.Egress = !slices.Contains(a.inherited, link.Index) || !a.programs.EgressAddsQdisc(link.Index)
		}
		if w.Ingress {
			w.Tables = a.tablesOf(link, tables)
			outcome.Ingress = append(outcome.Ingress, link.Name)
		}
		if w.Ingress || w.Underlay || w.Egress {
			wanted = append(wanted, w)
		}
	}
	attachments, repaired := a.programs.Attach(wanted)
	outcome.Repaired = repaired > 0
	for _, attachment := range attachments {
		outcome.Failed = outcome.Failed || attachment.Error != ""
		if attachment.Error != "" && !slices.Contains(a.attachments, attachment) {
			a.log.WithFields(logrus.Fields{"interface": attachment.Interface, "hook": attachment.Hook}).Warn("could not attach a program: " + attachment.Error)
		}
	}
	a.attachments = attachments
	a.checkPatterns(links)
	return outcome
}

func matches(pattern string, link rtnl.Link) bool {
	return !link.IsTunnelDevice() && slices.ContainsFunc(link.Names(), func(name string) bool {
		matched, _ := path.Match(pattern, name)
		return name == pattern || matched && !link.Loopback && link.Table == 0
	})
}

func (a *Attacher) isIngress(link rtnl.Link) bool {
	return slices.ContainsFunc(a.patterns, func(pattern string) bool { return matches(pattern, link) })
}

// tablesOf lists those of the steered tables that may route what arrives on a
// link, in the order of their rules.
func (a *Attacher) tablesOf(link rtnl.Link, steered []uint32) (tables []uint32) {
	if vrf := a.view.Link(link.Master); vrf.Table != 0 {
		return []uint32{vrf.Table}
	}
	for _, rule := range a.view.Rules() {
		if slices.Contains(steered, rule.Table) && (rule.Incoming == "" || link.HasName(rule.Incoming)) && !slices.Contains(tables, rule.Table) {
			tables = append(tables, rule.Table)
		}
	}
	if len(tables) > maxTablesPerLink {
		tables = append(tables[:maxTablesPerLink-1], rtnl.MainTable)
	}
	return tables
}

func (a *Attacher) checkPatterns(links []rtnl.Link) {
	if key := (problem.Key{Code: problem.NoInterfaces}); LacksInterfaces(a.encap) {
		a.problems.Raise(key, NoInterfaces+"; "+ListInterfaces)
	} else {
		a.problems.Clear(key)
	}
	unmatched := slices.DeleteFunc(slices.Clone(a.patterns), func(pattern string) bool {
		return slices.ContainsFunc(links, func(link rtnl.Link) bool { return matches(pattern, link) })
	})
	if key := (problem.Key{Code: problem.UnmatchedInterface}); len(unmatched) > 0 {
		a.problems.Raise(key, "no interface matches "+strings.Join(unmatched, ", ")+" of dataplane.interfaces, which should list where steered traffic arrives")
	} else {
		a.problems.Clear(key)
	}
}

// Attachments returns the programs on links, and those that are missing.
func (a *Attacher) Attachments() []dataplane.Attachment { return slices.Clone(a.attachments) }

// Problems describes the interfaces that lack a program.
func (a *Attacher) Problems() (problems []string) {
	for _, attachment := range a.attachments {
		if attachment.Error != "" {
			problems = append(problems, attachment.Interface+" has no "+attachment.Hook+" program: "+attachment.Error)
		}
	}
	return problems
}
