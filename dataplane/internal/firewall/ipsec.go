package firewall

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// MaxSelectors is the most IPsec selectors that a [State] has.
const MaxSelectors = 64

// From linux/xfrm.h.
const (
	directionOut     = 1
	directionForward = 2
	actionBlock      = 1
	getDefaultPolicy = 0x28
	defaultBlock     = 1
)

var (
	allIPv4 = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	allIPv6 = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
)

func everything() []Selector { return []Selector{{allIPv4, allIPv4}, {allIPv6, allIPv6}} }

func readIPsec() State {
	selectors, err := readPolicies()
	if isAbsent(err) {
		return State{}
	}
	blocks, errDefault := blocksByDefault()
	if err := errors.Join(err, errDefault); err != nil {
		return State{IPsec: everything(), Unread: "cannot read IPsec policies: " + err.Error()}
	}
	if blocks {
		return State{IPsec: everything()}
	}
	slices.SortFunc(selectors, func(a, b Selector) int {
		return cmp.Or(a.Destination.Compare(b.Destination), a.Source.Compare(b.Source))
	})
	return State{IPsec: selectors}
}

func readPolicies() (selectors []Selector, err error) {
	var families []Selector
	err = ask(unix.NETLINK_XFRM, nl.XFRM_MSG_GETPOLICY, unix.NLM_F_DUMP, nil, func(reply []byte) {
		s, ok := parsePolicy(reply)
		if !ok {
			return
		}
		if len(selectors) <= MaxSelectors && !slices.Contains(selectors, s) {
			selectors = append(selectors, s)
		}
		all := netip.PrefixFrom(s.Source.Addr(), 0).Masked()
		if !slices.Contains(families, Selector{all, all}) {
			families = append(families, Selector{all, all})
		}
	})
	if len(selectors) > MaxSelectors {
		return families, err
	}
	return selectors, err
}

// parsePolicy passes over a policy with an interface ID: that one sees only
// what is routed to its xfrm link.
func parsePolicy(reply []byte) (s Selector, ok bool) {
	if len(reply) < nl.SizeofXfrmUserpolicyInfo {
		return s, false
	}
	info, a := nl.DeserializeXfrmUserpolicyInfo(reply), attributes(reply[nl.SizeofXfrmUserpolicyInfo:])
	leaves := info.Dir == directionOut || info.Dir == directionForward
	acts := info.Action == actionBlock || len(a.get(nl.XFRMA_TMPL)) > 0
	prefix := func(address nl.XfrmAddress, bits uint8) netip.Prefix {
		if info.Sel.Family == unix.AF_INET {
			return netip.PrefixFrom(netip.AddrFrom4([4]byte(address[:])), int(bits)).Masked()
		}
		return netip.PrefixFrom(netip.AddrFrom16(address), int(bits)).Masked()
	}
	s = Selector{prefix(info.Sel.Saddr, info.Sel.PrefixlenS), prefix(info.Sel.Daddr, info.Sel.PrefixlenD)}
	return s, leaves && acts && a.number(nl.XFRMA_IF_ID) == 0
}

// blocksByDefault reads what `ip xfrm policy setdefault` sets: in, forward and out.
func blocksByDefault() (blocks bool, err error) {
	err = ask(unix.NETLINK_XFRM, getDefaultPolicy, 0, make([]byte, 4), func(reply []byte) {
		blocks = len(reply) >= 3 && slices.Contains(reply[1:3], defaultBlock)
	})
	if isAbsent(err) {
		return false, nil
	}
	return blocks, err
}
