// Package problem owns the dataplane's standing problems: faults that last
// until their cause goes. Each is logged when it arises or its words change.
package problem

import (
	"maps"
	"slices"

	"github.com/sirupsen/logrus"
)

// Code names a kind of problem. Its words may change between releases; codes do not.
type Code string

// The kinds of problem.
const (
	Audit              Code = "audit"
	NoInterfaces       Code = "no_interfaces"
	UnmatchedInterface Code = "unmatched_interface"
	OversizeGroup      Code = "oversize_group"
	Relay              Code = "icmp_relay"
	Rule               Code = "rule"
	RuleOrder          Code = "rule_order"
	TunnelDevice       Code = "tunnel_device"
	FirewallUnread     Code = "firewall_unread"
	FirewallBypassed   Code = "firewall_bypassed"
	Flowtable          Code = "flowtable"
	OuterFragments     Code = "outer_fragments"
	OutputRule         Code = "output_rule"
	Reentry            Code = "reentry"
	ReversePath        Code = "rp_filter"
	ReversePathRule    Code = "rp_filter_rule"
	XDPIdle            Code = "xdp_idle"
	Sysctl             Code = "sysctl"
	TunnelSource       Code = "tunnel_source"
)

// Key identifies a problem. Subject tells apart those of one kind, and may be empty.
type Key struct {
	Code    Code
	Subject string
}

// List holds the problems that stand.
type List struct {
	log   logrus.FieldLogger
	texts map[Key]string
}

// NewList returns an empty list.
func NewList(log logrus.FieldLogger) *List { return &List{log: log, texts: map[Key]string{}} }

// Raise records a problem.
func (l *List) Raise(key Key, text string) {
	if l.texts[key] == text {
		return
	}
	l.texts[key] = text
	l.log.WithField("problem", string(key.Code)).Warn(text)
}

// Set is Raise, or for an empty text Clear.
func (l *List) Set(key Key, text string) {
	if text == "" {
		l.Clear(key)
	} else {
		l.Raise(key, text)
	}
}

// Clear records that a problem does not stand.
func (l *List) Clear(key Key) { delete(l.texts, key) }

// Texts returns the words of each problem, sorted.
func (l *List) Texts() []string { return slices.Sorted(maps.Values(l.texts)) }
