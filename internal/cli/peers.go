package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/pcc"
)

// Peers prints the PCEs.
func (p *Printer) Peers(peers []pcc.PeerStatus) {
	for i := range peers {
		if i > 0 {
			p.line()
		}
		p.peer(&peers[i])
	}
}

func (p *Printer) peer(peer *pcc.PeerStatus) {
	up, state := peer.State == pcc.PeerUp, red
	if up {
		state = green
	}
	name := peer.Address.String()
	if peer.Name != "" && peer.Name != name && peer.Name != peer.Address.Addr().String() {
		name = peer.Name + " at " + name
	}
	p.line(bold.of("PCE "+name), gap, state.of(string(peer.State)), plain.of(p.elapsed(" for %s", peer.Since)),
		plain.of(when(up && peer.Synchronized, ", synchronized")), yellow.of(when(up && !peer.Synchronized, ", synchronizing")),
		yellow.of(when(peer.Overloaded, ", overloaded")))

	var f fields
	f.add("why", red.of(peer.Reason))
	f.add("session", plain.of(phrases(
		when(peer.Local.IsValid(), "from %s", peer.Local), when(peer.Security != "", "security %s", peer.Security),
		fmt.Sprintf("precedence %d", peer.Precedence), counted(peer.Sessions, "session")+" so far")))
	f.add("timers", plain.of(phrases(
		p.elapsed("last heard %s ago", peer.LastReceived), p.remaining("next attempt in %s", peer.NextAttempt),
		p.remaining("redelegation in %s", peer.RedelegationDeadline), p.remaining("its paths expire in %s", peer.StateDeadline))))
	f.addLines("we offer", plain, capabilities(&peer.Ours))
	if peer.Theirs != nil {
		f.addLines("it offers", plain, capabilities(peer.Theirs))
		f.add("note", yellow.of(when(peer.Ours.Multipath != nil && peer.Theirs.Multipath == nil,
			"without multipath it sends, and is told of, one list for each path")))
	}
	f.add("LSPs", plain.f("%s delegated, %s of them PCE-initiated", grouped(peer.Delegated), grouped(peer.Initiated)))
	f.add("sent", plain.of(tally(peer.Sent)))
	f.add("received", plain.of(tally(peer.Received)))
	f.add("refused", yellow.of(when(peer.Refused > 0, "%s", counted(peer.Refused, "request"))))
	f.addLines("unanswered", yellow, p.unanswered(peer))
	f.addLines("errors", yellow, p.peerErrors(peer.Errors))
	p.table("  ", f)
}

func capabilities(side *pcc.Capabilities) []string {
	lines := []string{
		cmp.Or(strings.Join(side.Features, " "), "no capabilities"),
		"multipath: " + multipath(side.Multipath),
	}
	return append(lines, phrases(
		fmt.Sprintf("keepalive %ds, dead timer %ds", side.Keepalive, side.DeadTimer),
		when(side.MaxLabels > 0, "%d labels", side.MaxLabels), when(side.MaxSIDs > 0, "%d SIDs", side.MaxSIDs),
		when(side.SpeakerID != "", "speaker %q", side.SpeakerID)))
}

func multipath(capability *pcc.MultipathCapability) string {
	if capability == nil {
		return "no"
	}
	paths := "any number of paths"
	if capability.MaxPaths > 0 {
		paths = counted(capability.MaxPaths, "path")
	}
	return phrases(paths, strings.Join(capability.Flags, " "))
}

func (p *Printer) unanswered(peer *pcc.PeerStatus) (lines []string) {
	for _, request := range peer.Requests {
		lines = append(lines, phrases(fmt.Sprintf("request %d for %q", request.ID, request.LSP),
			p.elapsed("waiting %s", request.Since), counted(request.Attempts, "attempt")))
	}
	more := peer.Unanswered - len(peer.Requests)
	return append(lines, when(more > 0, "and %d more", more))
}

// peerErrors lists the newest first, and folds repeats.
func (p *Printer) peerErrors(errors []pcc.PeerError) (lines []string) {
	repeats, previous := 0, ""
	for _, e := range slices.Backward(errors) {
		text := when(e.Type != 0, "%s PCErr %d/%d%s: ", e.Direction, e.Type, e.Value, when(e.SRPID != 0, " for SRP-ID %d", e.SRPID)) + e.Reason
		if text == previous {
			repeats++
			last := &lines[len(lines)-1]
			*last = strings.TrimSuffix(*last, fmt.Sprintf(" (%d times)", repeats-1)) + fmt.Sprintf(" (%d times)", repeats)
			continue
		}
		repeats, previous = 1, text
		lines = append(lines, p.elapsed("%s ago: ", e.Time)+text)
	}
	return lines
}

// Neighbors prints the BGP neighbours.
func (p *Printer) Neighbors(neighbors []bgp.NeighborStatus) {
	for i := range neighbors {
		if i > 0 {
			p.line()
		}
		p.neighbor(&neighbors[i])
	}
}

func (p *Printer) neighbor(n *bgp.NeighborStatus) {
	state, lastError := red, red
	if n.Up {
		state, lastError = green, plain
	}
	p.line(bold.f("BGP neighbor %s AS %d", n.Address, n.ASN), gap, state.of(n.State), plain.of(p.elapsed(" for %s", n.Since)))
	var f fields
	f.add("last error", lastError.of(when(n.LastError != "", "%s%s", p.elapsed("%s ago: ", n.LastErrorAt), n.LastError)))
	f.add("session", plain.of(phrases(
		when(n.Passive, "passive"), when(!n.Passive, "port %d", n.Port), when(n.MD5, "tcp-md5"),
		when(n.RouterID.IsValid(), "router ID %s, hold time %ds", n.RouterID, n.HoldSeconds),
		when(n.GracefulRestart, "graceful restart %ds", n.RestartSeconds), counted(n.Counters.Sessions, "session")+" so far")))
	f.add("messages", plain.f("%s sent, %s received, %s, %s refused", grouped(n.Counters.MessagesSent),
		grouped(n.Counters.MessagesReceived), counted(n.Counters.Updates, "update"), grouped(n.Counters.Refused)))
	for _, family := range n.Families {
		s := plain
		if family.Disabled != "" || family.Stale > 0 {
			s = yellow
		}
		f.add(family.Name, s.of(p.family(family, n.Up)))
	}
	f.addLines("refused", red, p.findings(n.Refused))
	f.addLines("warnings", yellow, p.findings(n.Warnings))
	p.table("  ", f)
}

func (p *Printer) family(family bgp.FamilyStatus, up bool) string {
	if !family.Negotiated && family.Routes == 0 {
		return when(up, "not negotiated")
	}
	return phrases(
		fmt.Sprintf("%s (limit %s), %s best", counted(family.Routes, "route"), grouped(family.Limit), grouped(family.Best)),
		when(family.Stale > 0, "%s stale%s", grouped(family.Stale), p.remaining(" for %s more", family.StaleUntil)),
		when(up && !family.EndOfRIB, "no End-of-RIB yet"), when(family.Disabled != "", "disabled: %s", family.Disabled))
}

func (p *Printer) findings(findings []bgp.Finding) (lines []string) {
	for _, finding := range findings {
		lines = append(lines, p.elapsed("%s ago: ", finding.Time)+phrases(finding.Route, finding.Action), "  "+finding.Reason)
	}
	return lines
}
