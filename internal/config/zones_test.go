package config

import (
	"net"
	"net/netip"
	"testing"

	"github.com/pccd/pccd/dataplane"
)

func TestZones(t *testing.T) {
	config := parse(t, headend+`
metrics: {listen: "[fe80::1%eth0]:9189"}
dataplane: {labels: {label: 16, next_hops: {via: fe80::2%eth1}}}
pces:
  - {address: fe80::9%eth0, source_address: fe80::1}
  - {address: FE80::9, source_address: fe80::1%Eth1}
  - {address: fe80::9%3, source_address: fc00::1}
  - {address: fc00::9, source_address: fe80::1%eth0}
bgp:
  asn: 1
  listen_address: fe80::1%eth0
  neighbors: [{address: fe80::9%eth0, local_address: fe80::1, asn: 1}, {address: fe80::9%eth1, asn: 1}, {address: 169.254.0.9, asn: 1}]`)
	var got []string
	for _, pce := range config.PCC.PCEs {
		got = append(got, pce.Address.Addr().String()+" "+pce.Source.Addr().String())
	}
	expect(t, got, []string{"fe80::9%eth0 fe80::1%eth0", "fe80::9%Eth1 fe80::1%Eth1", "fe80::9%3 fc00::1", "fc00::9 fe80::1%eth0"})
	first, second := config.BGP.Neighbors[0], config.BGP.Neighbors[1]
	expect(t, []netip.Addr{config.BGP.ListenAddress, first.Address, first.LocalAddress, second.Address},
		[]netip.Addr{address("fe80::1%eth0"), address("fe80::9%eth0"), address("fe80::1%eth0"), address("fe80::9%eth1")})
	expect(t, config.Metrics.Listen, "[fe80::1%eth0]:9189")
	expect(t, config.Dataplane.Labels[0].Via, []dataplane.LabelHop{{Gateway: address("fe80::2"), Interface: "eth1", Out: 16}})
	expect(t, config.Dataplane.Protected, []netip.Addr{address("fc00::9"), address("169.254.0.9")})
	expect(t, parse(t, headend+`metrics: {listen: "[::1%lo]:1"}`).Metrics.Listen, "[::1%lo]:1")
}

func TestNoListenerOnMulticastOrBroadcast(t *testing.T) {
	for _, host := range []string{"224.0.0.1", "255.255.255.255", "ff02::1", "::ffff:239.1.1.1", "::ffff:255.255.255.255"} {
		expectFault(t, "f", "metrics: {listen: '"+net.JoinHostPort(host, "9189")+"'}", "multicast or broadcast")
		expectFault(t, "f", "bgp: {asn: 1, listen_address: '"+host+"'}", "multicast or broadcast")
	}
}

func TestZoneFaults(t *testing.T) {
	for text, want := range map[string]string{
		"pces: {address: fe80::9}":                                                    "needs its interface, as in fe80::9%eth0",
		"pces: {address: fe80::9, source_address: fe80::1}":                           "needs its interface",
		"pces: {address: fc00::9, source_address: fe80::1}":                           "source_address: fe80::1 is link-local",
		"pces: {address: fe80::9%a, source_address: fe80::1%b}":                       `is on "b", but the peer is on "a"`,
		"pces: {address: fc00::9%eth0}":                                               "not link-local",
		"pces: {address: 169.254.0.9%eth0}":                                           "a zone is for a link-local IPv6 address",
		"pces: {address: '::ffff:169.254.0.9%eth0'}":                                  "a zone is for a link-local IPv6 address",
		"pces: {address: fe80::9%}":                                                   "a zone is for",
		"pces: {address: fe80::9%eth0/64}":                                            "not an interface name",
		"pces: [{address: fe80::9%a}, {address: fe80::9%a}]":                          "same address",
		"bgp: {asn: 1, neighbors: {asn: 1, address: fe80::9}}":                        "needs its interface",
		"bgp: {asn: 1, listen_address: fe80::1}":                                      "needs its interface",
		"bgp: {asn: 1, listen_address: '::%eth0'}":                                    "not link-local",
		"metrics: {listen: '[fe80::1]:1'}":                                            "needs its interface",
		"metrics: {listen: '[::%eth0]:1'}":                                            "not link-local",
		"dataplane: {srv6_source: fe80::1%eth0}":                                      "takes no zone here",
		"steering: {prefix: 1.1.1.1, color: 1, endpoint: fe80::1%a}":                  "takes no zone here",
		"dataplane: {labels: {label: 16, next_hops: {via: fe80::2%a, interface: b}}}": `has the zone "a", but interface is "b"`,
	} {
		expectFault(t, "f", text, want)
	}
}
