package config

import (
	"cmp"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/policy"
)

func (l *loader) dataplane(s *section) {
	defer s.close()
	config := &l.config.Dataplane
	config.Encap = choice(s.get("encap"), dataplane.EncapAuto,
		dataplane.EncapAuto, dataplane.EncapKernel, dataplane.EncapEBPF, dataplane.EncapNone)
	interfaces := s.get("interfaces")
	for item := range interfaces.items() {
		config.Interfaces = append(config.Interfaces, item.devicePattern())
	}
	xdp := s.get("xdp")
	config.XDP = xdp.boolean(false)
	if config.XDP && interfaces.count() == 0 {
		xdp.fail("needs dataplane.interfaces, where the program is attached")
	}
	config.Source = l.address6
	if source := s.get("srv6_source"); source.present() {
		config.Source = source.unicast()
		if config.Source.Is4() {
			source.fail("must be an IPv6 address")
		}
	}
	config.Reduced = s.get("srv6_reduced").boolean(false)
	config.ManageSysctls = s.get("manage_sysctls").boolean(true)
	config.Labels = labelRoutes(s.get("labels"))
	if seed := s.get("hash_seed"); seed.present() {
		l.config.HashSeed = new(seed.uint32(0, 0))
	}
	l.config.CleanupOnStop = s.get("cleanup_on_stop").boolean(false)
	l.config.SweepAfter = s.get("sweep_after").duration(0, day, defaultSweepAfter)
}

func labelRoutes(v value) (routes []dataplane.LabelRoute) {
	seen := firstLines[uint32]{}
	for s := range v.sections() {
		label := s.need("label")
		route := dataplane.LabelRoute{Label: number[uint32](label, policy.FirstUnreservedLabel, policy.MaxLabel, 0)}
		if route.Label != 0 {
			seen.claim(route.Label, label, "label")
		}
		for hop := range s.need("next_hops").sections() {
			route.Via = append(route.Via, labelHop(hop, route.Label))
		}
		routes = append(routes, route)
	}
	return routes
}

func labelHop(s *section, label uint32) dataplane.LabelHop {
	via, device := s.need("via"), s.get("interface").device()
	gateway := via.checkUnicast(via.scopedAddress())
	hop := dataplane.LabelHop{Gateway: gateway.WithZone(""), Interface: cmp.Or(device, gateway.Zone()), Out: policy.ImplicitNull}
	if zone := gateway.Zone(); zone != "" && zone != hop.Interface {
		via.fail("has the zone %s, but interface is %s", yamlfile.Quote(zone), yamlfile.Quote(device))
	}
	if out := s.get("out_label"); !out.is("pop") {
		hop.Out = number(out, 0, policy.MaxLabel, label)
	}
	if isLinkLocal(gateway) && hop.Interface == "" {
		s.fail("a link-local next hop needs an interface")
	}
	return hop
}

func (l *loader) forwardingClasses(v value) {
	config := &l.config.Dataplane
	dscps, tcs := firstLines[uint8]{}, firstLines[uint8]{}
	for s := range v.sections() {
		class := number[uint8](s.need("class"), 0, policy.Classes-1, 0)
		for item := range s.get("dscp").items() {
			if code, ok := item.dscp(); ok {
				dscps.claim(code, item, "DSCP")
				config.DSCPClass[code] = class
			}
		}
		for item := range s.get("mpls_tc").items() {
			const invalid = math.MaxUint8
			if tc := number[uint8](item, 0, 7, invalid); tc != invalid {
				tcs.claim(tc, item, "traffic class")
				config.TCClass[tc] = class
			}
		}
	}
}

func (l *loader) steering(v value) {
	seen := make(firstLines[policy.Destination], v.count())
	for s := range v.sections() {
		request := policy.Steering{Destination: destination(s), Origin: policy.OriginConfig, Endpoint: s.need("endpoint").address()}
		fallback := policy.Fallback(position(s.get("fallback"), 0, "none", "null-endpoint", "any-endpoint"))
		for item := range s.need("color").items() {
			request.Colors = append(request.Colors, policy.Color{Color: item.uint32(1, 0), Fallback: fallback})
		}
		if request.Prefix.IsValid() {
			seen.claim(request.Destination, s.value, "prefix")
		}
		l.config.Steering = append(l.config.Steering, request)
	}
	l.used.Routes = len(l.config.Steering)
}

func destination(s *section) policy.Destination {
	prefix := s.need("prefix").prefix()
	table, vrf := routingTable(s)
	return policy.Destination{Prefix: prefix, Table: table, VRF: vrf}
}

// routingTable reads the keys table and vrf. The main table is always 0.
func routingTable(s *section) (table uint32, vrf string) {
	id, device := s.get("table"), s.get("vrf")
	if id.present() && device.present() {
		s.fail("takes table or vrf, not both")
	}
	if !id.is("main") {
		table = id.uint32(1, 0)
	}
	switch table {
	case unix.RT_TABLE_MAIN:
		table = 0
	case unix.RT_TABLE_LOCAL:
		id.fail("table %d holds the router's own addresses", table)
	}
	return table, device.device()
}

func (l *loader) bindingRanges(s *section) {
	defer s.close()
	options := &l.config.RIB
	labels, sids := s.get("mpls"), s.get("srv6")
	options.BindingLabels = labels.labelRange()
	options.BindingSIDs = sids.prefix()
	if own := options.BindingLabels; own.First != 0 && own.First <= l.srgb.Last && l.srgb.First <= own.Last {
		labels.fail("overlaps headend.srgb")
	}
	if options.BindingSIDs.Addr().Is4() {
		sids.fail("must be an IPv6 prefix")
		options.BindingSIDs = netip.Prefix{}
	}
}
