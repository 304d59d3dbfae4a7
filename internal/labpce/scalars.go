package labpce

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/pcep"
)

func oneOf[T any](d *decoder, n *yaml.Node, into *T, values map[string]T) {
	words := slices.Sorted(maps.Keys(values))
	d.scalar(n, "one of "+strings.Join(words, ", "), func(text string) bool {
		i := slices.IndexFunc(words, func(word string) bool { return yamlfile.IsWord(text, word) })
		if i >= 0 {
			*into = values[words[i]]
		}
		return i >= 0
	})
}

func byName[T ~string](values ...T) map[string]T {
	m := map[string]T{}
	for _, v := range values {
		m[string(v)] = v
	}
	return m
}

func (v *Dialect) decode(d *decoder, n *yaml.Node) {
	oneOf(d, n, v, byName(RFC10066, MultipathDraft))
}

func (e *Encoding) decode(d *decoder, n *yaml.Node) {
	oneOf(d, n, e, byName(Standard, Cisco, Juniper))
}

func (r *Role) decode(d *decoder, n *yaml.Node) {
	oneOf(d, n, r, byName(Forward, Reverse, Backup))
}

type multipathFlag pcep.MultipathFlags

var multipathFlags = map[string]pcep.MultipathFlags{
	"weight": pcep.MultipathWeight, "backup": pcep.MultipathBackup, "opposite": pcep.MultipathOpposite,
	"forward_class": pcep.MultipathForwardClass, "composite": pcep.MultipathComposite,
}

func (f *multipathFlag) decode(d *decoder, n *yaml.Node) {
	oneOf(d, n, (*pcep.MultipathFlags)(f), multipathFlags)
}

type explicitNull pcep.ExplicitNull

func (e *explicitNull) decode(d *decoder, n *yaml.Node) {
	oneOf(d, n, (*pcep.ExplicitNull)(e), map[string]pcep.ExplicitNull{
		"ipv4": pcep.ExplicitNullIPv4, "ipv6": pcep.ExplicitNullIPv6, "both": pcep.ExplicitNullBoth, "none": pcep.ExplicitNullNeither,
	})
}

type setupType pcep.SetupType

func (t *setupType) decode(d *decoder, n *yaml.Node) {
	oneOf(d, n, (*pcep.SetupType)(t), map[string]pcep.SetupType{"mpls": pcep.SetupSRMPLS, "srv6": pcep.SetupSRv6})
}

type state pcep.State

func (s *state) decode(d *decoder, n *yaml.Node) {
	states := map[string]pcep.State{}
	for s := range pcep.StateGoingUp + 1 {
		states[s.String()] = s
	}
	oneOf(d, n, (*pcep.State)(s), states)
}

// Address is an IP address in a scenario.
type Address struct{ netip.Addr }

func (a *Address) decode(d *decoder, n *yaml.Node) {
	d.scalar(n, "an IP address", func(text string) bool {
		address, err := netip.ParseAddr(text)
		a.Addr = address
		return err == nil && address.Zone() == ""
	})
}

// ASN is an AS number in a scenario.
type ASN uint32

func (a *ASN) decode(d *decoder, n *yaml.Node) {
	d.scalar(n, "an AS number", func(text string) bool {
		asn, ok := yamlfile.ParseASN(text)
		*a = ASN(asn)
		return ok
	})
}

func (s *Segment) decode(d *decoder, n *yaml.Node) {
	if !yamlfile.IsMapping(n) {
		d.scalar(n, fmt.Sprintf("an SRv6 SID, a label up to %d or {index: N}", pcep.MaxLabel), s.parse)
		return
	}
	var keys struct {
		Index *uint32 `yaml:"index"`
	}
	d.fields(n, reflect.ValueOf(&keys).Elem())
	if keys.Index == nil {
		d.fail(n.Line, "index is missing")
		return
	}
	*s = Segment{Label: *keys.Index, IsIndex: true}
}

func (s *Segment) parse(text string) bool {
	if sid, err := netip.ParseAddr(text); err == nil {
		s.SID = sid
		return sid.Is6() && sid.Zone() == ""
	}
	v, err := yamlfile.ParseUint(text)
	s.Label = uint32(v)
	return err == nil && v <= pcep.MaxLabel
}

func (b *BindingSID) decode(d *decoder, n *yaml.Node) {
	d.scalar(n, "an SRv6 SID, a label, auto or none", func(text string) bool {
		*b = BindingSID{Auto: yamlfile.IsWord(text, "auto"), None: yamlfile.IsWord(text, "none")}
		if b.Auto || b.None {
			return true
		}
		return b.parse(text)
	})
}

// pause is the value of a wait step.
type pause struct {
	duration time.Duration
	stdin    bool
}

func (p *pause) decode(d *decoder, n *yaml.Node) {
	d.scalar(n, "a time such as 2s, or stdin", func(text string) bool {
		duration, err := yamlfile.ParseDuration(text, "")
		*p = pause{duration: duration, stdin: yamlfile.IsWord(text, "stdin")}
		return p.stdin || err == nil && duration >= 0
	})
}

type errorCode pcep.ErrorCode

func (c *errorCode) decode(d *decoder, n *yaml.Node) {
	d.scalar(n, "a PCErr type and value such as 19/36", func(text string) bool {
		typeText, valueText, _ := strings.Cut(text, "/")
		typ, typeErr := strconv.ParseUint(strings.TrimSpace(typeText), 10, 8)
		value, valueErr := strconv.ParseUint(strings.TrimSpace(valueText), 10, 8)
		*c = errorCode(typ<<8 | value)
		return typeErr == nil && valueErr == nil && typ != 0
	})
}

// decode takes a plain ID too.
func (o *Opposite) decode(d *decoder, n *yaml.Node) {
	if yamlfile.IsMapping(n) {
		d.fields(n, reflect.ValueOf(o).Elem())
	} else {
		d.number(n, reflect.ValueOf(&o.ID).Elem())
	}
}

type steps []step

func (s *steps) decode(d *decoder, n *yaml.Node) {
	items := n.Content
	if yamlfile.IsMapping(n) {
		items = []*yaml.Node{n}
	} else if n.Kind != yaml.SequenceNode {
		d.want(n, "a list")
		return
	}
	for _, item := range items {
		next := step{line: item.Line}
		if yamlfile.IsBlank(yamlfile.Resolve(item)) {
			d.fail(item.Line, "empty step")
		}
		d.value(yamlfile.Resolve(item), reflect.ValueOf(&next).Elem())
		*s = append(*s, next)
	}
}
