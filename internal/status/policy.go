package status

import (
	"net/netip"

	"github.com/pccd/pccd/internal/liveness"
	"github.com/pccd/pccd/pcc"
	"github.com/pccd/pccd/policy"
)

// Policy is one SR Policy, with the reason for all of it that is not in use.
type Policy struct {
	Key
	Name string `json:"name,omitempty"`
	Up   bool   `json:"up"`
	Why
	// Dropping is set while drop-upon-invalid is in force.
	Dropping bool `json:"dropping"`
	// DryRun is set when dataplane.encap is none.
	DryRun bool `json:"dry_run,omitempty"`
	// Uncounted is set when packets may be passing that no program sees.
	Uncounted   bool             `json:"uncounted,omitempty"`
	BindingSIDs []policy.Segment `json:"binding_sids"`
	Steered     Steered          `json:"steered"`
	Count
	Classes []Class `json:"classes,omitempty"`
	// CandidatePaths are in order of rank, the best first.
	CandidatePaths []Path `json:"candidate_paths"`
}

// Key names a policy.
type Key struct {
	Color    uint32     `json:"color"`
	Endpoint netip.Addr `json:"endpoint"`
}

// Count is traffic, measured before encapsulation.
type Count struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

func (c *Count) add(other Count) {
	c.Packets += other.Packets
	c.Bytes += other.Bytes
}

// Class is the traffic of one forwarding class of a per-flow policy.
type Class struct {
	Class uint8 `json:"class"`
	Count
}

// Steered is what leads traffic into a policy, besides its binding SIDs.
type Steered struct {
	// Count is the number of prefixes, and Prefixes some of them.
	Count    int     `json:"count"`
	Prefixes []Route `json:"prefixes"`
	// Composites are the colours of the policies that name this one.
	Composites []uint32 `json:"composites,omitempty"`
}

// Route is a prefix in a routing table.
type Route struct {
	Prefix netip.Prefix `json:"prefix"`
	Table  uint32       `json:"table,omitempty"`
	VRF    string       `json:"vrf,omitempty"`
	// Error is why the route is not in the kernel.
	Error string `json:"error,omitempty"`
}

// Path is a candidate path.
type Path struct {
	Name string `json:"name"`
	// ID is origin/asn/address/discriminator, which RFC 9256 makes unique.
	ID         string `json:"id"`
	Origin     string `json:"origin"`
	Source     string `json:"source,omitempty"`
	Preference uint32 `json:"preference"`
	Valid      bool   `json:"valid"`
	Active     bool   `json:"active"`
	Why
	// Overridden is set while a PCE's version lies over a configured path.
	Overridden      bool             `json:"overridden,omitempty"`
	Dynamic         bool             `json:"dynamic,omitempty"`
	DropUponInvalid bool             `json:"drop_upon_invalid,omitempty"`
	BindingSIDs     []policy.Segment `json:"binding_sids,omitempty"`
	BindingError    string           `json:"binding_error,omitempty"`
	LSP             *pcc.LSPStatus   `json:"lsp,omitempty"`
	SegmentLists    []List           `json:"segment_lists"`
}

// List is a segment list or, with Color, a constituent of a composite.
type List struct {
	ID uint32 `json:"id"`
	// Key tells apart lists that share an ID. It lasts as the counters do.
	Key    string `json:"key"`
	Weight uint32 `json:"weight"`
	Role   string `json:"role"`
	State  string `json:"state"`
	Why
	Segments []policy.Segment `json:"segments"`
	// Pushed are the segments on the wire, if the headend's own SIDs make them
	// differ. Via is the adjacency SID among those, by which the list leaves.
	Pushed []policy.Segment `json:"pushed_segments,omitempty"`
	Via    policy.Segment   `json:"via,omitzero"`
	// The shares are parts of the class's traffic, 0 to 1: what the weights
	// ask, what the dataplane could hold, and what it counted in packets. The
	// last two are nil while there is nothing to tell.
	Share          float64  `json:"share"`
	InstalledShare *float64 `json:"installed_share,omitempty"`
	MeasuredShare  *float64 `json:"measured_share,omitempty"`
	Count
	Opposites []Opposite `json:"opposites,omitempty"`
	// Backups are the IDs of the lists that protect this one, and Protects
	// those that this one protects.
	Backups  []uint32        `json:"backups,omitempty"`
	Protects []uint32        `json:"protects,omitempty"`
	Liveness *liveness.Stats `json:"liveness,omitempty"`

	Color uint32 `json:"color,omitempty"`
	Class *uint8 `json:"class,omitempty"`
	// Members are the constituent's lists, with what they carry of the
	// composite's traffic.
	Members []List `json:"members,omitempty"`
}

// Opposite links a list to one in the other direction.
type Opposite struct {
	ID        uint32 `json:"id"`
	SameNodes bool   `json:"same_nodes"`
	SameLinks bool   `json:"same_links"`
}

// Measure sets the measured shares from the packets counted since earlier, a
// previous snapshot of the same policy. With nil, every packet counts.
func (p *Policy) Measure(earlier *Policy) {
	before := map[string]uint64{}
	if earlier != nil {
		earlier.eachActive(func(list *List, _ uint8, _ bool) { before[list.Key] = list.Packets })
	}
	growth := func(list *List) uint64 {
		if list.Packets < before[list.Key] {
			return list.Packets // The counter started again.
		}
		return list.Packets - before[list.Key]
	}
	totals := map[uint8]uint64{}
	p.eachActive(func(list *List, class uint8, member bool) {
		if !member {
			totals[class] += growth(list)
		}
	})
	p.eachActive(func(list *List, class uint8, _ bool) {
		list.MeasuredShare = nil
		if totals[class] > 0 {
			list.MeasuredShare = new(min(1, float64(growth(list))/float64(totals[class])))
		}
	})
}

func (p *Policy) eachActive(visit func(list *List, class uint8, member bool)) {
	for _, path := range p.CandidatePaths {
		for i := range path.SegmentLists {
			list := &path.SegmentLists[i]
			if !list.IsActive() {
				continue
			}
			visit(list, list.ForwardingClass(), false)
			for j := range list.Members {
				visit(&list.Members[j], list.ForwardingClass(), true)
			}
		}
	}
}

// IsActive reports whether the list carries traffic.
func (l *List) IsActive() bool { return l.State == policy.ListActive.String() }

// ForwardingClass is 0 unless the list is a constituent of a per-flow path.
func (l *List) ForwardingClass() uint8 {
	if l.Class == nil {
		return 0
	}
	return *l.Class
}

// State is "up", "dropping" or "down".
func (p *Policy) State() string {
	switch {
	case p.Up:
		return "up"
	case p.Dropping:
		return "dropping"
	}
	return "down"
}
