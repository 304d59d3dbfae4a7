package config

import (
	"math"
	"net/netip"
	"time"

	"github.com/pccd/pccd/internal/bgp"
	"github.com/pccd/pccd/internal/yamlfile"
	"github.com/pccd/pccd/policy"
)

// bgp leaves absent settings at zero, which the speaker takes for its defaults.
func (l *loader) bgp(v value) {
	if !v.present() {
		return
	}
	s := v.section()
	defer s.close()
	config := &l.config.BGP
	config.ASN = s.need("asn").asn()
	config.RouterID = l.routerID(s.get("router_id"))
	config.ListenAddress = s.get("listen_address").listenAddress()
	config.ListenPort = s.get("listen_port").port(0)
	config.RestartTime = s.get("restart_time").seconds(time.Second, bgp.MaxRestartTime, 0)
	config.StaleTime = s.get("stale_time").durationIn("s", time.Second, time.Hour, 0)
	config.SIDs = l.sidTable(s.get("sids"))

	neighbors := s.get("neighbors")
	if neighbors.count() > bgp.MaxNeighbors {
		neighbors.fail("has more than %d neighbors", bgp.MaxNeighbors)
		return
	}
	seen := firstLines[netip.Addr]{}
	for n := range neighbors.sections() {
		neighbor := readNeighbor(n)
		if neighbor.Address.IsValid() {
			seen.claim(neighbor.Address, n.value, "address")
			l.protect(neighbor.Address)
		}
		config.Neighbors = append(config.Neighbors, neighbor)
	}
}

func (l *loader) routerID(v value) netip.Addr {
	if !v.present() {
		if !l.address4.IsValid() && !v.in.broken {
			v.fail("is required when headend.address has no IPv4 address")
		}
		return l.address4
	}
	id := v.address()
	if id.Is6() || id.IsUnspecified() {
		v.fail("must be an IPv4 address other than 0.0.0.0")
	}
	return id
}

func (v value) asn() uint32 {
	const transitional = 23456 // RFC 6793
	text, ok := v.scalar()
	if !ok {
		return 0
	}
	asn, ok := yamlfile.ParseASN(text)
	if !ok || asn == 0 || asn == transitional {
		v.reject(text, "an AS number from 1 to 4294967295, other than 23456")
	}
	return asn
}

func readNeighbor(s *section) bgp.Neighbor {
	address, local := sessionAddresses(s.need("address"), s.get("local_address"))
	return bgp.Neighbor{
		Address:              address,
		Port:                 s.get("port").port(0),
		ASN:                  s.need("asn").asn(),
		LocalAddress:         local,
		Passive:              s.get("passive").boolean(false),
		HoldTime:             s.get("hold_time").seconds(bgp.MinHoldTime, bgp.MaxHoldTime, 0),
		ConnectRetry:         s.get("connect_retry").durationIn("s", 100*time.Millisecond, time.Hour, 0),
		MD5Key:               bgp.Secret(md5Key(s.get("md5_key_file"))),
		NoGracefulRestart:    !s.get("graceful_restart").boolean(true),
		IgnoreUnknownSubTLVs: s.get("ignore_unknown_sub_tlvs").boolean(false),
		MaxPolicies:          number(s.get("max_policies"), 1, math.MaxInt32, 0),
		Steering:             neighborSteering(s.get("steering")),
	}
}

func neighborSteering(v value) bgp.Steering {
	if !v.isMapping() {
		return bgp.Steering{Enabled: v.boolean(false)}
	}
	s := v.section()
	defer s.close()
	steering := bgp.Steering{Enabled: true, MaxPrefixes: number(s.get("max_prefixes"), 1, math.MaxInt32, 0)}
	steering.Table, steering.VRF = routingTable(s)
	return steering
}

func (l *loader) sidTable(v value) (entries []bgp.SIDEntry) {
	type identity struct {
		entry bgp.SIDEntry
		plane policy.Plane
	}
	seen := firstLines[identity]{}
	for s := range v.sections() {
		node := s.need("node").unicast()
		remote := s.get("remote")
		entry := bgp.SIDEntry{
			Node:      node,
			Interface: s.get("interface").uint32(1, 0),
			Remote:    remote.checkFamily(remote.unicast(), node),
			Algorithm: number[uint8](s.get("algorithm"), 0, math.MaxUint8, 0),
		}
		if entry.Interface != 0 && entry.Remote.IsValid() {
			s.fail("takes interface or remote, not both")
		}
		sid := s.need("sid").sid()
		if node.IsValid() && sid.IsValid() {
			seen.claim(identity{entry, sid.Plane()}, s.value, "node or link")
		}
		entry.SID = sid
		entries = append(entries, entry)
	}
	return entries
}
