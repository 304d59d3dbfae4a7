package pcc

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pccd/pccd/policy"
)

// faults collects the rules that settings break.
type faults struct {
	prefix string
	list   []error
}

func (f *faults) require(holds bool, rule string) {
	if !holds {
		f.list = append(f.list, fmt.Errorf("%s%s", f.prefix, rule))
	}
}

func (c *Config) check() error {
	f := faults{prefix: "pcc: "}
	a := c.Addresses
	f.require(!slices.Contains(a, netip.Addr{}) && (len(a) == 1 || len(a) == 2 && a[0].Is4() != a[1].Is4()),
		"Addresses must hold one address, or one of each family")
	f.require(len(c.PCEs) <= MaxPCEs, "there are more PCEs than MaxPCEs")
	f.require(len(c.SpeakerID) <= 255, "SpeakerID is over 255 bytes")
	f.require(c.Multipath.MaxPaths >= 1 && c.Multipath.MaxPaths <= 1024, "Multipath.MaxPaths must be 1 to 1024")
	f.require(min(c.MaxLabels, c.MaxSIDs) >= 1 && max(c.MaxLabels, c.MaxSIDs) <= 255, "MaxLabels and MaxSIDs must be 1 to 255")
	f.require(isBlock(c.SRGB) && isBlock(c.SRLB), "SRGB and SRLB must be ranges of unreserved labels")
	f.require(c.RedelegationTimeout >= 0 && c.StateTimeout >= c.RedelegationTimeout,
		"RedelegationTimeout must be from 0 to StateTimeout")
	f.require(c.RequestTimeout >= time.Second, "RequestTimeout must be at least 1s")
	f.require(c.MaxInitiated >= 0 && c.MaxInitiateRate >= 0, "MaxInitiated and MaxInitiateRate cannot be negative")
	for i := range c.PCEs {
		p := &c.PCEs[i]
		f.prefix = fmt.Sprintf("pcc: PCE %s: ", p.Address)
		f.require(!slices.ContainsFunc(c.PCEs[:i], func(other PCE) bool { return other.Address == p.Address }), "it is listed twice")
		p.check(&f)
	}
	return errors.Join(f.list...)
}

func isBlock(r policy.LabelRange) bool {
	return r == policy.LabelRange{} || r.First >= policy.FirstUnreservedLabel && r.First <= r.Last && r.Last <= policy.MaxLabel
}

// isLinkLocal is true of the addresses that mean nothing without a zone (RFC 4007).
func isLinkLocal(address netip.Addr) bool {
	return address.Unmap().Is6() && address.IsLinkLocalUnicast()
}

// isName is false of no zone, and of one that is a link's index.
func isName(zone string) bool { return strings.Trim(zone, "0123456789") != "" }

func (p *PCE) check(f *faults) {
	isOpenTimer := func(d time.Duration) bool { return d >= 0 && d <= 255*time.Second && d%time.Second == 0 }
	f.require(p.Address.IsValid() && p.Address.Port() != 0, "Address needs an address and a port")
	f.require(!p.Source.Addr().IsValid() || p.Source.Addr().Is4() == p.Address.Addr().Is4(), "Source is of the other family")
	address, source := p.Address.Addr(), p.Source.Addr()
	f.require(!isLinkLocal(address) || address.Zone() != "", "Address is link-local and needs a zone, as in fe80::1%eth0")
	f.require(!isLinkLocal(source) || source.Zone() != "", "Source is link-local and needs a zone, as in fe80::2%eth0")
	f.require(!isName(address.Zone()) || !isName(source.Zone()) || address.Zone() == source.Zone(), "Address and Source have different zones")
	f.require(isOpenTimer(p.Keepalive) && isOpenTimer(p.DeadTimer), "Keepalive and DeadTimer must be whole seconds up to 255")
	f.require(p.Keepalive == 0 || p.DeadTimer > p.Keepalive, "DeadTimer must be above Keepalive")
	f.require(p.ReconnectMin >= 10*time.Millisecond && p.ReconnectMax >= p.ReconnectMin, "ReconnectMin must be from 10ms to ReconnectMax")
	f.require(p.Dialect == DialectRFC || p.Dialect == DialectDraft, "Dialect is unknown")
	f.require(p.Encoding == EncodingStandard || p.Encoding == EncodingCisco || p.Encoding == EncodingJuniper, "Encoding is unknown")
	f.require(len(p.MD5Key) <= 80, "MD5Key is over 80 bytes")
	if p.TLS != nil {
		f.require(len(p.TLS.Certificate.Certificate) > 0 && p.TLS.Certificate.PrivateKey != nil, "TLS needs a certificate and its key")
		f.require(p.TLS.Roots != nil || len(p.TLS.Fingerprints) > 0, "TLS needs Roots or Fingerprints")
	}
}
