package netlink

import (
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/dataplane/ebpf"
	"github.com/pccd/pccd/dataplane/internal/rtnl"
	"github.com/pccd/pccd/policy"
)

const (
	// maxTablesPerLink is what the ingress programs can search.
	maxTablesPerLink = 4
	attachRetryDelay = 5 * time.Second
)

func (k *Dataplane) usesSeg6() bool { return k.features.inKernel(&k.config, policy.SRv6) }

func matches(pattern string, link rtnl.Link) bool {
	matched, _ := path.Match(pattern, link.Name)
	return link.Name == pattern || matched && !link.Loopback && link.Table == 0
}

func (k *Dataplane) isIngress(link rtnl.Link) bool {
	return slices.ContainsFunc(k.config.Interfaces, func(pattern string) bool { return matches(pattern, link) })
}

// attach puts the programs on the links that need them, and only on those.
func (k *Dataplane) attach() {
	k.dirty.attachments = false
	var links []ebpf.Interface
	for _, index := range slices.Sorted(maps.Keys(k.view.Links)) {
		link := k.view.Links[index]
		wanted := ebpf.Interface{Index: index, Ingress: k.isIngress(link), Underlay: k.foundLinks.has(index) || k.underlay[index] > 0}
		wanted.Egress = k.spreading[index] > 0 || wanted.Underlay && k.usesSeg6()
		if wanted.Ingress {
			wanted.Tables = k.tablesOf(link)
		}
		if wanted.Ingress || wanted.Underlay {
			links = append(links, wanted)
		}
	}
	var repaired int
	before := k.attachments
	if k.attachments, repaired = k.programs.Attach(links); repaired > 0 {
		k.noteRepair("another program detached pccd's BPF programs")
	}
	for _, a := range k.attachments {
		if a.Error == "" {
			continue
		}
		if k.scheduleAttach(attachRetryDelay); !slices.Contains(before, a) {
			k.log.WithField("interface", a.Interface).WithField("hook", a.Hook).Warn("could not attach a program: " + a.Error)
		}
	}
	k.reportUnmatched()
	k.acceptLabels()
}

// tablesOf lists the tables that may route what arrives on a link, in the
// order of their rules. Until Sweep they include those not steered again yet.
func (k *Dataplane) tablesOf(link rtnl.Link) (tables []uint32) {
	if vrf := k.view.Links[link.Master]; vrf.Table != 0 {
		return []uint32{vrf.Table}
	}
	rules := slices.Clone(k.view.Rules)
	slices.SortStableFunc(rules, func(a, b rtnl.Rule) int { return int(a.Priority) - int(b.Priority) })
	for _, rule := range rules {
		steered := k.steering.tables[rule.Table] != nil || k.foundTables.has(rule.Table)
		if (steered || rule.Table == mainTable) && (rule.Incoming == "" || rule.Incoming == link.Name) && !slices.Contains(tables, rule.Table) {
			tables = append(tables, rule.Table)
		}
	}
	if len(tables) > maxTablesPerLink {
		tables = append(tables[:maxTablesPerLink-1], mainTable)
	}
	return tables
}

func (k *Dataplane) reportUnmatched() {
	const problem = "unmatched"
	links := slices.Collect(maps.Values(k.view.Links))
	unmatched := slices.DeleteFunc(slices.Clone(k.config.Interfaces), func(pattern string) bool {
		return slices.ContainsFunc(links, func(link rtnl.Link) bool { return matches(pattern, link) })
	})
	if len(unmatched) == 0 {
		delete(k.problems, problem)
		return
	}
	k.report(problem, "no interface matches "+strings.Join(unmatched, ", ")+" of dataplane.interfaces, which should list where steered traffic arrives")
}

// attachmentProblems describes the interfaces that lack a program.
func (k *Dataplane) attachmentProblems() (problems []string) {
	for _, a := range k.attachments {
		if a.Error != "" {
			problems = append(problems, a.Interface+" has no "+a.Hook+" program: "+a.Error)
		}
	}
	return problems
}

const noInterfaces = "dataplane.interfaces is empty: lists have no counters, and forwarded IPv4 packets that are too big once in SRv6 are dropped rather than fragmented"

const listInterfaces = "list in dataplane.interfaces where steered traffic arrives"

func lacksInterfaces(f features, config *dataplane.Config) bool {
	return len(config.Interfaces) == 0 && f.inKernel(config, policy.SRv6)
}
