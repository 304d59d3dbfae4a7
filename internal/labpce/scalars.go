package labpce

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/pcep"
)

// badValue is a TypeError so that the decoder goes on, and lists every mistake at once.
func badValue(n *yaml.Node, want string) error {
	what := "this"
	if n.Kind == yaml.ScalarNode {
		what = strconv.Quote(n.Value)
	}
	return &yaml.TypeError{Errors: []string{fmt.Sprintf("line %d: %s is not %s", n.Line, what, want)}}
}

func oneOf[T any](n *yaml.Node, into *T, values map[string]T) error {
	v, ok := values[strings.ToLower(n.Value)]
	if !ok {
		return badValue(n, "one of "+strings.Join(slices.Sorted(maps.Keys(values)), ", "))
	}
	*into = v
	return nil
}

func byName[T ~string](values ...T) map[string]T {
	m := map[string]T{}
	for _, v := range values {
		m[string(v)] = v
	}
	return m
}

func (d *Dialect) UnmarshalYAML(n *yaml.Node) error {
	return oneOf(n, d, byName(RFC10066, MultipathDraft))
}

func (e *Encoding) UnmarshalYAML(n *yaml.Node) error {
	return oneOf(n, e, byName(Standard, Cisco, Juniper))
}

func (r *Role) UnmarshalYAML(n *yaml.Node) error {
	return oneOf(n, r, byName(Forward, Reverse, Backup))
}

type multipathFlag pcep.MultipathFlags

var multipathFlags = map[string]pcep.MultipathFlags{
	"weight": pcep.MultipathWeight, "backup": pcep.MultipathBackup, "opposite": pcep.MultipathOpposite,
	"forward_class": pcep.MultipathForwardClass, "composite": pcep.MultipathComposite,
}

func (f *multipathFlag) UnmarshalYAML(n *yaml.Node) error {
	return oneOf(n, (*pcep.MultipathFlags)(f), multipathFlags)
}

type explicitNull pcep.ExplicitNull

func (e *explicitNull) UnmarshalYAML(n *yaml.Node) error {
	return oneOf(n, (*pcep.ExplicitNull)(e), map[string]pcep.ExplicitNull{
		"ipv4": pcep.ExplicitNullIPv4, "ipv6": pcep.ExplicitNullIPv6, "both": pcep.ExplicitNullBoth, "none": pcep.ExplicitNullNeither,
	})
}

type setupType pcep.SetupType

func (t *setupType) UnmarshalYAML(n *yaml.Node) error {
	return oneOf(n, (*pcep.SetupType)(t), map[string]pcep.SetupType{"mpls": pcep.SetupSRMPLS, "srv6": pcep.SetupSRv6})
}

type state pcep.State

func (s *state) UnmarshalYAML(n *yaml.Node) error {
	states := map[string]pcep.State{}
	for s := range pcep.StateGoingUp + 1 {
		states[s.String()] = s
	}
	return oneOf(n, (*pcep.State)(s), states)
}

// Address is an IP address whose YAML errors name the line.
type Address struct{ netip.Addr }

func (a *Address) UnmarshalYAML(n *yaml.Node) (err error) {
	if a.Addr, err = netip.ParseAddr(n.Value); err != nil || a.Zone() != "" {
		return badValue(n, "an IP address")
	}
	return nil
}

func (s *Segment) UnmarshalYAML(n *yaml.Node) error {
	if s.IsIndex = n.Kind == yaml.MappingNode && len(n.Content) == 2 && n.Content[0].Value == "index"; s.IsIndex {
		return n.Content[1].Decode(&s.Label)
	}
	if !s.parse(n.Value) {
		return badValue(n, fmt.Sprintf("an SRv6 SID, a label up to %d or {index: N}", pcep.MaxLabel))
	}
	return nil
}

func (s *Segment) parse(text string) bool {
	if sid, err := netip.ParseAddr(text); err == nil {
		s.SID = sid
		return sid.Is6() && sid.Zone() == ""
	}
	v, err := strconv.ParseUint(text, 10, 32)
	s.Label = uint32(v)
	return err == nil && v <= pcep.MaxLabel
}

func (b *BindingSID) UnmarshalYAML(n *yaml.Node) error {
	b.Auto, b.None = strings.EqualFold(n.Value, "auto"), strings.EqualFold(n.Value, "none")
	if !b.Auto && !b.None && !b.parse(n.Value) {
		return badValue(n, "an SRv6 SID, a label, auto or none")
	}
	return nil
}

// pause is the value of a wait step.
type pause struct {
	duration time.Duration
	stdin    bool
}

func (p *pause) UnmarshalYAML(n *yaml.Node) (err error) {
	if p.stdin = strings.EqualFold(n.Value, "stdin"); p.stdin {
		return nil
	}
	if p.duration, err = time.ParseDuration(n.Value); err != nil || p.duration < 0 {
		return badValue(n, "a time such as 2s, or stdin")
	}
	return nil
}

type errorCode pcep.ErrorCode

func (c *errorCode) UnmarshalYAML(n *yaml.Node) error {
	typeText, valueText, _ := strings.Cut(n.Value, "/")
	typ, typeErr := strconv.ParseUint(typeText, 10, 8)
	value, valueErr := strconv.ParseUint(valueText, 10, 8)
	if typeErr != nil || valueErr != nil || typ == 0 {
		return badValue(n, "a PCErr type and value such as 19/36")
	}
	*c = errorCode(typ<<8 | value)
	return nil
}

// UnmarshalYAML takes a plain ID too. This form of the method keeps the decoder strict.
func (o *Opposite) UnmarshalYAML(unmarshal func(any) error) error {
	if unmarshal(&o.ID) == nil {
		return nil
	}
	type fields Opposite
	return unmarshal((*fields)(o))
}
