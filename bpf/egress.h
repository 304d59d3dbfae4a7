// The tc egress program: it mends what the kernel does with its own encapsulations.
// seg6 gives inner IPv4 neither DSCP nor flow label, leaves the inner TTL as it
// was, and sends all flows for a first SID down one of its equal-cost paths.
// For MPLS the kernel tells a sender on the first hop's LAN to go there directly.
#pragma once

#include "binding.h"
#include "srv6.h"

#define ICMP_REDIRECT 5
#define ICMPV6_REDIRECT 137
// From the start of the message to the destination that it is about.
#define REDIRECT_DESTINATION 24

// is_steered_redirect says whether a packet is a redirect (RFC 792, RFC 4861 section 4.5) for a steered destination.
GLOBAL int is_steered_redirect(struct __sk_buff *skb)
{
	struct packet packet = skb_packet(skb);
	bool ipv6 = skb->protocol == ETHER_IPV6;
	__u32 protocol_at = ipv6 ? __builtin_offsetof(struct ipv6, next) : __builtin_offsetof(struct ipv4, protocol);
	__u32 message = ETHER_LEN + (ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	__u8 protocol, type;

	if (!READ(&packet, ETHER_LEN + protocol_at, &protocol) || protocol != (ipv6 ? PROTO_ICMPV6 : PROTO_ICMP) ||
	    !READ(&packet, message, &type) || type != (ipv6 ? ICMPV6_REDIRECT : ICMP_REDIRECT))
		return false;

	struct link *link = find_link(skb->ifindex);
	struct flow flow = {.family = ipv6};
	struct route route = {};

	if (!link || !link->header_len || bpf_skb_load_bytes(skb, message + REDIRECT_DESTINATION, &flow.destination, sizeof(__be32)))
		return false;
	if (ipv6 && bpf_skb_load_bytes(skb, message + REDIRECT_DESTINATION, &flow.destination, sizeof(flow.destination)))
		return false;
	for (int i = 0; i < MAX_TABLES && link->tables[i]; i++)
		if (find_route(link->tables[i], &flow, false, &route) && route.kind == ROUTE_GROUP)
			return true;
	return false;
}

// spread moves a packet to the path that its flow label selects.
INLINE int spread(struct __sk_buff *skb, const struct ipv6 *outer, const struct flow *flow)
{
	struct first_sid *sid = bpf_map_lookup_elem(&pccd_sids, &outer->destination);
	struct first_hop hop = {};
	enum hop_state state = sid ? route_to(skb, sid, outer, flow, 0, &hop) : HOP_UNKNOWN;

	// One that waited for a neighbor would go to that of its old route.
	if (state != HOP_RESOLVED)
		return TC_CONTINUE;
	if (hop.link != skb->ifindex)
		return send_to(skb, &hop, hop.pinned);
	bpf_skb_store_bytes(skb, 0, hop.macs, sizeof(hop.macs), 0);
	return TC_CONTINUE;
}

// seg6 encapsulates the router's own packets before they are fragmented, and no SID
// reassembles outer packets. The daemon looks for the flag.
INLINE void note_outer_fragment(struct packet *packet, __u32 header, struct settings *settings)
{
	__u8 next;

	if (READ(packet, header, &next) && is_tunnel(next))
		__sync_fetch_and_or(&settings->router, ROUTER_OUTER_FRAGMENTS);
}

SEC("tc")
int pccd_egress(struct __sk_buff *skb)
{
	struct settings *settings = get_settings();

	if (!settings || (skb->protocol != ETHER_IPV4 && skb->protocol != ETHER_IPV6))
		return TC_CONTINUE;
	if (!skb->ingress_ifindex && is_steered_redirect(skb))
		return TC_ACT_SHOT;
	if (skb->protocol != ETHER_IPV6 || skb->tc_index == finished_note(settings))
		return TC_CONTINUE;

	bool noted = (skb->tc_index & ~(ONE_WAY_NOTE | 0xff)) == TTL_NOTE, one_way = noted && skb->tc_index & ONE_WAY_NOTE;
	__u32 start = ETHER_LEN, hops = 1;

	if (!one_way) {
		struct link *link = find_link(skb->ifindex);

		if (!link)
			return TC_CONTINUE;
		start = link->header_len;
	}

	struct packet packet = skb_packet(skb);
	struct ipv6 outer;

	if (!READ(&packet, start, &outer) || !same_address(&outer.source, &settings->source))
		return TC_CONTINUE;
	if (outer.next != PROTO_ROUTING && outer.next != PROTO_FRAGMENT && !is_tunnel(outer.next))
		return TC_CONTINUE;
	if (!one_way) {
		struct first_sid *sid = bpf_map_lookup_elem(&pccd_sids, &outer.destination);

		if (!sid)
			return TC_CONTINUE;
		hops = sid->hops;
	}

	__u32 offset = start + sizeof(outer);
	struct srh srh = {.next = outer.next};
	struct flow flow = {};

	if (outer.next == PROTO_ROUTING) {
		if (!READ(&packet, offset, &srh))
			return TC_CONTINUE;
		offset += (srh.length + 1) * 8;
	}
	if (srh.next == PROTO_FRAGMENT && !skb->ingress_ifindex)
		note_outer_fragment(&packet, offset, settings);
	if (!is_tunnel(srh.next) || !parse_skb(skb, offset, srh.next == PROTO_IPV6, &flow))
		return TC_CONTINUE;

	struct ipv6 finished = outer;

	finished.flow = outer_flow_word(&flow);
	if (noted) {
		finished.hop_limit = OUTER_HOP_LIMIT;
		store_ttl(skb, offset, &flow, skb->tc_index);
	}
	skb->tc_index = finished_note(settings);
	if (finished.flow != outer.flow || finished.hop_limit != outer.hop_limit)
		bpf_skb_store_bytes(skb, start, &finished, __builtin_offsetof(struct ipv6, source), 0);
	return hops > 1 && start ? spread(skb, &outer, &flow) : TC_CONTINUE;
}
