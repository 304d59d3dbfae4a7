package config

import (
	"hash/fnv"
	"math"
	"strings"

	"github.com/pccd/pccd/internal/reason"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/policy"
)

func policyKey(s *section) policy.Key {
	return policy.Key{Color: s.need("color").uint32(1, 0), Endpoint: s.need("endpoint").address()}
}

func isComplete(key policy.Key) bool { return key.Color != 0 && key.Endpoint.IsValid() }

func (l *loader) policies(v value) {
	seen := firstLines[policy.Key]{}
	for s := range l.policySections(v) {
		key, name := policyKey(s), s.get("name").name()
		if isComplete(key) {
			seen.claim(key, s.value, "color and endpoint")
		}
		paths := s.need("candidate_paths")
		if paths.count() > policy.MaxPathsPerPolicy {
			paths.fail("has more than %d candidate paths", policy.MaxPathsPerPolicy)
			continue
		}
		siblings := len(l.config.Paths)
		for p := range paths.sections() {
			path := l.candidatePath(p, key)
			path.PolicyName = name
			checkIdentity(p, path, l.config.Paths[siblings:])
			l.config.Paths = append(l.config.Paths, path)
			l.used.Lists += len(path.Lists)
		}
	}
	l.used.Policies, l.used.Paths = len(seen), len(l.config.Paths)
}

// defaultDiscriminator depends on the path alone, so that editing its
// neighbors does not change its identity. PCEs and the store remember it.
func defaultDiscriminator(path *policy.CandidatePath) uint32 {
	if path.Name == "" {
		return path.Preference
	}
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(path.Name))
	return hash.Sum32()
}

func checkIdentity(s *section, path *policy.CandidatePath, siblings []*policy.CandidatePath) {
	for _, other := range siblings {
		switch {
		case path.Name != "" && path.Name == other.Name:
			s.fail("another candidate path of this policy is named %s", yamlfile.Quote(path.Name))
		case path.Ref == other.Ref:
			s.fail("cannot be told from another candidate path of this policy; give each its own name or discriminator")
		}
	}
}

func (l *loader) candidatePath(s *section, key policy.Key) *policy.CandidatePath {
	path := &policy.CandidatePath{
		Ref:                  policy.Ref{Policy: key, Origin: policy.OriginConfig},
		Name:                 s.get("name").name(),
		Preference:           s.get("preference").uint32(0, policy.DefaultPreference),
		Priority:             number[uint8](s.get("priority"), 0, math.MaxUint8, policy.DefaultPriority),
		DropUponInvalid:      s.get("drop_upon_invalid").boolean(false),
		SpecifiedBindingOnly: s.get("specified_binding_sid_only").boolean(false),
		ENLP:                 policy.ENLP(position(s.get("explicit_null"), 0, "default", "ipv4", "ipv6", "both", "none")),
	}
	path.Discriminator = s.get("discriminator").uint32(0, defaultDiscriminator(path))
	if s.get("shutdown").boolean(false) {
		path.Fault = "shut down in the configuration"
		path.FaultCode = reason.Shutdown
	}

	lists, constituents, dynamic := s.get("segment_lists"), s.get("constituents"), s.get("dynamic")
	explicit := lists.present() || constituents.present()
	switch {
	case lists.present() && constituents.present(), dynamic.present() && explicit:
		s.fail("takes only one of segment_lists, constituents and dynamic")
	case dynamic.present(), dynamic.blank != nil && !explicit:
		path.Dynamic = l.constraints(dynamic, key)
	case constituents.count() > 0:
		path.Lists = l.constituents(constituents, key)
	default:
		path.Lists = l.segmentLists(s.need("segment_lists"), path.Policy)
	}
	delegate := s.get("delegate")
	path.Delegate = delegate.boolean(false)
	if (path.Delegate || path.Dynamic != nil) && !l.hasPCE {
		s.fail("a delegated or dynamic path needs a PCE under pces")
	}
	path.Bindings = l.bindings(s.get("binding_sid"), path)
	if path.SpecifiedBindingOnly && (len(path.Bindings) == 0 || !path.Bindings[0].SID.IsValid()) {
		s.fail("specified_binding_sid_only needs a label or SID in binding_sid")
	}
	return path
}

// planeOf is the plane of a path's own segments, or 0 when it has none.
func planeOf(path *policy.CandidatePath) policy.Plane {
	if path.Dynamic != nil {
		return path.Dynamic.Plane
	}
	for i := range path.Lists {
		if segments := path.Lists[i].Segments; len(segments) > 0 {
			return segments[0].Plane()
		}
	}
	return 0
}

// bindings reads labels, SIDs, and the words that ask for one to be allocated.
func (l *loader) bindings(v value, path *policy.CandidatePath) (bindings []policy.Binding) {
	for item := range v.items() {
		var binding policy.Binding
		switch strings.ToLower(strings.TrimSpace(item.node.Value)) {
		case "auto":
			binding.Plane = planeOf(path)
			if path.IsComposite() {
				item.fail("a composite path has no plane of its own; write auto-mpls or auto-srv6")
			}
		case "auto-mpls", "auto_mpls":
			binding.Plane = policy.MPLS
		case "auto-srv6", "auto_srv6":
			binding.Plane = policy.SRv6
		default:
			binding.SID = item.sid()
			binding.Plane = binding.SID.Plane()
		}
		l.checkBinding(item, binding, path.Policy)
		bindings = append(bindings, binding)
	}
	return bindings
}

func (l *loader) checkBinding(v value, binding policy.Binding, owner policy.Key) {
	options, specified := &l.config.RIB, binding.SID.IsValid()
	switch {
	case !specified && binding.Plane == policy.MPLS && options.BindingLabels == policy.LabelRange{}:
		v.fail("allocating a label needs binding_sids.mpls")
	case !specified && binding.Plane == policy.SRv6 && !options.BindingSIDs.IsValid():
		v.fail("allocating a SID needs binding_sids.srv6")
	case specified && binding.Plane == policy.MPLS && binding.SID.Label() < policy.FirstUnreservedLabel:
		v.fail("labels below %d are reserved", policy.FirstUnreservedLabel)
	case specified:
		if other, taken := l.bindingOwners[binding.SID]; taken && other != owner {
			v.fail("%s is already the binding SID of %s", binding.SID, other)
		}
		l.bindingOwners[binding.SID] = owner
	}
}

// metricTypes are those of RFC 5440, 8233 and 8664.
var metricTypes = map[string]uint8{
	"igp": 1, "te": 2, "hops": 3, "sid-depth": 11, "delay": 12, "delay-variation": 13, "loss": 14,
}

func metricType(v value) uint8 {
	if v.present() && parses(yamlfile.ParseUint(v.node.Value)) {
		return number[uint8](v, 1, math.MaxUint8, 0)
	}
	return metricTypes[choice(v, "", "igp", "te", "hops", "sid-depth", "delay", "delay-variation", "loss")]
}

func (l *loader) constraints(v value, key policy.Key) *policy.Constraints {
	s := v.section()
	defer s.close()
	constraints := &policy.Constraints{
		Plane:     policy.MPLS,
		Bandwidth: s.get("bandwidth").bandwidth(),
		MaxPaths:  number[uint16](s.get("max_paths"), 1, math.MaxUint16, 0),
		Reverse:   s.get("reverse").boolean(false),
	}
	usual := "mpls"
	if key.Endpoint.Is6() {
		usual = "srv6"
	}
	if choice(s.get("plane"), usual, "mpls", "srv6") == "srv6" {
		constraints.Plane = policy.SRv6
		l.needIPv6(v)
	}
	if objective := metricType(s.get("minimize")); objective != 0 {
		constraints.Metrics = append(constraints.Metrics, policy.Metric{Type: objective})
	}
	seen := firstLines[uint8]{}
	for bound := range s.get("bounds").sections() {
		metric := policy.Metric{Type: metricType(bound.need("metric")), Bound: true, Value: bound.need("max").quantity()}
		if metric.Type != 0 {
			seen.claim(metric.Type, bound.value, "metric")
			constraints.Metrics = append(constraints.Metrics, metric)
		}
	}
	return constraints
}
